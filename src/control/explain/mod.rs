//! Why a member sees nothing: follows each stream from its transmitter to that member, through the
//! same state that decides what the workers do.

mod cluster;
mod wording;

use std::collections::HashSet;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

pub(crate) use wording::{Code, Finding};

use self::wording::{Cause, Effect};
use super::evidence::{Decision, Dropped, Evidence, Video};
use super::group::member_policy;
use super::{Group, Node, Refusal, Registry};
use crate::config::{GroupId, Media, Member, MemberId, Switching};
use crate::direct::CallState;
use crate::media::Workers;
use crate::policy::{GrantId, Route, Source, Unsent};
use crate::wire::MediaKind;

/// The most members named for one cause.
const MOST_NAMED: usize = 5;
/// How long a failed send counts, in seconds.
const UNSENT_MEMORY_S: u32 = 3;
/// From here on, loss shows in the picture.
const NOTABLE_LOSS: f32 = 0.02;

impl Node {
    /// At least one finding, the gravest first. For a member that another node serves, only what
    /// goes wrong on this one.
    pub fn explain(
        &self,
        group: &GroupId,
        member: &MemberId,
        now: Instant,
    ) -> Result<Vec<Finding>, Refusal> {
        let registry = self.registry();
        let found = (registry.group(group)).and_then(|group| Ok((group, group.member(member)?)));
        let (group, member) = match found {
            Ok(found) => found,
            Err(refusal) => {
                let set_aside = self.durable().set_aside();
                let cause = set_aside.cause(group, member).ok_or(refusal)?;
                return Ok(vec![Cause::SetAside(cause).into()]);
            }
        };
        let inquiry = Inquiry {
            registry: &registry,
            evidence: &registry.around.evidence,
            workers: self.workers(),
            cluster: self.cluster(),
            group,
            member,
            now,
        };
        let mut findings = match group.far_site(&member.id) {
            Some(site) => inquiry.upstream_findings(site),
            None => inquiry.findings(),
        };
        findings.sort_by_key(|finding| finding.effect);
        Ok(findings)
    }
}

struct Inquiry<'a> {
    registry: &'a Registry,
    evidence: &'a Evidence,
    workers: &'a Workers,
    cluster: Option<&'a super::cluster::Cluster>,
    group: &'a Group,
    member: &'a Member,
    now: Instant,
}

impl<'a> Inquiry<'a> {
    fn findings(&self) -> Vec<Finding> {
        if !self.member.role.receives() {
            return vec![Cause::SendOnly.into()];
        }
        let mut findings = Vec::new();
        let mut is_sent = false;
        let others = self.grants().filter(|(id, _)| **id != self.member.id);
        let others: Vec<_> = others.collect();
        for &(transmitter, grant) in &others {
            let causes = match self.follow(transmitter, grant) {
                Ok(causes) => {
                    is_sent = true;
                    causes
                }
                Err(cause) => vec![cause],
            };
            findings.extend(causes.into_iter().map(|cause| cause.about(transmitter)));
        }
        let is_told = findings
            .iter()
            .any(|it: &Finding| it.code == Code::WorkerStopped);
        if !is_told && !self.workers.all_running() {
            findings.insert(0, Cause::WorkerStopped.into());
        }
        let effect = ungranted_effect(is_sent);
        findings.extend(
            self.ungranted_senders()
                .into_iter()
                .map(|it| it.with(effect)),
        );
        if others.is_empty() {
            findings.extend(self.unjoined_call().map(Finding::from));
            findings.push(self.idleness().into());
        }
        if is_sent {
            findings.extend(self.link().map(Finding::from));
        }
        findings
    }

    /// The members' grants, then those of off-network transmitters.
    fn grants(&self) -> impl Iterator<Item = (&'a MemberId, GrantId)> {
        let group = self.group;
        let own = (group.call.streams().iter())
            .filter_map(|stream| Some((&stream.member, group.grant_of(&stream.member)?)));
        own.chain(group.gateway.iter().flat_map(|gateway| gateway.relayed()))
    }

