//! RTCP feedback: what receivers send, and what the relay asks of transmitters.

mod counts;
mod links;
mod receive;
mod seats;
mod trunks;
mod uplinks;

use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

pub(crate) use counts::FeedbackCounts;
pub(crate) use links::{LinkSummary, Spread};

use self::counts::{Kind, Refused};
use self::seats::Seats;
use self::uplinks::{ReturnPath, UplinkId, Uplinks};
use super::Group;
use crate::call::feedback::{Budget, KeyframeRequests, LinkQuality, Repairs};
use crate::config::{GroupId, Media, MemberId, NodeName};
use crate::media::{Notice, WorkerId, Workers};
use crate::policy::GrantId;
use crate::wire::rtcp::feedback;
use crate::wire::trunk::{self, StreamTag};
use crate::wire::{MediaKind, Ssrc};

type Groups = BTreeMap<GroupId, Box<Group>>;

pub(crate) struct Feedback {
    /// The groups with a running stream.
    live: BTreeMap<GroupId, Live>,
    /// The groups of the streams that this node may be sending to others.
    tagged: HashMap<StreamTag, GroupId>,
    uplinks: Uplinks,
    seats: Seats,
    /// Under which the relay sends its own RTCP.
    ssrc: Ssrc,
    orders: Vec<Order>,
    counts: FeedbackCounts,
}

#[derive(Default)]
struct Live {
    feeds: Vec<Feed>,
    /// Only those that have sent feedback.
    receivers: BTreeMap<MemberId, Receiver>,
    /// Likewise the other nodes.
    nodes: BTreeMap<NodeName, Receiver>,
}

/// Who wants packets again.
enum Asker {
    Member(MemberId),
    Node(NodeName),
}

/// The video or audio of one grant.
#[derive(Clone)]
struct Feed {
    grant: GrantId,
    transmitter: MemberId,
    uplink: UplinkId,
    /// The relay's address that it comes to.
    local: IpAddr,
    worker: WorkerId,
    /// What other nodes know it by, if it starts at this one.
    tag: Option<StreamTag>,
}

#[derive(Default)]
struct Receiver {
    /// For retransmissions or, in a protected group, for SRTCP.
    budget: Budget,
    receptions: Vec<Reception>,
}

/// One receiver's side of one grant's video.
struct Reception {
    grant: GrantId,
    link: Option<LinkQuality>,
    repairs: Repairs,
}

/// Something for the workers to send.
enum Order {
    Rtcp(Kind, MediaKind, ReturnPath, Vec<u8>),
    /// For another node.
    Trunk(Kind, trunk::Header, SocketAddr, Vec<u8>),
    Retransmit(WorkerId, GrantId, SocketAddr, Vec<u16>),
}

impl Default for Feedback {
    fn default() -> Self {
        Self {
            live: BTreeMap::new(),
            tagged: HashMap::new(),
            uplinks: Uplinks::default(),
            seats: Seats::default(),
            ssrc: Ssrc(fastrand::u32(2..)),
            orders: Vec::new(),
            counts: FeedbackCounts::default(),
        }
    }
}

impl Feedback {
    pub fn counts(&self) -> FeedbackCounts {
        self.counts
    }

    /// A notice about a grant that `transmitter` holds in `group`.
    pub(super) fn notice(
        &mut self,
        notice: Notice,
        group: &Group,
        transmitter: MemberId,
        now: Instant,
    ) {
        let video = self.feed(&group.settings.id, &transmitter, MediaKind::Video);
        let clear = video.filter(|_| group.settings.media == Media::Clear);
        match (notice, clear.map(|feed| feed.uplink)) {
            (
                Notice::StreamStarted {
                    grant,
                    kind,
                    ssrc,
                    from,
                    local,
                    worker,
                },
                _,
            ) => {
                let uplink = UplinkId { kind, ssrc, from };
                let is_own = group.far_site(&transmitter).is_none();
                let tag = group.tag_of(grant).filter(|_| is_own);
                self.start(
                    group,
                    Feed {
                        grant,
                        transmitter,
                        uplink,
                        local,
                        worker,
                        tag,
                    },
                );
            }
            (Notice::KeyframeWanted { .. }, Some(id)) => self.want_keyframe(id, group, now),
            (Notice::Keyframe { .. }, Some(id)) => {
                self.uplinks.keyframes(id, KeyframeRequests::settle);
            }
            (Notice::Gap { first, count, .. }, Some(id))
                if (self.uplinks.get_mut(id))
                    .is_some_and(|uplink| uplink.takes_gap(first, now)) =>
            {
                let nack = feedback::nack(self.own_ssrc(id), id.ssrc, first, count);
                self.tell(id, group, &transmitter, Kind::Nack, nack);
            }
            _ => {}
        }
    }

    fn feed(&self, group: &GroupId, transmitter: &MemberId, kind: MediaKind) -> Option<&Feed> {
        let mut feeds = self.live.get(group)?.feeds.iter();
        feeds.find(|feed| feed.transmitter == *transmitter && feed.uplink.kind == kind)
    }

    fn start(&mut self, group: &Group, feed: Feed) {
        let id = &group.settings.id;
        if !self.live.contains_key(id) {
            self.seats.include(group);
        }
        let feeds = &mut self.live.entry(id.clone()).or_default().feeds;
        let is_same = |old: &Feed| (old.grant, old.uplink.kind) == (feed.grant, feed.uplink.kind);
        let old = feeds
            .iter()
            .position(is_same)
            .map(|at| feeds.remove(at).uplink);
        self.uplinks.attach(feed.uplink, old, id, feed.grant);
        self.tagged.extend(feed.tag.map(|tag| (tag, id.clone())));
        feeds.reserve_exact(1);
        feeds.push(feed);
    }

