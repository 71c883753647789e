//! What workers tell the control plane. The queue is bounded and nobody waits on it.

use std::hash::{BuildHasher, Hash};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam::queue::ArrayQueue;

use super::clock::Time;
use super::ports::{Channel, Port};
use super::{Throttle, WorkerId};
use crate::policy::GrantId;
use crate::sys::{Datagram, Doorbell};
use crate::wire::{MediaKind, Ssrc, trunk};

const QUEUE_LEN: usize = 4096;
const RTCP_QUEUE_LEN: usize = 1024;
const MAX_RTCP_BYTES: usize = 1500;
/// Over a trunk it comes with a node's name.
const MAX_TRUNKED_BYTES: usize = MAX_RTCP_BYTES + 64;
/// The most RTCP datagrams a second from one address, so that no member can crowd out the others.
const RTCP_RATE: u16 = 500;
/// The least time between two notices of refused packets: from one address, and from any.
const REPEAT_GAP: Duration = Duration::from_millis(500);
const REFUSAL_GAP: Duration = Duration::from_millis(2);
const SLOT_SECONDS: u32 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notice {
    /// A grant's first packet, or its first with a new SSRC, from a new source or after a silence.
    StreamStarted {
        grant: GrantId,
        kind: MediaKind,
        ssrc: Ssrc,
        from: SocketAddr,
        /// The relay's address that it came to.
        local: IpAddr,
        worker: WorkerId,
    },
    /// A keyframe of a clear stream has passed.
    Keyframe { grant: GrantId },
    /// A receiver has joined, or continuous members wait to change to this stream.
    KeyframeWanted { grant: GrantId },
    /// Continuous members have changed to this stream.
    Switched { grant: GrantId },
    /// Packets of a clear video stream are missing on the uplink. Each gap is told once.
    Gap {
        grant: GrantId,
        first: u16,
        count: u16,
    },
    /// A worker has begun to get a grant's video or audio. A `Silent` will match it, unless the grant
    /// ends first.
    Flowing { grant: GrantId, kind: MediaKind },
    /// No packet of it has come for `quiet`.
    Silent {
        grant: GrantId,
        kind: MediaKind,
        quiet: Duration,
    },
    /// Frames of a grant's video or audio are being left out. It is repeated every second.
    Throttled { grant: GrantId, cause: Throttle },
    /// RTP from a member without a grant.
    NotGranted { from: SocketAddr, kind: MediaKind },
    /// RTP from a transmitter, but not with the SSRC of its grant.
    WrongSsrc {
        from: SocketAddr,
        kind: MediaKind,
        ssrc: Ssrc,
    },
    /// RTP from an address that is no member's. It may be a member whose NAT changed its port.
    Stranger {
        from: SocketAddr,
        kind: MediaKind,
        ssrc: Ssrc,
    },
}

/// An RTCP or SRTCP datagram from a member. It is a copy, so no receive buffer waits on the reader.
pub struct Rtcp {
    pub from: SocketAddr,
    /// The RTP address that goes with `from`.
    pub member: SocketAddr,
    pub kind: MediaKind,
    /// It came to the RTP port.
    pub muxed: bool,
    pub local: IpAddr,
    pub at: Instant,
    /// The header that it came under, if another node sent it.
    pub trunk: Option<trunk::Header>,
    bytes: [u8; MAX_TRUNKED_BYTES],
    len: usize,
}

impl Rtcp {
    pub fn packet(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

pub(super) struct Notices {
    pub rtcp: ArrayQueue<Rtcp>,
    pub queue: ArrayQueue<Notice>,
    pub doorbell: Doorbell,
}

impl Notices {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            queue: ArrayQueue::new(QUEUE_LEN),
            rtcp: ArrayQueue::new(RTCP_QUEUE_LEN),
            doorbell: Doorbell::new()?,
        })
    }
}

/// One worker's end of the queue.
pub(super) struct Notifier {
    notices: Arc<Notices>,
    pub worker: WorkerId,
    unannounced: bool,
    /// For the addresses with each hash: a second, and their RTCP datagrams in it.
    rtcp_counts: Box<[(u32, u16)]>,
    next_refusal: Time,
    /// When the addresses with each hash may be reported again.
    next_repeat: Box<[Time]>,
    hasher: foldhash::quality::RandomState,
}

