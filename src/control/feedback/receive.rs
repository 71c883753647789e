//! One RTCP datagram from a member: whose it is, which stream it is about, and what follows.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::Instant;

use super::counts::{Kind, Refused};
use super::seats::addresses;
use super::uplinks::{ReturnPath, UplinkId};
use super::{Asker, Feed, Feedback, Groups, Order, Receiver};
use crate::call::feedback::LinkQuality;
use crate::config::{GroupId, Media, Member, MemberId, Switching};
use crate::control::Group;
use crate::control::group::member_policy;
use crate::media::Rtcp;
use crate::wire::rtcp::Header;
use crate::wire::rtcp::feedback::{self, Item, Message, Nack, ReportBlock};
use crate::wire::trunk::Cargo;
use crate::wire::{MediaKind, Ssrc};

/// SRTCP datagrams passed on in a second, from one receiver and to one transmitter.
const SRTCP_PER_RECEIVER: u16 = 100;
pub(super) const SRTCP_PER_STREAM: u16 = 1000;

/// An accepted report on video.
pub(in crate::control) struct Reported {
    pub group: GroupId,
    pub receiver: MemberId,
    pub link: LinkQuality,
}

/// A stream that reaches a member.
struct Received<'a> {
    group: &'a Group,
    member: &'a Member,
    feed: Feed,
    /// As the member sees it.
    ssrc: Ssrc,
}

impl Feedback {
    pub(in crate::control) fn receive(&mut self, rtcp: &Rtcp, groups: &Groups) -> Vec<Reported> {
        let mut reported = Vec::new();
        if let Err(reason) = self.read(rtcp, groups, &mut reported) {
            self.counts.refuse(reason, 1);
        }
        reported
    }

    fn read(
        &mut self,
        rtcp: &Rtcp,
        groups: &Groups,
        reported: &mut Vec<Reported>,
    ) -> Result<(), Refused> {
        if let Some(header) = rtcp.trunk.filter(|it| it.cargo == Cargo::Feedback) {
            return self.hear_node(header, rtcp, groups);
        }
        let header = Header::parse(rtcp.packet()).ok_or(Refused::Malformed)?;
        let own = self.hear_transmitter(rtcp, header, groups);
        let is_idle = || feedback::parse(rtcp.packet()).is_some_and(|items| items.is_empty());
        // What a far transmitter says about other streams, its own node has acted on.
        if rtcp.trunk.is_some() || own == Some(Media::Clear) && is_idle() {
            return Ok(());
        }
        let (clear, protected): (Vec<_>, Vec<_>) = (self.received(rtcp, groups).into_iter())
            .partition(|stream| stream.group.settings.media == Media::Clear);
        // One address may be in groups of both kinds. SRTCP's trailer never parses as plain RTCP.
        let plain = (!clear.is_empty()).then(|| feedback::parse(rtcp.packet()));
        match plain {
            Some(Some(items)) => {
                for item in items {
                    if let Err(reason) = self.act(item, rtcp, &clear, reported) {
                        self.counts.refuse(reason, 1);
                    }
                }
                Ok(())
            }
            _ if !protected.is_empty() => self.pass(rtcp, header, own.is_some(), &protected),
            _ if own == Some(Media::Protected) => Ok(()),
            Some(None) => Err(Refused::Malformed),
            None => Err(Refused::NotReceiving),
        }
    }

    /// If this is the RTCP of a stream's sender, learns from it, and tells how that stream travels.
    fn hear_transmitter(&mut self, rtcp: &Rtcp, header: Header, groups: &Groups) -> Option<Media> {
        let named = || self.uplinks.with_ssrc(rtcp.kind, header.ssrc);
        let path = ReturnPath {
            to: rtcp.from,
            muxed: rtcp.muxed,
            local: rtcp.local,
        };
        // A sender that may use any port often has a socket of its own for RTCP.
        let is_on_any_port = |id| {
            self.feeds_of(id, groups).any(|(group, feed)| {
                let (ours, mut others) = (group.member(&feed.transmitter), group.served());
                let is_there = |m| addresses(m, rtcp.kind).any(|at| at == rtcp.member.into());
                ours.is_ok_and(|m| {
                    member_policy(m)
                        .sources(rtcp.kind)
                        .any(|s| s.port.is_none())
                }) && !others.any(|(_, other)| other.id != feed.transmitter && is_there(other))
            })
        };
        let (id, _) = named()
            .find(|(id, _)| id.from == rtcp.member || id.from == rtcp.from)
            .or_else(|| {
                named().find(|&(id, uplink)| {
                    id.from.ip() == rtcp.from.ip()
                        && (uplink.heard == Some(path) || is_on_any_port(id))
                })
            })?;
        let media = self.feeds_of(id, groups).next()?.0.settings.media;
        let uplink = self.uplinks.get_mut(id)?;
        uplink.heard = Some(path);
        if media == Media::Clear
            && let Some(report) = feedback::sender_report_id(rtcp.packet())
        {
            uplink.sender_reports.passed(report, rtcp.at);
        }
        Some(media)
    }

