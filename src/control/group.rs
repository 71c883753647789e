//! One group: its definition, its call, and what the workers have been told of it.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::fmt;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::adaptation::Adapting;
use super::cluster::homes::{Input, Role, Sharing};
use super::direct::Gateway;
use super::outbox::{Outbox, Outgoing};
use super::participants::Participants;
use super::sites::{FarSite, Sites};
use super::sources::SourceWatch;
use super::{Refusal, Totals};
use crate::call::{Authority, Call, Definition, Detail, Output, Turn, Urgency};
use crate::cluster::Map;
use crate::config::{ControlKey, GroupSettings, Media, Member, MemberId, Switching};
use crate::policy::{
    GrantId, GrantPolicy, GroupKey, GroupPolicy, Location, MemberPolicy, Roster, Writer,
};
use crate::wire::MediaKind;
use crate::wire::Ssrc;
use crate::wire::mcv::{Field, Indicator, Kind, Message};
use crate::wire::trunk::StreamTag;

/// Who owns a group's definition.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    /// The configuration, with its file if it came from one.
    Config(Option<Arc<Path>>),
    Api,
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Config(Some(path)) => write!(f, "the config file {}", path.display()),
            Self::Config(None) => f.write_str("the relay's configuration"),
            Self::Api => f.write_str("the API"),
        }
    }
}

pub(crate) struct Group {
    pub settings: GroupSettings,
    pub origin: Origin,
    pub call: Call,
    pub(super) key: GroupKey,
    /// Where it is also an off-network group.
    pub(super) gateway: Option<Box<Gateway>>,
    pub(super) adapting: Option<Box<Adapting>>,
    /// This node's part in deciding, if the nodes of a cluster share it.
    pub(super) role: Option<Role>,
    /// When the registry has it down for [`Turn::on_timeout`].
    pub(super) scheduled: Option<Instant>,
    /// Sorted by identifier, which is also the order of the roster.
    members: Vec<Member>,
    /// `None` from a change of members until the next publication.
    roster: Option<Roster>,
    /// As last published, if other nodes serve some of its members.
    pub(super) sites: Option<Box<Sites>>,
    grants: Vec<Grant>,
    /// Its settings have changed since the last publication.
    is_stale: bool,
}

/// A transmission as the workers know it.
struct Grant {
    id: GrantId,
    holder: MemberId,
    /// How many of its streams flow, over all workers.
    flows: usize,
    /// In a cluster. It differs with the node that serves the holder.
    tag: Option<StreamTag>,
}

/// What a group's changes reach besides itself.
#[derive(Default)]
pub(super) struct Surroundings {
    pub outbox: Outbox,
    pub evidence: super::evidence::Evidence,
    pub participants: Participants,
    pub memberships: super::users::Memberships,
    pub sources: SourceWatch,
    pub throttles: super::throttles::Throttles,
    pub totals: Totals,
    /// In a cluster.
    pub map: Option<crate::cluster::Map>,
    pub sharing: Sharing,
}

/// How much of what a call has to say is passed on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Telling<'a> {
    /// Everything, unless the call is a mirror: its home tells then.
    Decided,
    /// Everything, of what another node has decided and counted.
    Copy,
    /// Like `Decided`, but the messages to this member go in any case.
    Farewell(&'a MemberId),
}

/// A group that is being changed.
pub(super) struct Changing<'a> {
    pub group: &'a mut Group,
    pub around: &'a mut Surroundings,
    pub now: Instant,
}

impl Group {
    pub(super) fn new(key: GroupKey, settings: GroupSettings, origin: Origin, seed: u64) -> Self {
        Self {
            call: Call::new(&settings, seed),
            settings,
            origin,
            key,
            adapting: None,
            role: None,
            scheduled: None,
            gateway: None,
            members: Vec::new(),
            roster: None,
            sites: None,
            grants: Vec::new(),
            is_stale: true,
        }
    }

    pub fn members(&self) -> &[Member] {
        &self.members
    }

