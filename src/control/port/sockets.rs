//! The sockets on `[listen] control`.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use tokio::io::unix::AsyncFd;

use super::Dropped;
use crate::sys::inventory::{Inventory, Purpose};
use crate::sys::single;
use crate::sys::socket::{self, Options};

const OPTIONS: Options = Options {
    // Room for the Acks of a large group, which all arrive at once.
    receive_buffer_bytes: 4 << 20,
    send_buffer_bytes: 4 << 20,
    // CS5, the class that RFC 4594 gives to signalling.
    traffic_class: 40 << 2,
};

/// The address that could not be had, and why.
type BindError = (SocketAddr, io::Error);

pub(crate) struct Sockets {
    /// As configured, with the ports as bound.
    addresses: Vec<SocketAddr>,
    all: Vec<(SocketAddr, Arc<UdpSocket>)>,
    /// What inherited sockets had dropped before this run.
    earlier_overflows: u64,
}

impl Sockets {
    pub fn bind(configured: &[SocketAddr], inventory: &mut Inventory) -> Result<Self, BindError> {
        let (mut addresses, mut all) = (Vec::new(), Vec::new());
        for &address in configured {
            let (bound, socket) = bind_one(address, inventory)?;
            addresses.push(bound);
            all.push((bound, socket));
            if socket::is_dual(address, configured) {
                all.push(bind_one(
                    (Ipv4Addr::UNSPECIFIED, bound.port()).into(),
                    inventory,
                )?);
            }
        }
        let mut sockets = Self {
            addresses,
            all,
            earlier_overflows: 0,
        };
        sockets.earlier_overflows = sockets.overflows();
        Ok(sockets)
    }

    pub fn addresses(&self) -> &[SocketAddr] {
        &self.addresses
    }

    /// Each socket's address, and a handle on it for the current runtime.
    pub(super) fn watch(&self) -> io::Result<Vec<(IpAddr, AsyncFd<OwnedFd>)>> {
        let each = self.all.iter().map(|(address, socket)| {
            let handle = single::watch(socket.as_fd().try_clone_to_owned()?)?;
            Ok((address.ip(), handle))
        });
        each.collect()
    }

    /// Sends from the relay's address `local` if it can, and else as the routing table would.
    pub(super) fn send(
        &self,
        datagram: &[u8],
        to: SocketAddr,
        local: Option<IpAddr>,
    ) -> Result<(), Dropped> {
        let of_family = || {
            self.all
                .iter()
                .filter(|(own, _)| own.is_ipv4() == to.is_ipv4())
        };
        let local = local
            .filter(|local| local.is_ipv4() == to.is_ipv4())
            .or_else(|| of_family().nth(1).and_then(|_| socket::source_for(to)));
        let (own, socket) = of_family()
            .min_by_key(|(own, _)| socket::unfitness(own.ip(), to.ip(), local))
            .ok_or(Dropped::SendFailed)?;
        let source = local.filter(|_| own.ip().is_unspecified());
        let mut sent = single::send(socket, datagram, to, source);
        if sent.is_err() && source.is_some() {
            // The host may have lost that address since the member used it.
            sent = single::send(socket, datagram, to, None);
        }
        sent.map_err(|_| Dropped::SendFailed)
    }

    /// Datagrams that the kernel dropped at a full socket.
    pub(super) fn overflows(&self) -> u64 {
        let each = self
            .all
            .iter()
            .filter_map(|(_, socket)| socket::drops(socket).ok());
        (each.map(u64::from).sum::<u64>()).saturating_sub(self.earlier_overflows)
    }
}

fn bind_one(
    address: SocketAddr,
    inventory: &mut Inventory,
) -> Result<(SocketAddr, Arc<UdpSocket>), BindError> {
    let bind = || socket::bind_alone(address, OPTIONS);
    (inventory.open(Purpose::sole("control"), address, bind))
        .and_then(|socket| Ok((socket.local_addr()?, socket)))
        .map_err(|error| (address, error))
}