    /// What becomes of one stream, or what keeps it from the member.
    fn follow(
        &self,
        transmitter: &'a MemberId,
        grant: GrantId,
    ) -> Result<Vec<Cause<'a>>, Cause<'a>> {
        let Self { group, member, .. } = *self;
        if let Some(stream) = group.call.stream_of(transmitter) {
            if !stream.is_wanted_by(member) {
                return Err(Cause::ReceptionNotStarted);
            }
            if let Some(limit) = member
                .max_streams
                .filter(|_| !group.call.receives(member, stream))
            {
                return Err(Cause::ReceptionLimit(limit.get()));
            }
        }
        let is_continuous = member.switching == Switching::Continuous;
        if is_continuous && !self.route(grant).is_some_and(|route| route.is_featured) {
            let is_featured = |grant| self.route(grant).is_some_and(|route| route.is_featured);
            let featured = self.grants().find(|(_, grant)| is_featured(*grant));
            return Err(Cause::NotFeatured(featured.map(|(id, _)| id)));
        }
        let video = self.admitted(transmitter, grant)?;
        if Source::from(video.from) == member.video.into() {
            return Err(Cause::SameAddress(member.video));
        }
        if is_continuous && !self.is_spliced_in(video) {
            return Err(Cause::WaitingForSwitch);
        }
        let mut causes = vec![Cause::Sending(member.video)];
        match self.unsent() {
            Some(Unsent::Refused) => return Err(Cause::SendFailed(member.video)),
            Some(Unsent::NoRoom) => causes.push(Cause::SendBufferFull(member.video)),
            None => {}
        }
        // Payloads are read only on their way into the cache.
        let is_read = group.settings.media == Media::Clear && self.registry.cache_bytes > 0;
        causes.extend((is_read && !video.has_keyframe).then_some(Cause::NoKeyframe));
        Ok(causes)
    }

