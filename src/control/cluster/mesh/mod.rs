//! The links to the other nodes: one connection between each two, dialled by the lesser name.

mod dial;
mod door;
mod link;
mod peer;
mod questions;
mod requests;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use self::link::{Frame, Link};
use crate::cluster::link::Failure;
use crate::config::NodeName;

pub(crate) use link::Loss;
pub(crate) use questions::{Answers, Question};
pub(crate) use requests::{AnsweredElsewhere, PassedOn, Principal};

/// What one node tells another. A node skips the kinds that it does not know.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Message {
    Call(super::homes::CallMessage),
    Data(crate::control::data::DataNotice),
}

#[derive(Default)]
pub(crate) struct Mesh {
    /// Every other node that is known, with its link if that is up.
    peers: Mutex<BTreeMap<NodeName, Option<Arc<Link>>>>,
    counts: Mutex<Counts>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Counts {
    pub refused: BTreeMap<Failure, u64>,
    pub lost: BTreeMap<Loss, u64>,
    /// Frames of kinds that this version does not know.
    pub skipped: u64,
    pub passed_on: u64,
    /// Questions, barriers among them, that a linked node did not answer in time.
    pub unanswered: u64,
}

/// Only the control thread takes these locks, and never across an `await`.
fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Mesh {
    /// Messages arrive in order for as long as the link stays up. Without a link they are dropped.
    pub fn send(&self, to: &NodeName, message: &Message) {
        if let Some(link) = self.link(to) {
            link.send(Frame::Message(message).encode());
        }
    }

    pub fn broadcast(&self, message: &Message) {
        let frame = Frame::Message(message).encode();
        for link in locked(&self.peers).values().flatten() {
            link.send(frame.clone());
        }
    }

    pub fn is_linked(&self, peer: &NodeName) -> bool {
        self.link(peer).is_some()
    }

    /// By the latest heartbeat, so with the time spent behind other messages.
    pub fn round_trip(&self, peer: &NodeName) -> Option<Duration> {
        self.link(peer)?.round_trip()
    }

    pub fn counts(&self) -> Counts {
        locked(&self.counts).clone()
    }

    fn link(&self, peer: &NodeName) -> Option<Arc<Link>> {
        locked(&self.peers).get(peer)?.clone()
    }
}
