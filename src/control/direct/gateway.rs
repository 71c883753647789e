//! Couples a group's call to its off-network device. The members take turns at the node's one
//! off-network transmission: the head of their line asks, and is granted once the device is.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant, SystemTime};

use serde_json::json;

use super::Outbound;
use crate::call::{Gate, Urgency};
use crate::config::{Direct, GroupId, GroupSettings, MemberId, Priority};
use crate::control::group::Changing;
use crate::control::{Group, Refusal, Registry};
use crate::direct::floor::{Ask, MAX_PEERS, Permission, Transmitter};
use crate::direct::{self, Device, Output};
use crate::policy::{GrantId, GrantPolicy, MemberPolicy, Source, Writer};
use crate::wire::mcv;

/// The most off-network streams that one group relays: the highest limit that a group can have.
const MAX_REMOTES: usize = 64;
/// A sender's address is of use only until its permission is known, moments later.
const ADDRESS_MEMORY: Duration = Duration::from_secs(10);

pub(in crate::control) struct Gateway {
    pub config: Box<Direct>,
    pub device: Device,
    /// Where each user's control messages last came from, and so where its media comes from.
    addresses: BTreeMap<MemberId, (IpAddr, Instant)>,
    remotes: Vec<Remote>,
    /// The number of the request that the device is asking for.
    asker: Option<u64>,
    /// As last published.
    urgency: Urgency,
}

/// An off-network transmitter whose stream the workers relay.
struct Remote {
    transmitter: Transmitter,
    address: IpAddr,
    grant: Option<GrantId>,
}

impl Gateway {
    fn new(config: Box<Direct>, settings: &GroupSettings, now: Instant) -> Self {
        let mut device = Device::new(
            &config,
            &settings.id,
            settings.max_transmitters,
            fastrand::u64(..),
            now,
        );
        device.set_clock(SystemTime::now(), now);
        let limit = Duration::from_secs(settings.max_duration_s.into());
        device.set_max_duration(Some(limit).filter(|limit| !limit.is_zero()));
        Self {
            config,
            device,
            addresses: BTreeMap::new(),
            remotes: Vec::new(),
            asker: None,
            urgency: Urgency::Normal,
        }
    }

    pub fn urgency(&self) -> Urgency {
        self.urgency
    }

    /// The multicast address as the workers see it: one more receiver, after the members.
    pub fn link(&self) -> MemberPolicy {
        MemberPolicy {
            audio: Some(self.config.audio()),
            rtcp_mux: Some(true),
            ..MemberPolicy::at(self.config.video())
        }
    }

    /// The highest rank among the off-network transmitters.
    pub fn top_rank(&self) -> Option<(Urgency, Priority)> {
        self.remotes.iter().map(Remote::rank).max()
    }

    /// The off-network transmitters whose streams the workers relay.
    pub fn relayed(&self) -> impl Iterator<Item = (&MemberId, GrantId)> {
        (self.remotes.iter()).filter_map(|remote| Some((&remote.transmitter.user, remote.grant?)))
    }

    /// The off-network streams, as the link's own: a stream never goes back to its transmitter.
    pub fn grants(
        &mut self,
        link: usize,
        is_featured: bool,
        writer: &mut Writer,
    ) -> Vec<GrantPolicy> {
        let top = self.top_rank().filter(|_| is_featured);
        let featured = self
            .remotes
            .iter()
            .position(|remote| Some(remote.rank()) == top);
        let (policy, multicast) = (self.link(), Some(self.config.multicast));
        let grants = self
            .remotes
            .iter_mut()
            .enumerate()
            .filter_map(|(index, remote)| {
                remote.grant = remote.grant.or_else(|| writer.new_grant());
                let source = Some(Source {
                    ip: remote.address,
                    port: None,
                });
                let transmitter = MemberPolicy {
                    source,
                    audio_source: source,
                    ..policy
                };
                let grant = GrantPolicy::new(remote.grant?, link, transmitter);
                Some(GrantPolicy {
                    multicast,
                    is_featured: featured == Some(index),
                    ..grant
                })
            });
        grants.collect()
    }

