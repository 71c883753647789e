//! What workers tell the control plane. The queue is bounded and nobody waits on it.

use std::hash::BuildHasher;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use crossbeam::queue::ArrayQueue;

use super::clock::Time;
use crate::policy::GrantId;
use crate::sys::Doorbell;
use crate::wire::{MediaKind, Ssrc};

const QUEUE_LEN: usize = 4096;
/// The least time between two notices of refused packets: from one address, and from any.
const REPEAT_GAP: Duration = Duration::from_millis(500);
const REFUSAL_GAP: Duration = Duration::from_millis(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notice {
    /// A grant's first packet, or its first with a new SSRC.
    StreamStarted {
        grant: GrantId,
        kind: MediaKind,
        ssrc: Ssrc,
    },
    /// A worker has begun to get a grant's video or audio. A `Silent` will match it, unless the grant
    /// ends first.
    Flowing { grant: GrantId },
    /// No packet of it has come for `quiet`.
    Silent { grant: GrantId, quiet: Duration },
    /// RTP from a member without a grant.
    NotGranted { from: SocketAddr, kind: MediaKind },
    /// RTP from an address that is no member's. It may be a member whose NAT changed its port.
    Stranger {
        from: SocketAddr,
        kind: MediaKind,
        ssrc: Ssrc,
    },
}

pub(super) struct Notices {
    pub queue: ArrayQueue<Notice>,
    pub doorbell: Doorbell,
}

impl Notices {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            queue: ArrayQueue::new(QUEUE_LEN),
            doorbell: Doorbell::new()?,
        })
    }
}

/// One worker's end of the queue.
pub(super) struct Notifier {
    notices: Arc<Notices>,
    unannounced: bool,
    next_refusal: Time,
    /// When the addresses with each hash may be reported again.
    next_repeat: Box<[Time]>,
    hasher: foldhash::fast::RandomState,
}

impl Notifier {
    pub fn new(notices: Arc<Notices>) -> Self {
        Self {
            notices,
            unannounced: false,
            next_refusal: Time::default(),
            next_repeat: vec![Time::default(); 1024].into(),
            hasher: Default::default(),
        }
    }

    /// Tells whether there was room.
    pub fn send(&mut self, notice: Notice) -> bool {
        let sent = self.notices.queue.push(notice).is_ok();
        self.unannounced |= sent;
        sent
    }

    /// Anyone can cause a refusal, so these are rate-limited and leave half of the queue free.
    pub fn send_refusal(&mut self, from: SocketAddr, notice: Notice, now: Time) {
        if now < self.next_refusal {
            return;
        }
        let slot = self.hasher.hash_one(from) as usize % self.next_repeat.len();
        if now >= self.next_repeat[slot] && self.notices.queue.len() < QUEUE_LEN / 2 {
            self.next_repeat[slot] = now + REPEAT_GAP;
            self.next_refusal = now + REFUSAL_GAP;
            self.send(notice);
        }
    }

    /// Wakes the control plane, once for all that was sent since the last call.
    pub fn announce(&mut self) {
        if std::mem::take(&mut self.unannounced) {
            self.notices.doorbell.ring();
        }
    }
}