    pub fn definition(&self) -> Definition<'_> {
        Definition {
            settings: &self.settings,
            members: &self.members,
        }
    }

    pub fn member(&self, id: &MemberId) -> Result<&Member, Refusal> {
        Ok(&self.members[self.index_of(id)?])
    }

    fn index_of(&self, id: &MemberId) -> Result<usize, Refusal> {
        place(&self.members, id)
            .map_err(|_| Refusal::NoMember(self.settings.id.clone(), id.clone()))
    }

    /// What continuous members see. It follows from the group's identifier, so a restart keeps it.
    pub fn continuous_ssrc(&self, kind: MediaKind) -> Ssrc {
        Ssrc(
            crate::config::relay_ssrc(&self.settings.id)
                .0
                .wrapping_add(0x100 + kind as u32),
        )
    }

    /// The transmitter that continuous members see, or are about to: the one of highest rank, and
    /// of those the first to be granted.
    pub fn featured(&self) -> Option<&MemberId> {
        let transmitters = self.call.arbiter().transmitters().iter();
        transmitters
            .rev()
            .max_by_key(|request| request.rank())
            .map(|request| &request.member)
    }

    /// The graver of its call's and the off-network call's.
    pub fn urgency(&self) -> Urgency {
        let outside = self.gateway.as_ref().map(|gateway| gateway.urgency());
        self.call.urgency().max(outside.unwrap_or_default())
    }

    pub fn dscp(&self) -> crate::wire::Dscp {
        self.urgency().dscp(&self.settings)
    }

    /// Where it is also an off-network group.
    pub fn device(&self) -> Option<&crate::direct::Device> {
        Some(&self.gateway.as_ref()?.device)
    }

    pub(super) fn set_gateway(&mut self, gateway: Gateway) {
        (self.gateway, self.roster, self.is_stale) = (Some(Box::new(gateway)), None, true);
    }

    /// Has it published again.
    pub(super) fn mark_stale(&mut self) {
        self.is_stale = true;
    }

    /// Has it published again, with the nodes that serve its members then.
    pub(super) fn forget_layout(&mut self) {
        self.roster = None;
    }

    /// The node that serves a member, if that is another.
    pub(super) fn far_site(&self, member: &MemberId) -> Option<&FarSite> {
        let sites = self.sites.as_ref()?;
        sites.server(place(&self.members, member).ok()?)
    }

    /// The members that this node serves, each with its place.
    pub(super) fn served(&self) -> impl Iterator<Item = (usize, &Member)> {
        (self.members.iter().enumerate()).filter(|(place, _)| self.is_served(*place))
    }

    fn is_served(&self, place: usize) -> bool {
        (self.sites.as_ref()).is_none_or(|sites| sites.server(place).is_none())
    }

    pub(super) fn tag_of(&self, grant: GrantId) -> Option<StreamTag> {
        self.grants.iter().find(|it| it.id == grant)?.tag
    }

    pub(super) fn grant_of(&self, member: &MemberId) -> Option<GrantId> {
        self.grants
            .iter()
            .find(|grant| grant.holder == *member)
            .map(|grant| grant.id)
    }

    /// Whether the workers here see media under a member's grant.
    pub(super) fn is_flowing(&self, member: &MemberId) -> bool {
        (self.grants.iter()).any(|grant| grant.holder == *member && grant.flows > 0)
    }

    /// Brings the workers up to date if they are not, and tells whether that was so.
    pub(super) fn publish(
        &mut self,
        writer: &mut Writer,
        sources: &mut SourceWatch,
        map: Option<&Map>,
    ) -> bool {
        if !(self.call.take_changed() | std::mem::take(&mut self.is_stale) | self.roster.is_none())
        {
            return false;
        }
        if self.roster.is_none() {
            self.sites = Sites::of(&self.members, map);
            // A transmitter that has moved to another node starts afresh with the workers.
            let mut grants = std::mem::take(&mut self.grants);
            grants
                .extract_if(.., |it| it.tag != self.stream_tag(&it.holder, writer, map))
                .for_each(|grant| sources.forget(grant.id));
            self.grants = grants;
        }
        let all_named = self.name_grants(writer, map);
        self.write(writer);
        if !all_named {
            // On a full node a successor needs the slot that this publication has just freed.
            self.name_grants(writer, map);
            self.write(writer);
        }
        for grant in &self.grants {
            if let Ok(member) = self.member(&grant.holder) {
                let trunk = self.far_site(&grant.holder).and(grant.tag);
                let trunk = trunk.map(|tag| tag.source().into());
                sources.expect(grant.id, &self.settings.id, member, trunk);
            }
        }
        true
    }

    fn stream_tag(&self, id: &MemberId, writer: &Writer, map: Option<&Map>) -> Option<StreamTag> {
        let (map, key) = map.zip(writer.trunk_key())?;
        let member = self.member(id).ok().filter(|it| it.node.is_some())?;
        let node = map.server_of(member);
        Some(key.tag(self.settings.id.as_str(), id.as_str(), node.as_str()))
    }

    fn policy_at(&self, place: usize) -> MemberPolicy {
        let mut policy = member_policy(&self.members[place]);
        if !self.is_served(place) {
            policy.location = Location::Elsewhere;
        }
        policy
    }

    fn name_grants(&mut self, writer: &mut Writer, map: Option<&Map>) -> bool {
        for stream in self.call.streams() {
            if self.grant_of(&stream.member).is_none() && self.member(&stream.member).is_ok() {
                let Some(id) = writer.new_grant() else {
                    return false;
                };
                self.grants.push(Grant {
                    id,
                    holder: stream.member.clone(),
                    flows: 0,
                    tag: self.stream_tag(&stream.member, writer, map),
                });
            }
        }
        true
    }

    fn write(&mut self, writer: &mut Writer) {
        let roster = self.roster.take().unwrap_or_else(|| {
            let members = (0..self.members.len()).map(|place| self.policy_at(place));
            let link = self.gateway.as_ref().map(|gateway| gateway.link());
            let trunks = self.sites.iter().flat_map(|sites| sites.trunks());
            writer.roster(&members.chain(link).chain(trunks).collect::<Vec<_>>())
        });
        self.roster = Some(roster.clone());
        let first_trunk = (self.members.len() + usize::from(self.gateway.is_some())) as u32;
        let local_rank = self
            .call
            .arbiter()
            .transmitters()
            .iter()
            .map(|request| request.rank())
            .max();
        let is_outranked = self
            .gateway
            .as_ref()
            .is_some_and(|gateway| gateway.top_rank() > local_rank);
        let outside = self
            .gateway
            .as_mut()
            .map(|gateway| gateway.grants(self.members.len(), is_outranked, writer));
        let featured = self.featured().filter(|_| !is_outranked);
        let grants = self.grants.iter().filter_map(|grant| {
            let place = place(&self.members, &grant.holder).ok()?;
            let (member, stream) = (&self.members[place], self.call.stream_of(&grant.holder)?);
            let mut excluded = self.call.excluded(self.definition(), stream);
            let idle = |sites: &Sites| sites.idle_trunks(&self.members, &excluded, first_trunk);
            let [without_video, without_audio] =
                self.sites.as_deref().map(idle).unwrap_or_default();
            excluded.extend(without_video);
            Some(GrantPolicy {
                video_ssrc: stream.required_ssrc(member, MediaKind::Video),
                audio_ssrc: stream.required_ssrc(member, MediaKind::Audio),
                excluded,
                without_audio,
                tag: grant.tag,
                is_featured: featured == Some(&grant.holder),
                parameter_sets: member
                    .parameter_sets
                    .iter()
                    .flat_map(|sets| sets.units())
                    .cloned()
                    .collect(),
                max_kbps: member.max_kbps,
                ..GrantPolicy::new(grant.id, place, self.policy_at(place))
            })
        });
        let dscp = self.dscp();
        writer.publish(
            self.key,
            GroupPolicy {
                roster,
                dscp,
                is_urgent: self.urgency() != Urgency::Normal,
                max_kbps: self.settings.max_kbps,
                grants: grants.chain(outside.into_iter().flatten()).collect(),
                is_clear: self.settings.media == Media::Clear,
                continuous_ssrcs: MediaKind::ALL.map(|kind| self.continuous_ssrc(kind)),
            },
        );
    }
}

