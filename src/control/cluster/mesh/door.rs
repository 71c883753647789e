//! Accepts connections from other nodes, and bounds what strangers can hold on to.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, mpsc};
use tokio::task::{AbortHandle, JoinSet, yield_now};
use tokio::time::{MissedTickBehavior, interval, sleep, timeout};
use tracing::{error, warn};

use super::dial::{Connection, PATIENCE, tune};
use super::{locked, requests};
use crate::cluster::link::{Failure, Purpose};
use crate::config::NodeName;
use crate::control::cluster::Cluster;
use crate::control::{LogLimit, Node};

const MAX_HANDSHAKES: usize = 256;
const MAX_REQUEST_CONNECTIONS: usize = 1024;
/// How often the map is searched for new nodes.
const ROLL_CALL: Duration = Duration::from_millis(100);
/// Keeps a lasting failure to accept from spinning.
const ACCEPT_PAUSE: Duration = Duration::from_millis(5);

type Greeted = Result<(NodeName, Purpose, Connection), Failure>;

struct Door<'a> {
    node: &'a Arc<Node>,
    cluster: &'a Cluster,
    router: Router,
    handshakes: JoinSet<(SocketAddr, Greeted)>,
    /// Where `handshakes` come from, oldest first.
    strangers: Vec<(IpAddr, AbortHandle)>,
    request_places: Arc<Semaphore>,
    /// To each peer's task.
    peers: BTreeMap<NodeName, mpsc::Sender<Connection>>,
    log: LogLimit,
}

impl Node {
    pub(in crate::control::cluster) async fn attend_mesh(
        self: &Arc<Self>,
        cluster: &Cluster,
        router: Router,
    ) {
        let listener = match cluster.listener.try_clone().and_then(TcpListener::from_std) {
            Ok(listener) => listener,
            Err(error) => return error!("cannot listen for other nodes: {error}"),
        };
        let mut door = Door {
            node: self,
            cluster,
            router,
            handshakes: JoinSet::new(),
            strangers: Vec::new(),
            request_places: Arc::new(Semaphore::new(MAX_REQUEST_CONNECTIONS)),
            peers: BTreeMap::new(),
            log: LogLimit::every(Duration::from_secs(60)),
        };
        door.call_the_roll();
        let mut roll_calls = interval(ROLL_CALL);
        roll_calls.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                biased;
                _ = roll_calls.tick() => door.call_the_roll(),
                Some(done) = door.handshakes.join_next() => match done {
                    Ok((from, Ok(greeted))) => door.admit(from, greeted),
                    Ok((from, Err(failure))) => door.refuse(from.ip(), failure),
                    Err(_) => {}
                },
                accepted = listener.accept() => match accepted {
                    Ok((stream, from)) => door.greet(stream, from).await,
                    Err(_) => sleep(ACCEPT_PAUSE).await,
                },
            }
        }
    }
}

impl Door<'_> {
    /// Gives each node of the map a task, and ends those of nodes that have left it.
    fn call_the_roll(&mut self) {
        let (registry, mesh) = (self.node.registry(), &self.cluster.mesh);
        let Some(map) = registry.map() else { return };
        let is_kept = |peer: &NodeName, is_linked| is_linked || map.sites.contains_key(peer);
        (self.peers).retain(|peer, _| is_kept(peer, mesh.is_linked(peer)));
        locked(&mesh.peers).retain(|peer, link| is_kept(peer, link.is_some()));
        let mut moved = Vec::new();
        for (peer, site) in map.sites.iter().filter(|&(peer, _)| *peer != map.own) {
            self.task_of(peer);
            let link = mesh.link(peer);
            let link = link.filter(|link| link.pool.address() != Some(site.addresses.link));
            moved.extend(link.map(|link| (peer.clone(), link)));
        }
        drop(registry);
        for (peer, link) in moved {
            link.pool.reroute(self.node.route_to(&peer));
        }
    }

    fn task_of(&mut self, peer: &NodeName) -> &mpsc::Sender<Connection> {
        // A task that has panicked is replaced.
        if self.peers.get(peer).is_none_or(mpsc::Sender::is_closed) {
            let (task, accepted) = mpsc::channel(1);
            tokio::spawn(self.node.clone().attend_peer(peer.clone(), accepted));
            (locked(&self.cluster.mesh.peers).entry(peer.clone())).or_default();
            self.peers.insert(peer.clone(), task);
        }
        &self.peers[peer]
    }

    async fn greet(&mut self, stream: TcpStream, from: SocketAddr) {
        self.strangers.retain(|(_, task)| !task.is_finished());
        if self.strangers.len() >= MAX_HANDSHAKES {
            self.make_room();
        }
        let credentials = self.cluster.link_credentials();
        let task = self.handshakes.spawn(async move {
            // This fails only on a connection that is already dead, which the first read finds too.
            let _ = tune(&stream);
            let greeted = timeout(PATIENCE, credentials.accept(stream)).await;
            (from, greeted.unwrap_or(Err(Failure::Incomplete)))
        });
        self.strangers.push((from.ip(), task));
        // Handshakes go on, and what was ended frees its descriptor.
        yield_now().await;
    }

    /// Ends the oldest handshake of the address that has the most, so that a flood displaces itself.
    fn make_room(&mut self) {
        let mut held = HashMap::<IpAddr, usize>::new();
        for (address, _) in &self.strangers {
            *held.entry(*address).or_default() += 1;
        }
        let places = 0..self.strangers.len();
        if let Some(place) = places.min_by_key(|&place| Reverse(held[&self.strangers[place].0])) {
            let (address, task) = self.strangers.remove(place);
            task.abort();
            self.refuse(address, Failure::Crowded);
        }
    }

    fn admit(&mut self, from: SocketAddr, greeted: (NodeName, Purpose, Connection)) {
        let (peer, purpose, connection) = greeted;
        let is_taken = match purpose {
            Purpose::Link => self.task_of(&peer).try_send(connection).is_ok(),
            Purpose::Requests => (self.request_places.clone().try_acquire_owned())
                .map(|place| requests::serve(peer, connection, self.router.clone(), place))
                .map(tokio::spawn)
                .is_ok(),
        };
        if !is_taken {
            self.refuse(from.ip(), Failure::Crowded);
        }
    }

    fn refuse(&mut self, from: IpAddr, failure: Failure) {
        let mut counts = locked(&self.cluster.mesh.counts);
        *counts.refused.entry(failure).or_default() += 1;
        if self.log.allows(Instant::now()) {
            warn!("a connection from {from} to the port for links is refused: {failure}");
        }
    }
}
