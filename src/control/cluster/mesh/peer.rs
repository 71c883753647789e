//! Keeps the link to one node up, and handles what comes over it.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use super::dial::Connection;
use super::link::{Arrival, Link, Loss, Queued};
use super::{Message, locked};
use crate::cluster::link::Purpose;
use crate::config::NodeName;
use crate::control::cluster::Cluster;
use crate::control::{LogLimit, Node};

const REDIAL: Duration = Duration::from_millis(200);
/// For a node without a lease, which may be gone for long.
const REDIAL_ABSENT: Duration = Duration::from_millis(500);
/// How long what arrived before a link was lost is still handled.
const LAST_WORDS: Duration = Duration::from_millis(200);

impl Node {
    /// `accepted` brings the links that the peer dials. This ends when that does.
    pub(super) async fn attend_peer(
        self: Arc<Self>,
        peer: NodeName,
        mut accepted: mpsc::Receiver<Connection>,
    ) {
        let Some(cluster) = self.cluster() else {
            return;
        };
        // An upgrade that failed leaves links behind whose runtime is gone.
        self.unlink(cluster, &peer, Loss::Closed);
        let (mut newer, mut log) = (None, LogLimit::every(Duration::from_secs(60)));
        loop {
            let next = match newer.take() {
                Some(connection) => Some(connection),
                None => tokio::select! {
                    connection = accepted.recv() => connection,
                    connection = self.dial(&peer, &mut log), if cluster.settings.node < peer => Some(connection),
                },
            };
            let Some(connection) = next else { return };
            let (link, unsent) = Link::new(self.route_to(&peer));
            locked(&cluster.mesh.peers).insert(peer.clone(), Some(link.clone()));
            info!("the link to node {peer} is up");
            self.on_link(&peer, true);
            let (inbox, arrivals) = mpsc::unbounded_channel();
            let mut handling = pin!(self.handle_arrivals(&peer, &link, arrivals).fuse());
            let loss = tokio::select! {
                loss = link.carry(&cluster.mesh, connection, unsent, inbox) => loss,
                () = &mut handling => Loss::Closed,
                Some(connection) = accepted.recv() => {
                    newer = Some(connection);
                    Loss::Replaced
                }
            };
            let _ = timeout(LAST_WORDS, handling).await;
            self.unlink(cluster, &peer, loss);
            if matches!(loss, Loss::Overflow | Loss::Forged) {
                sleep(REDIAL).await;
            }
        }
    }

    fn unlink(&self, cluster: &Cluster, peer: &NodeName, loss: Loss) {
        let link = (locked(&cluster.mesh.peers).get_mut(peer)).and_then(Option::take);
        if let Some(link) = link {
            link.close();
            *locked(&cluster.mesh.counts).lost.entry(loss).or_default() += 1;
            warn!("the link to node {peer} is down: {loss}");
            self.on_link(peer, false);
        }
    }

    /// Attempts overlap: one that went into a partition would be repeated only after a second.
    async fn dial(&self, peer: &NodeName, log: &mut LogLimit) -> Connection {
        let mut attempts = JoinSet::new();
        loop {
            let Some(route) = self.route_to(peer) else {
                sleep(REDIAL).await;
                continue;
            };
            let attempt = route.clone();
            attempts.spawn(async move { (attempt.connect().await, attempt) });
            let mut pause = pin!(sleep(if route.is_live { REDIAL } else { REDIAL_ABSENT }));
            loop {
                let (connected, route) = tokio::select! {
                    () = &mut pause => break,
                    Some(Ok(attempt)) = attempts.join_next() => attempt,
                };
                let cause = match connected {
                    Err(error) => error.to_string(),
                    Ok(stream) => {
                        attempts = JoinSet::new();
                        match route.greet(stream, Purpose::Link).await {
                            Ok(connection) => return connection,
                            Err(failure) => failure.to_string(),
                        }
                    }
                };
                if route.is_live && log.allows(Instant::now()) {
                    warn!("cannot link to node {peer} at {}: {cause}", route.to);
                }
            }
        }
    }

    async fn handle_arrivals(
        self: &Arc<Self>,
        peer: &NodeName,
        link: &Arc<Link>,
        mut arrivals: mpsc::UnboundedReceiver<Queued<Arrival>>,
    ) {
        while let Some((arrival, room)) = arrivals.recv().await {
            match arrival {
                Arrival::Message(Message::Call(message)) => {
                    self.on_call_message(peer, message).await;
                }
                Arrival::Message(Message::Data(notice)) => self.on_data_notice(notice),
                Arrival::Question(id, question) => {
                    let answering = self.clone().answer(link.clone(), id, question);
                    tokio::spawn(answering.map(|()| drop(room)));
                }
            }
        }
    }
}