    /// The transmitter's video if this node's workers pass it on, or else why they do not.
    fn admitted(&self, transmitter: &MemberId, grant: GrantId) -> Result<Video, Cause<'a>> {
        let video = self.uplink(transmitter, grant)?;
        if !self.workers.is_running(video.worker) {
            return Err(Cause::WorkerStopped);
        }
        match self.registry.around.throttles.of(grant, self.now) {
            Some(throttle) => Err(Cause::Throttled(throttle)),
            None => Ok(video),
        }
    }

    fn route(&self, grant: GrantId) -> Option<&Route> {
        let route = self.registry.writer.video_route(self.group.key, grant)?;
        Some(route)
    }

    /// Whether this is the last stream that the continuous members have changed to.
    fn is_spliced_in(&self, video: Video) -> bool {
        let switched = |(_, grant)| self.evidence.video(grant)?.switched;
        video.switched.is_some() && video.switched == self.grants().filter_map(switched).max()
    }

    /// The transmitter's video if it flows, or else why it does not.
    fn uplink(&self, transmitter: &MemberId, grant: GrantId) -> Result<Video, Cause<'a>> {
        let video = self.evidence.video(grant);
        let stopped = match video {
            Some(video) => match video.stopped() {
                None => return Ok(video),
                Some(at) => Some(self.now.saturating_duration_since(at)),
            },
            None => None,
        };
        if let Some(site) = self.group.far_site(transmitter) {
            return Err(self.silent_trunk(site));
        }
        let sender = self.group.member(transmitter).ok();
        let sender = sender.filter(|_| self.group.grant_of(transmitter) == Some(grant));
        if let Some(cause) = sender.and_then(|sender| self.misdirected(sender, video)) {
            return Err(cause);
        }
        Err(match stopped {
            Some(quiet) => Cause::StreamStopped(quiet),
            None => Cause::NoPackets {
                from: sender.map(video_source),
                to: &self.registry.listen().video,
            },
        })
    }

    /// Dropped video that seems to be this granted member's.
    fn misdirected(&self, sender: &Member, before: Option<Video>) -> Option<Cause<'a>> {
        let expected = video_source(sender);
        let stream = self.group.call.stream_of(&sender.id)?;
        let required = stream.required_ssrc(sender, MediaKind::Video);
        let known = required.or(before.map(|video| video.ssrc));
        let moved = |seen| Cause::SourceMismatch { expected, seen };
        let dropped = self
            .evidence
            .drops(self.now)
            .find_map(|(from, dropped)| match dropped {
                Dropped::WrongSsrc(seen) if covers(expected, from) => {
                    let required = required.filter(|required| *required != seen)?;
                    Some(Cause::WrongSsrc { required, seen })
                }
                // Its SSRC gives it away even on another host.
                Dropped::UnknownSource(ssrc) if Some(ssrc) == known && !covers(expected, from) => {
                    Some(moved(from))
                }
                _ => None,
            });
        let on_host =
            || (self.registry).source_mismatch(self.group, &sender.id, MediaKind::Video, self.now);
        dropped.or_else(|| on_host().map(moved))
    }

    fn unsent(&self) -> Option<Unsent> {
        let (to, mut last) = (self.member.video, None);
        (self.registry.writer.table()).with_peer(to, |peer| last = peer.last_unsent());
        self.recent(last)
    }

    fn recent(&self, unsent: Option<(Unsent, u32)>) -> Option<Unsent> {
        let (why, second) = unsent?;
        (self.workers.second() <= second + UNSENT_MEMORY_S).then_some(why)
    }

    fn link(&self) -> Option<Cause<'a>> {
        let (settings, feedback) = (&self.group.settings, self.registry.feedback());
        match feedback.link(&settings.id, &self.member.id, self.now) {
            Some(link) => (link.loss >= NOTABLE_LOSS).then_some(Cause::ReceiverLoss(link.loss)),
            // In a protected group the relay cannot read them.
            None => (settings.media == Media::Clear).then_some(Cause::NoReports),
        }
    }

    fn ungranted_senders(&self) -> Vec<Finding> {
        let drops = self.evidence.drops(self.now);
        let mut sources: HashSet<_> = drops
            .filter(|(_, dropped)| *dropped == Dropped::NotGranted)
            .map(|(from, _)| Source::from(from))
            .collect();
        if sources.is_empty() {
            return Vec::new();
        }
        // What comes from no member's own port is that of a member who may use any.
        let members = || self.group.served().map(|(_, member)| member);
        let named: HashSet<_> = members().map(video_source).collect();
        let unnamed = sources.difference(&named);
        let hosts: Vec<_> = unnamed
            .map(|&source| Source {
                port: None,
                ..source
            })
            .collect();
        sources.extend(hosts);
        let call = &self.group.call;
        let senders = members().filter(|sender| {
            sources.contains(&video_source(sender))
                && sender.id != self.member.id
                && call.stream_of(&sender.id).is_none()
        });
        let finding = |sender: &Member| {
            let position = call.arbiter().request_of(&sender.id).and_then(|it| it.1);
            let may_send = sender.role.sends();
            Cause::NotGranted { position, may_send }.about(&sender.id)
        };
        senders.take(MOST_NAMED).map(finding).collect()
    }

    fn unjoined_call(&self) -> Option<Cause<'a>> {
        let state = self.group.device()?.status().state;
        let is_offered = state == CallState::Offered;
        (state != CallState::InCall).then_some(Cause::CallNotJoined { is_offered })
    }

    fn idleness(&self) -> Cause<'a> {
        if self.group.call.stream_of(&self.member.id).is_some() {
            return Cause::OnlyTransmitter;
        }
        let mut named = HashSet::new();
        let latest = self.evidence.decisions(self.group.key, self.now);
        let latest = latest.filter(|(member, ..)| named.insert(*member));
        let aged =
            |(member, decision, at)| (member, decision, self.now.saturating_duration_since(at));
        let latest: Vec<(_, Decision, Duration)> = latest.take(MOST_NAMED).map(aged).collect();
        let queue = self.group.call.arbiter().queue();
        let waiting = queue.iter().take(MOST_NAMED).map(|request| &request.member);
        Cause::NoTransmitter {
            waiting: waiting.collect(),
            latest,
        }
    }
}

/// Beside a stream that gets through, one without a grant is the arbiter doing its job.
fn ungranted_effect(is_sent: bool) -> Effect {
    match is_sent {
        true => Effect::Informs,
        false => Effect::Blocks,
    }
}

fn video_source(member: &Member) -> Source {
    let mut sources = member_policy(member).sources(MediaKind::Video);
    sources.next().unwrap_or(member.video.into())
}

fn covers(source: Source, from: SocketAddr) -> bool {
    source.ip == from.ip() && source.port.is_none_or(|port| port == from.port())
}