    /// The streams that reach the members at the address that `rtcp` came from.
    fn received<'a>(&mut self, rtcp: &Rtcp, groups: &'a Groups) -> Vec<Received<'a>> {
        let mut received = Vec::new();
        for (group, member) in self.seats.at(rtcp.member, rtcp.kind, groups) {
            let live = self.live.get(&group.settings.id);
            for feed in live.into_iter().flat_map(|live| &live.feeds) {
                let stream = group.call.stream_of(&feed.transmitter);
                let is_continuous = member.switching == Switching::Continuous;
                if feed.uplink.kind == rtcp.kind
                    && feed.uplink.from != member.video
                    && stream.is_some_and(|stream| group.call.receives(member, stream))
                    && (!is_continuous || group.featured() == Some(&feed.transmitter))
                {
                    let ssrc = match is_continuous {
                        true => group.continuous_ssrc(rtcp.kind),
                        false => feed.uplink.ssrc,
                    };
                    received.push(Received {
                        group,
                        member,
                        feed: feed.clone(),
                        ssrc,
                    });
                }
            }
        }
        received
    }

    fn act(
        &mut self,
        Item { media, message }: Item<'_>,
        rtcp: &Rtcp,
        received: &[Received<'_>],
        reported: &mut Vec<Reported>,
    ) -> Result<(), Refused> {
        let mut meant: Vec<_> = received.iter().filter(|it| it.ssrc == media).collect();
        // Some receivers leave the SSRC out.
        if meant.is_empty() && media == Ssrc(0) {
            meant.extend(received);
        }
        let first = *meant.first().ok_or(Refused::NotReceiving)?;
        if rtcp.kind == MediaKind::Audio {
            return Err(Refused::Audio);
        }
        let kind = match message {
            Message::KeyframeRequest => {
                for stream in meant {
                    self.want_keyframe(stream.feed.uplink, stream.group, rtcp.at);
                }
                Kind::KeyframeRequest
            }
            _ if meant.iter().any(|it| it.feed.uplink != first.feed.uplink) => {
                return Err(Refused::Ambiguous);
            }
            Message::Nack(nack) => {
                let Received {
                    group,
                    member,
                    feed,
                    ..
                } = first;
                let asker = (Asker::Member(member.id.clone()), member.video);
                self.repair(group, feed, asker, nack, rtcp.at);
                Kind::Nack
            }
            Message::Report(block) => {
                reported.extend(meant.iter().filter_map(|it| self.rate(it, block, rtcp.at)));
                Kind::Report
            }
        };
        self.counts.accept(kind);
        Ok(())
    }

    pub(super) fn repair(
        &mut self,
        group: &Group,
        feed: &Feed,
        (asker, to): (Asker, SocketAddr),
        nack: Nack<'_>,
        now: Instant,
    ) {
        let Feed { grant, worker, .. } = *feed;
        let rate = group.settings.retransmit_rate();
        let (reception, budget) = self.asker(group, asker).reception(grant);
        let spend = || budget.spend(rate, now);
        let (chosen, repeated) = reception.repairs.choose(nack.sequences(), spend, now);
        self.counts.refuse(Refused::Repeated, repeated);
        (self.counts).refuse(Refused::OverBudget, nack.count() - repeated - chosen.len());
        if !chosen.is_empty() {
            (self.orders).push(Order::Retransmit(worker, grant, to, chosen));
        }
    }

    fn rate(&mut self, stream: &Received<'_>, block: ReportBlock, at: Instant) -> Option<Reported> {
        let passed = &self.uplinks.get(stream.feed.uplink)?.sender_reports;
        let link = LinkQuality::of(block, passed, at);
        self.receiver(stream).reception(stream.feed.grant).0.link = Some(link);
        Some(Reported {
            group: stream.group.settings.id.clone(),
            receiver: stream.member.id.clone(),
            link,
        })
    }

    /// Passes SRTCP on to each transmitter, since only they can read which of them it is for.
    fn pass(
        &mut self,
        rtcp: &Rtcp,
        header: Header,
        is_transmitters: bool,
        received: &[Received<'_>],
    ) -> Result<(), Refused> {
        let sender = self.receiver(&received[0]);
        if !sender.budget.spend(SRTCP_PER_RECEIVER, rtcp.at) {
            return Err(Refused::RateLimited);
        }
        self.counts.accept(Kind::Srtcp);
        let mut told = BTreeSet::<UplinkId>::new();
        for Received {
            group,
            member,
            feed,
            ..
        } in received
        {
            // A transmitter's reports have already gone, with its stream, to those that receive it.
            let stream = group.call.stream_of(&member.id);
            let other = group.member(&feed.transmitter).ok();
            let has_it = is_transmitters
                && header.describes_sender()
                && other
                    .zip(stream)
                    .is_some_and(|(other, it)| group.call.receives(other, it));
            if !told.insert(feed.uplink) || has_it {
                continue;
            }
            let uplink = self.uplinks.get_mut(feed.uplink);
            if uplink.is_some_and(|uplink| uplink.srtcp.spend(SRTCP_PER_STREAM, rtcp.at)) {
                let packet = rtcp.packet().to_vec();
                self.tell(feed.uplink, group, &feed.transmitter, Kind::Srtcp, packet);
            } else {
                self.counts.refuse(Refused::RateLimited, 1);
            }
        }
        Ok(())
    }

    fn receiver(&mut self, stream: &Received<'_>) -> &mut Receiver {
        self.asker(stream.group, Asker::Member(stream.member.id.clone()))
    }

    fn asker(&mut self, group: &Group, asker: Asker) -> &mut Receiver {
        let live = self.live.entry(group.settings.id.clone()).or_default();
        match asker {
            Asker::Member(id) => live.receivers.entry(id).or_default(),
            Asker::Node(name) => live.nodes.entry(name).or_default(),
        }
    }
}