impl Changing<'_> {
    /// Acts on the call, and passes on what it then has to say.
    pub fn turn<T>(&mut self, act: impl FnOnce(&mut Turn<'_>, Definition<'_>) -> T) -> T {
        self.turn_telling(Telling::Decided, act)
    }

    pub fn turn_telling<T>(
        &mut self,
        telling: Telling<'_>,
        act: impl FnOnce(&mut Turn<'_>, Definition<'_>) -> T,
    ) -> T {
        let Group {
            settings,
            members,
            call,
            grants,
            key,
            ..
        } = &mut *self.group;
        let Surroundings {
            evidence,
            outbox,
            sources,
            totals,
            ..
        } = &mut *self.around;
        let definition = Definition { settings, members };
        let result = act(&mut call.turn(definition, self.now), definition);
        let is_silent = call.arbiter().authority == Authority::Mirror && telling != Telling::Copy;
        for output in call.take_outputs() {
            if let Output::Event(event) = &output
                && let (Detail::Ended { .. }, Some(member)) = (&event.detail, &event.member)
            {
                drop_grant(grants, sources, member);
            }
            match output {
                Output::Send(to, _) if is_silent && telling != Telling::Farewell(&to) => {}
                Output::Event(_) if is_silent => {}
                Output::Send(to, mut message) => {
                    message.fields.extend(declaration(call, &message));
                    let to = definition
                        .member(to.as_str())
                        .filter(|_| !outbox.is_muted)
                        .cloned();
                    let group = settings.id.clone();
                    outbox
                        .messages
                        .extend(to.map(|to| Outgoing { group, to, message }));
                }
                Output::Event(event) => {
                    if telling != Telling::Copy {
                        totals.count(&event.detail);
                    }
                    evidence.decision(*key, event.member.as_ref(), &event.detail, self.now);
                    outbox.report(
                        event.name(),
                        &settings.id,
                        event.member.as_ref(),
                        &event.detail,
                    );
                }
            }
        }
        result
    }

    pub fn is_mirror(&self) -> bool {
        self.group.call.arbiter().authority == Authority::Mirror
    }

    /// Has the workers forget a stream that has ended without an event.
    pub fn drop_grant(&mut self, member: &MemberId) {
        drop_grant(&mut self.group.grants, &mut self.around.sources, member);
    }

    /// A turn on behalf of one member.
    pub fn turn_of<T>(
        &mut self,
        id: &MemberId,
        act: impl FnOnce(&mut Turn<'_>, &Member) -> T,
    ) -> Result<T, Refusal> {
        let index = self.group.index_of(id)?;
        Ok(self.turn(|turn, group| act(turn, &group.members[index])))
    }

    /// Takes over `members`, as [`merged`] made them, and applies the `defined` ones' rights.
    pub fn define(
        &mut self,
        settings: Option<GroupSettings>,
        members: Vec<Member>,
        mut defined: Vec<Member>,
    ) {
        let (group, around) = (&mut *self.group, &mut *self.around);
        let id = group.settings.id.clone();
        // Standing requests that arrive together are served by priority.
        defined.sort_by_key(|member| Reverse(member.priority));
        if let Some(settings) = settings.filter(|settings| *settings != group.settings) {
            around.outbox.report("group_changed", &id, None, ());
            (group.settings, group.is_stale) = (settings, true);
        }
        let mut are_new_participants = Vec::new();
        for member in &defined {
            let old = group.member(&member.id).ok();
            are_new_participants.push(old.is_none_or(|old| old.control != member.control));
            if old != Some(member) {
                let name = old.map_or("member_added", |_| "member_changed");
                around.outbox.report(name, &id, Some(&member.id), ());
                old.inspect(|old| around.participants.remove(&id, old));
                around.participants.insert(&id, member);
                around.memberships.joined(&member.id);
                if let Some((old, map)) = old.zip(around.map.as_ref())
                    && map.serves(member)
                    && !map.serves(old)
                {
                    around
                        .sharing
                        .arrived
                        .insert((id.clone(), member.id.clone()));
                }
            }
        }
        if members != group.members {
            (group.members, group.roster) = (members, None);
        }
        let capacity = group.call.arbiter().rules().capacity;
        self.turn(|turn, _| {
            turn.apply_rules(capacity);
            for (member, is_new) in defined.iter().zip(are_new_participants) {
                turn.define(member, is_new);
            }
        });
    }

    pub fn remove_member(&mut self, id: &MemberId) -> Result<(), Refusal> {
        let index = self.group.index_of(id)?;
        // The home's word would come when the member's address is forgotten here.
        self.turn_telling(Telling::Farewell(id), |turn, group| {
            turn.leave(&group.members[index])
        });
        self.forget_parameters(id);
        let (group, around) = (&mut *self.group, &mut *self.around);
        let member = group.members.remove(index);
        group.roster = None;
        around.participants.remove(&group.settings.id, &member);
        around
            .outbox
            .report("member_removed", &group.settings.id, Some(id), ());
        Ok(())
    }

    /// One of a grant's streams has begun to flow, or has been silent for `quiet`.
    pub fn count_flow(&mut self, id: GrantId, quiet: Option<Duration>) {
        let Some(grant) = self.group.grants.iter_mut().find(|grant| grant.id == id) else {
            return;
        };
        grant.flows = quiet.map_or(grant.flows + 1, |_| grant.flows.saturating_sub(1));
        let quiet = quiet.filter(|_| grant.flows == 0);
        let quiet_ms = quiet.map(|quiet| quiet.as_millis().try_into().unwrap_or(u32::MAX));
        let holder = grant.holder.clone();
        self.feed(Input::Media(holder, quiet_ms));
    }
}