    /// Lets go of what belonged to the grants and members that a changed group no longer has.
    pub(super) fn follow(&mut self, group: &Group) {
        let id = &group.settings.id;
        let Some(Live {
            feeds,
            receivers,
            nodes,
        }) = self.live.get_mut(id)
        else {
            return;
        };
        let is_over = |feed: &mut Feed| group.grant_of(&feed.transmitter) != Some(feed.grant);
        for feed in feeds.extract_if(.., is_over) {
            self.uplinks.detach(feed.uplink, feed.grant);
            if let Some(tag) = feed.tag {
                self.tagged.remove(&tag);
            }
        }
        if feeds.is_empty() {
            self.live.remove(id);
            return self.seats.exclude(id);
        }
        let is_running = |grant| feeds.iter().any(|feed| feed.grant == grant);
        receivers
            .retain(|member, _| group.member(member).is_ok() && group.far_site(member).is_none());
        let sites = group.sites.as_ref();
        nodes.retain(|node, _| sites.is_some_and(|sites| sites.named(node.as_str()).is_some()));
        for receiver in receivers.values_mut().chain(nodes.values_mut()) {
            (receiver.receptions).retain(|reception| is_running(reception.grant));
        }
        self.seats.include(group);
    }

    fn want_keyframe(&mut self, id: UplinkId, group: &Group, now: Instant) {
        let interval = group.settings.keyframe_interval();
        (self.uplinks).keyframes(id, |requests| requests.want(interval, now));
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.uplinks.next_timer().map(|(at, _)| at)
    }

    /// Makes the keyframe request that is due first, if one is due.
    pub(super) fn on_timeout(&mut self, groups: &Groups, now: Instant) -> bool {
        let Some((_, id)) = self.uplinks.next_timer().filter(|(at, _)| *at <= now) else {
            return false;
        };
        self.uplinks.keyframes(id, |requests| requests.poll(now));
        // The group may have become protected since the request was wanted.
        let clear = (self.feeds_of(id, groups)).find(|it| it.0.settings.media == Media::Clear);
        if let Some((group, transmitter)) = clear.map(|it| (it.0, it.1.transmitter.clone())) {
            let request = feedback::keyframe_request(self.own_ssrc(id), id.ssrc);
            self.tell(id, group, &transmitter, Kind::KeyframeRequest, request);
        }
        true
    }

    fn feeds_of<'a>(
        &self,
        id: UplinkId,
        groups: &'a Groups,
    ) -> impl Iterator<Item = (&'a Group, &Feed)> {
        let grants = (self.uplinks.get(id).into_iter()).flat_map(|uplink| &uplink.grants);
        grants.filter_map(move |(group, grant)| {
            let mut feeds = self.live.get(group)?.feeds.iter();
            let feed = feeds.find(|feed| (feed.grant, feed.uplink) == (*grant, id))?;
            Some((&**groups.get(group)?, feed))
        })
    }

    /// A sender would take RTCP under its own SSRC for a collision.
    fn own_ssrc(&self, towards: UplinkId) -> Ssrc {
        Ssrc(self.ssrc.0 ^ u32::from(self.ssrc == towards.ssrc))
    }

    fn tell(
        &mut self,
        id: UplinkId,
        group: &Group,
        transmitter: &MemberId,
        kind: Kind,
        packet: Vec<u8>,
    ) {
        if self.tell_node(group, transmitter, id.kind, kind, &packet) {
            return;
        }
        let assumed = || {
            let muxed = group.member(transmitter).ok()?.rtcp_mux == Some(true);
            let mut to = id.from;
            to.set_port(to.port().checked_add((!muxed).into())?);
            let local = self.feed(&group.settings.id, transmitter, id.kind)?.local;
            Some(ReturnPath { to, muxed, local })
        };
        match (self.uplinks.get(id).and_then(|uplink| uplink.heard)).or_else(assumed) {
            Some(path) => self.orders.push(Order::Rtcp(kind, id.kind, path, packet)),
            None => self.counts.refuse(Refused::SendFailed, 1),
        }
    }

    /// Hands the workers what is to be sent.
    pub(super) fn flush(&mut self, workers: &Workers) {
        for order in self.orders.drain(..) {
            let (kind, is_sent) = match order {
                Order::Rtcp(kind, media, ReturnPath { to, muxed, local }, packet) => (
                    kind,
                    workers.send_rtcp(media, to, muxed, Some(local), &packet),
                ),
                Order::Trunk(kind, header, to, packet) => {
                    (kind, workers.send_trunked(header, to, &packet))
                }
                Order::Retransmit(worker, grant, to, sequences) => {
                    if !workers.retransmit(worker, grant, to, &sequences) {
                        self.counts.refuse(Refused::SendFailed, sequences.len());
                    }
                    continue;
                }
            };
            match is_sent {
                true => self.counts.send(kind),
                false => self.counts.refuse(Refused::SendFailed, 1),
            }
        }
    }
}

impl Receiver {
    fn reception(&mut self, grant: GrantId) -> (&mut Reception, &mut Budget) {
        let known = self.receptions.iter().position(|it| it.grant == grant);
        let index = known.unwrap_or_else(|| {
            self.receptions.reserve_exact(1);
            self.receptions.push(Reception {
                grant,
                link: None,
                repairs: Repairs::default(),
            });
            self.receptions.len() - 1
        });
        (&mut self.receptions[index], &mut self.budget)
    }
}