    fn hear(&mut self, message: &mcv::Message, from: IpAddr, now: Instant) {
        if let Some(user) = direct::sender(message).and_then(|user| user.parse::<MemberId>().ok()) {
            if self.addresses.len() == 2 * MAX_PEERS && !self.addresses.contains_key(&user) {
                // Invented names must neither fill the map nor keep a real transmitter out of it.
                let oldest = self.addresses.iter().min_by_key(|(_, (_, at))| *at);
                if let Some(oldest) = oldest.map(|(user, _)| user.clone()) {
                    self.addresses.remove(&oldest);
                }
            }
            self.addresses.insert(user, (from, now));
        }
        self.device.on_control(message, now);
    }

    /// Brings `remotes` up to date. Returns who has begun and who has ended, if anything changed.
    fn follow_transmitters(&mut self, now: Instant) -> Option<(Vec<Transmitter>, Vec<MemberId>)> {
        let old = std::mem::take(&mut self.remotes);
        let known = |user: &MemberId| old.iter().find(|remote| remote.transmitter.user == *user);
        let remotes = self
            .device
            .transmitters()
            .into_iter()
            .filter_map(|transmitter| {
                let heard = self
                    .addresses
                    .get(&transmitter.user)
                    .filter(|(_, at)| now < *at + ADDRESS_MEMORY);
                let known = known(&transmitter.user);
                let address = heard
                    .map(|(address, _)| *address)
                    .or(known.map(|known| known.address))?;
                Some(Remote {
                    transmitter,
                    address,
                    grant: known.and_then(|known| known.grant),
                })
            });
        let mut remotes: Vec<_> = remotes.collect();
        // The longest running first, as among the members.
        remotes.sort_by_key(|new| {
            old.iter()
                .position(|old| old.transmitter.user == new.transmitter.user)
                .unwrap_or(usize::MAX)
        });
        // Cutting after the sort keeps invented names from displacing a running stream.
        remotes.truncate(MAX_REMOTES);
        let key = |remote: &Remote| (remote.transmitter.clone(), remote.address);
        let is_same = remotes.iter().map(key).eq(old.iter().map(key));
        let users = || remotes.iter().map(|remote| &remote.transmitter);
        let begun = users()
            .filter(|new| known(&new.user).is_none())
            .cloned()
            .collect();
        let ended = old.iter().map(|old| old.transmitter.user.clone());
        let ended = ended
            .filter(|user| users().all(|new| new.user != *user))
            .collect();
        self.remotes = remotes;
        (!is_same).then_some((begun, ended))
    }
}

impl Remote {
    fn rank(&self) -> (Urgency, Priority) {
        (self.transmitter.urgency, self.transmitter.priority)
    }
}

impl Group {
    /// What the member who transmits, or is next, asks of the off-network group, with the
    /// request's number.
    fn ask(&self) -> Option<(u64, Ask)> {
        let request = self.call.arbiter().foremost()?;
        let member = self.member(&request.member).ok()?;
        let ask = Ask {
            urgency: request.urgency(),
            priority: request.priority(),
            may_override: member.may_preempt,
            anyway: request.anyway,
            waits: member.granted || self.settings.queueing && member.queueing,
        };
        Some((request.arrival, ask))
    }
}