impl Notifier {
    pub fn new(notices: Arc<Notices>, worker: WorkerId) -> Self {
        Self {
            notices,
            worker,
            unannounced: false,
            rtcp_counts: vec![(0, 0); 4096].into(),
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

    /// For what a sender can cause with every packet: it leaves half of the queue free.
    pub fn send_if_idle(&mut self, notice: Notice) -> bool {
        self.notices.queue.len() < QUEUE_LEN / 2 && self.send(notice)
    }

    /// Tells whether it was passed on.
    pub fn send_rtcp(
        &mut self,
        datagram: &Datagram,
        port: &Port,
        member: SocketAddr,
        now: Time,
    ) -> bool {
        datagram.bytes.len() <= MAX_RTCP_BYTES && self.pass(datagram, port, member, None, now)
    }

    /// Likewise for what was in a trunk packet. A node has the rate for each stream.
    pub fn send_trunked(
        &mut self,
        datagram: &Datagram,
        port: &Port,
        header: trunk::Header,
        now: Time,
    ) -> bool {
        datagram.bytes.len() <= MAX_TRUNKED_BYTES
            && self.pass(datagram, port, header.tag.source(), Some(header), now)
    }

    fn pass(
        &mut self,
        datagram: &Datagram,
        port: &Port,
        member: SocketAddr,
        trunk: Option<trunk::Header>,
        now: Time,
    ) -> bool {
        let sender = (datagram.from, trunk.map(|header| header.tag));
        let slot = self.slot(sender, now) % self.rtcp_counts.len();
        let (second, count) = self.rtcp_counts[slot];
        let count = if second == now.second() { count } else { 0 };
        let len = datagram.bytes.len();
        if count == RTCP_RATE {
            return false;
        }
        self.rtcp_counts[slot] = (now.second(), count + 1);
        let mut rtcp = Rtcp {
            from: datagram.from,
            member,
            kind: port.kind,
            muxed: port.channel == Channel::Rtp,
            local: datagram.local.unwrap_or(port.address.ip()),
            at: Instant::now(),
            trunk,
            bytes: [0; _],
            len,
        };
        rtcp.bytes[..len].copy_from_slice(&datagram.bytes);
        self.wake();
        self.notices.rtcp.push(rtcp).is_ok()
    }

    /// Has the next [`announce`](Self::announce) ring even without a notice.
    pub fn wake(&mut self) {
        self.unannounced = true;
    }

    /// Anyone can cause a refusal, so these are rate-limited.
    pub fn send_refusal(&mut self, from: SocketAddr, notice: Notice, now: Time) {
        if now < self.next_refusal {
            return;
        }
        let slot = self.slot(from, now) % self.next_repeat.len();
        if now >= self.next_repeat[slot] && self.send_if_idle(notice) {
            self.next_repeat[slot] = now + REPEAT_GAP;
            self.next_refusal = now + REFUSAL_GAP;
        }
    }

    /// Changes every few seconds, so that no address is for ever in the shadow of another.
    fn slot(&self, from: impl Hash, now: Time) -> usize {
        self.hasher.hash_one((from, now.second() / SLOT_SECONDS)) as usize
    }

    /// Wakes the control plane, once for all that was sent since the last call.
    pub fn announce(&mut self) {
        if std::mem::take(&mut self.unannounced) {
            self.notices.doorbell.ring();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn every_refused_sender_is_reported_in_time() {
        let notices = Arc::new(Notices::new().unwrap());
        let mut notifier = Notifier::new(notices.clone(), WorkerId(0));
        let (mut now, mut reported) = (Time::default(), BTreeSet::new());
        for port in (0..200).cycle().take(20_000) {
            let (from, kind) = (([127, 0, 0, 1], port).into(), MediaKind::Video);
            now = now + Duration::from_millis(3);
            notifier.send_refusal(from, Notice::NotGranted { from, kind }, now);
            reported.extend(notices.queue.pop().map(|_| port));
        }
        assert_eq!(reported.len(), 200);
    }
}
