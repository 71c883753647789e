//! Opens connections to other nodes.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use socket2::SockRef;
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::timeout;

use crate::cluster::link::{Credentials, Failure, Purpose, Sealed};
use crate::config::NodeName;
use crate::control::Node;
use crate::control::cluster::Cluster;

/// For the connection, and again for the handshake. It allows for a hop over a satellite.
pub(super) const PATIENCE: Duration = Duration::from_secs(2);
/// For connections that have no heartbeats, and whose peer takes nothing more.
const UNACKNOWLEDGED: Duration = Duration::from_secs(60);

pub(super) type Connection = Sealed<TcpStream>;

/// The way to another node.
#[derive(Clone)]
pub(super) struct Route {
    credentials: Credentials,
    from: Option<IpAddr>,
    peer: NodeName,
    pub to: SocketAddr,
    /// It had a lease when etcd was last heard.
    pub is_live: bool,
}

impl Cluster {
    pub(super) fn link_credentials(&self) -> Credentials {
        Credentials::new(self.settings.node.clone(), &self.secret)
    }
}

impl Node {
    /// By the last map, which outlasts etcd.
    pub(super) fn route_to(&self, peer: &NodeName) -> Option<Route> {
        let (cluster, registry) = (self.cluster()?, self.registry());
        let site = registry.map()?.sites.get(peer)?;
        let to = site.addresses.link;
        let from = cluster.listener.local_addr().ok().map(|own| own.ip());
        Some(Route {
            credentials: cluster.link_credentials(),
            from: from.filter(|from| !from.is_unspecified() && from.is_ipv4() == to.is_ipv4()),
            peer: peer.clone(),
            to,
            is_live: site.is_live,
        })
    }
}

impl Route {
    pub async fn connect(&self) -> io::Result<TcpStream> {
        let socket = match self.to {
            SocketAddr::V4(_) => TcpSocket::new_v4()?,
            SocketAddr::V6(_) => TcpSocket::new_v6()?,
        };
        if let Some(from) = self.from {
            socket.bind((from, 0).into())?;
        }
        let stream = timeout(PATIENCE, socket.connect(self.to)).await??;
        tune(&stream)?;
        Ok(stream)
    }

    pub async fn greet(&self, stream: TcpStream, purpose: Purpose) -> Result<Connection, Failure> {
        let handshake = self.credentials.dial(stream, &self.peer, purpose);
        (timeout(PATIENCE, handshake).await).map_err(|_| Failure::Incomplete)?
    }
}

pub(super) fn tune(stream: &TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    SockRef::from(stream).set_tcp_user_timeout(Some(UNACKNOWLEDGED))
}