impl Changing<'_> {
    /// Lets the call and the device each learn what the other has decided.
    pub(in crate::control) fn advance_gateway(&mut self) {
        let now = self.now;
        let Some(mut gateway) = self.group.gateway.take() else {
            return;
        };
        if gateway.device.deadline().is_some_and(|at| at <= now) {
            gateway.device.on_timeout(now);
        }
        let is_flowing = self
            .group
            .call
            .streams()
            .iter()
            .any(|stream| stream.is_flowing());
        if is_flowing || !gateway.remotes.is_empty() {
            gateway.device.on_media(now);
        }
        // Each round that changes the ask takes a request away or moves one into the queue.
        loop {
            let ask = self.group.ask();
            let asker = ask.map(|(arrival, _)| arrival);
            if std::mem::replace(&mut gateway.asker, asker) != asker {
                // Releasing in between gives other nodes their turn, and each member its own time.
                gateway.device.want(None, now);
            }
            gateway.device.want(ask.map(|(_, ask)| ask), now);
            self.turn(|turn, _| match gateway.device.permission() {
                Permission::Granted => turn.set_gate(asker.map_or(Gate::Deciding, Gate::Open)),
                Permission::None | Permission::Pending => turn.set_gate(Gate::Deciding),
                Permission::Refused => {
                    turn.set_gate(Gate::Refused);
                    // The next request may have the right to override, so it must get to ask.
                    turn.set_gate(Gate::Deciding);
                }
            });
            if self.group.ask() == ask {
                break;
            }
        }
        self.pass_on(&mut gateway);
        self.group.gateway = Some(gateway);
    }

    fn pass_on(&mut self, gateway: &mut Gateway) {
        let id = self.group.settings.id.clone();
        let urgency = gateway.device.urgency();
        if std::mem::replace(&mut gateway.urgency, urgency) != urgency {
            self.group.mark_stale();
        }
        let dscp = urgency
            .max(self.group.call.urgency())
            .dscp(&self.group.settings);
        let outbox = &mut self.around.outbox;
        for output in gateway.device.take_outputs() {
            match output {
                Output::Monp(message) => {
                    outbox
                        .direct
                        .push((id.clone(), dscp, Outbound::Monp(message)))
                }
                Output::Control(message) => {
                    outbox
                        .direct
                        .push((id.clone(), dscp, Outbound::Control(message)))
                }
                Output::Event(event) => outbox.report(event.name(), &id, event.user(), &event),
            }
        }
        let Some((begun, ended)) = gateway.follow_transmitters(self.now) else {
            return;
        };
        self.group.mark_stale();
        for user in ended {
            self.around.outbox.report(
                "direct_transmitter_removed",
                &id,
                Some(&user),
                json!({ "user": user }),
            );
            self.turn(|turn, _| turn.announce_outsider(&user, false));
        }
        for transmitter in begun {
            self.around.outbox.report(
                "direct_transmitter_added",
                &id,
                Some(&transmitter.user),
                &transmitter,
            );
            self.turn(|turn, _| turn.announce_outsider(&transmitter.user, true));
        }
    }
}

impl Registry {
    /// Makes a group an off-network group. Use it between `hold` and `open`.
    pub fn join_direct(&mut self, id: &GroupId, config: Box<Direct>, now: Instant) {
        let _ = self.change(id, now, |changing| {
            changing.turn(|turn, _| turn.set_gate(Gate::Deciding));
            let gateway = Gateway::new(config, &changing.group.settings, now);
            changing.group.set_gateway(gateway);
            Ok(())
        });
    }

    pub fn direct(&self, id: &GroupId) -> Option<&Device> {
        self.group(id).ok()?.device()
    }

    /// Acts on a group's device. `None` if it is no off-network group.
    pub fn with_device<T>(
        &mut self,
        id: &GroupId,
        now: Instant,
        act: impl FnOnce(&mut Device) -> T,
    ) -> Result<Option<T>, Refusal> {
        self.with_gateway(id, now, |gateway| act(&mut gateway.device))
    }

    pub(super) fn hear_direct(
        &mut self,
        id: &GroupId,
        message: &mcv::Message,
        from: IpAddr,
        now: Instant,
    ) {
        let _ = self.with_gateway(id, now, |gateway| gateway.hear(message, from, now));
    }

    fn with_gateway<T>(
        &mut self,
        id: &GroupId,
        now: Instant,
        act: impl FnOnce(&mut Gateway) -> T,
    ) -> Result<Option<T>, Refusal> {
        self.change(id, now, |changing| {
            Ok(changing.group.gateway.as_deref_mut().map(act))
        })
    }
}