fn drop_grant(grants: &mut Vec<Grant>, sources: &mut SourceWatch, member: &MemberId) {
    let over = grants.extract_if(.., |grant| grant.holder == *member);
    over.for_each(|grant| sources.forget(grant.id));
}

/// The members that a group would have once `defined` are added or replaced, sorted.
pub(super) fn merged(present: &[Member], defined: &[Member]) -> Vec<Member> {
    let mut members = [defined, present].concat();
    // The sort is stable, so of two with one identifier the newly defined stays.
    members.sort_by(|a, b| a.id.cmp(&b.id));
    members.dedup_by(|a, b| a.id == b.id);
    members.shrink_to_fit();
    members
}

/// Refuses the first of `defined` that would receive at the address of another of `members`.
pub(super) fn check_clashes(members: &[Member], defined: &[Member]) -> Result<(), Refusal> {
    #[derive(PartialEq, Eq, Hash)]
    enum Claim<'a> {
        /// Sites may use the same private addresses.
        Address(Option<&'a crate::config::NodeName>, SocketAddr),
        Key(&'a ControlKey),
    }
    fn claims(member: &Member) -> impl Iterator<Item = Claim<'_>> {
        let addresses = member
            .destinations()
            .map(|(_, at)| Claim::Address(member.node.as_ref(), at));
        addresses.chain(member.control_key.as_deref().map(Claim::Key))
    }
    let mut sharing: HashMap<Claim, Vec<&Member>> = defined
        .iter()
        .flat_map(claims)
        .map(|claim| (claim, Vec::new()))
        .collect();
    for member in members {
        for claim in claims(member) {
            sharing
                .entry(claim)
                .and_modify(|others| others.push(member));
        }
    }
    for member in defined {
        let others = claims(member).flat_map(|claim| &sharing[&claim]);
        if let Some(fault) = member.clash(others.copied()) {
            return Err(Refusal::Clash(member.id.clone(), fault));
        }
    }
    Ok(())
}

/// Lets a receiver tell the stream of a member in an emergency from the others in that call.
fn declaration(call: &Call, message: &Message) -> Option<Field> {
    if message.kind != Kind::MediaTransmissionNotification {
        return None;
    }
    let transmitter: MemberId = message.transmitting_user()?.parse().ok()?;
    match call.declared().get(&transmitter)? {
        Urgency::Normal => None,
        Urgency::ImminentPeril => Some(Field::Declared(Indicator::IMMINENT_PERIL)),
        Urgency::Emergency => Some(Field::Declared(Indicator::EMERGENCY)),
    }
}

fn place(members: &[Member], id: &MemberId) -> Result<usize, usize> {
    members.binary_search_by(|member| member.id.cmp(id))
}

pub(super) fn member_policy(member: &Member) -> MemberPolicy {
    MemberPolicy {
        video: member.video,
        audio: member.audio.as_deref().copied(),
        source: member.source.as_deref().copied(),
        audio_source: member.audio_source.as_deref().copied(),
        via: member.via.as_deref().copied(),
        rtcp_mux: member.rtcp_mux,
        receives: member.role.receives(),
        is_continuous: member.switching == Switching::Continuous,
        location: Location::Here,
    }
}
