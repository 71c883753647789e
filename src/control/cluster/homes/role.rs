//! A node's role in each shared group, and what it tells the others after each change. No I/O.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Instant;

use tokio::sync::oneshot;

use super::follow::Early;
use super::input::Waiting;
use super::message::{Control, Decision, Input, Item, Occasion, SharedEvent, shared_event};
use super::outlook::{Outlook, Reach, Summary};
use crate::call::Authority;
use crate::cluster::Map;
use crate::config::{GroupId, MemberId, NodeName};
use crate::control::group::Changing;
use crate::control::outbox::Outgoing;
use crate::control::{Actor, Group, Origin, Registry};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::control) enum Role {
    Follower,
    /// It holds the post, and has yet to read the call from etcd.
    Claiming,
    /// It has sent its call to this home, and follows from the decision that takes it in.
    Merging(NodeName),
    Home {
        /// Its last commit has failed.
        has_failed: bool,
        /// The followers have been told that etcd may lack some of the call.
        has_warned: bool,
    },
    /// It reaches no home.
    Alone,
}

impl Role {
    pub fn is_home(&self) -> bool {
        matches!(self, Self::Home { .. })
    }

    pub fn decides(&self) -> bool {
        self.is_home() || *self == Self::Alone
    }
}

/// What the shared groups' changes reach besides the groups.
#[derive(Default)]
pub(in crate::control) struct Sharing {
    /// `None` until the cluster's tasks run.
    pub(super) outlook: Option<Outlook>,
    /// What the roles were last brought into line with.
    pub(super) summary: Summary,
    /// Each for one node, or for all.
    pub(super) out: Vec<(Option<NodeName>, GroupId, Item)>,
    /// Why the change under way has to be told even if it changes nothing.
    pub(super) occasion: Occasion,
    /// The groups whose call is to be read from etcd, and those whose call is to be written there.
    pub(super) claims: BTreeSet<GroupId>,
    pub(super) uncommitted: BTreeSet<GroupId>,
    /// The first that the last commit left behind. The next begins there, so that none starves.
    pub(super) passed_over: Option<GroupId>,
    pub(super) waiting: VecDeque<Waiting>,
    pub(super) early: BTreeMap<GroupId, Early>,
    /// Those who wait for another node's answer, by ticket.
    pub(super) askers: BTreeMap<u64, oneshot::Sender<Option<bool>>>,
    /// The map as it was when `arrived` was last added to.
    pub(super) map: Option<Map>,
    /// Members that another node has served until now, and that have yet to be greeted.
    pub arrived: BTreeSet<(GroupId, MemberId)>,
}

/// How much the outbox held when a change began.
#[derive(Clone, Copy)]
pub(in crate::control) struct Marks {
    reports: usize,
    messages: usize,
}

impl Changing<'_> {
    /// Takes the role that the outlook gives at this instant. It comes before each change.
    pub(in crate::control) fn align(&mut self) -> Marks {
        let outbox = &self.around.outbox;
        let marks = Marks {
            reports: outbox.reports.len(),
            messages: outbox.messages.len(),
        };
        if self.group.role.is_none()
            && self.group.origin == Origin::Api
            && self.around.map.is_some()
        {
            self.group.call.share();
            self.group.role = Some(Role::Follower);
        }
        if let Some(role) = self.next_role() {
            Actor::Cluster.does(|| self.take_role(role));
        }
        marks
    }

    fn next_role(&mut self) -> Option<Role> {
        let (group, sharing) = (&mut *self.group, &mut self.around.sharing);
        let (role, post) = (group.role.as_ref()?, group.settings.home.as_ref()?);
        let outlook = sharing.outlook.as_ref()?;
        let is_held = group.call.tenure().is_some_and(|it| it.post == *post);
        if role.is_home() && !is_held {
            // Should the group come back to this post, another home has decided in between.
            group.call.set_tenure(None, 0);
        }
        Some(match (outlook.reach(post, self.now), role) {
            (Reach::Own(_), _)
                if is_held && group.call.tenure() == outlook.tenure(post).as_ref() =>
            {
                match role {
                    Role::Home { .. } => role.clone(),
                    _ => Role::Home {
                        has_failed: false,
                        has_warned: false,
                    },
                }
            }
            (Reach::Own(_), _) => {
                sharing.claims.insert(group.settings.id.clone());
                let is_cut_off = !outlook.is_etcd_reachable && !outlook.is_sure(self.now);
                match is_cut_off || *role == Role::Alone {
                    true => Role::Alone,
                    false => Role::Claiming,
                }
            }
            // It follows again from the home's first decision.
            (Reach::Lost, _) | (_, Role::Alone) => Role::Alone,
            (Reach::Linked(home), Role::Merging(to)) if home == *to => role.clone(),
            (Reach::Linked(_) | Reach::Changing, _) => Role::Follower,
        })
    }

    pub(super) fn take_role(&mut self, role: Role) {
        let before = self.group.role.replace(role.clone());
        let is_new =
            before.is_none_or(|it| std::mem::discriminant(&it) != std::mem::discriminant(&role));
        if !role.decides() {
            self.group.adapting = None;
            self.turn(|turn, _| turn.set_authority(Authority::Mirror));
            return;
        }
        let id = &self.group.settings.id;
        if is_new {
            self.around.outbox.unsaved.insert(id.clone());
            self.around.sharing.early.remove(id);
            if role == Role::Alone {
                self.group.call.set_tenure(None, 0);
            } else {
                self.around.sharing.occasion = Occasion::Opening;
            }
        }
        let holds = self.holds();
        let (is_sure, is_alone) = (self.is_sure(), role == Role::Alone);
        let authority = match holds && !is_sure {
            true => Authority::Hold,
            false => Authority::Full,
        };
        let counts_all = holds || self.is_leased() && !is_alone;
        let uncounted = match counts_all {
            true => Vec::new(),
            false => self.uncounted(is_alone),
        };
        // A grant that was left out may have ended on the other side long ago. Brought back before
        // the merge, it would displace one that should survive.
        let is_healing = self.outlook().is_some_and(|it| it.is_healing(self.now));
        let kept_out = match is_healing && !counts_all {
            true => self.group.call.members_left_out(),
            false => BTreeSet::new(),
        };
        self.turn(|turn, _| {
            if is_new && !uncounted.is_empty() {
                // Nobody is to be granted who is about to be left out.
                turn.set_authority(Authority::Hold);
            } else {
                turn.set_authority(authority);
            }
            turn.confine(|member, is_granted| {
                !kept_out.contains(&member.id)
                    && !uncounted.iter().any(|(post, even_granted)| {
                        member.node.as_ref() == Some(post) && (*even_granted || !is_granted)
                    })
            });
            turn.set_authority(authority);
            if is_new && !is_alone {
                turn.greet_all();
            }
        });
        self.report_flows();
    }

    /// The posts whose members get no grant here, and whether the grants that they have are void
    /// too, since their media cannot arrive.
    fn uncounted(&self, is_alone: bool) -> Vec<(NodeName, bool)> {
        let Some((map, outlook)) = self.around.map.as_ref().zip(self.outlook()) else {
            return Vec::new();
        };
        // A node that returns learns of its stand-in before it is linked, and must not drop its own.
        let others = map.sites.keys().filter(|it| **it != map.own);
        let foreign = others.filter(|it| *map.server(it) != map.own);
        let posts = foreign.map(|it| (it.clone(), outlook.has_lost(map.server(it), self.now)));
        posts.filter(|(_, is_lost)| is_alone || *is_lost).collect()
    }

    pub(super) fn outlook(&self) -> Option<&Outlook> {
        self.around.sharing.outlook.as_ref()
    }

    pub(super) fn is_leased(&self) -> bool {
        self.outlook().is_some_and(|it| it.is_sure(self.now))
    }

    /// Whether it is the home, and what it decides can be expected to reach etcd.
    pub(super) fn is_sure(&self) -> bool {
        let role = &self.group.role;
        matches!(role, Some(Role::Home { has_failed, .. }) if !has_failed) && self.is_leased()
    }

    /// Passes on what a change has led to.
    pub(in crate::control) fn share(&mut self, marks: Marks) {
        let Some(is_home) = self.group.role.as_ref().map(Role::is_home) else {
            return;
        };
        let (id, is_sure) = (self.group.settings.id.clone(), self.is_sure());
        let occasion = std::mem::take(&mut self.around.sharing.occasion);
        let ended = self.group.call.step();
        let (around, call) = (&mut *self.around, &self.group.call);
        let mut must_tell = ended.is_some() || occasion != Occasion::Step;
        if let Some(Role::Home { has_warned, .. }) = &mut self.group.role {
            let warns = !is_sure && call.has_departed();
            // The warning stands until a commit has caught up.
            let warns = warns || *has_warned && call.has_departed();
            must_tell |= std::mem::replace(has_warned, warns) != warns;
            if call.has_departed() {
                around.sharing.uncommitted.insert(id.clone());
            }
            let reports = around.outbox.reports[marks.reports..].iter();
            let events = reports.filter_map(|report| {
                Some(SharedEvent {
                    name: shared_event(report.name)?.into(),
                    member: report.member.clone(),
                    data: report.data.clone(),
                })
            });
            let events: Vec<_> = events.collect();
            if must_tell || !events.is_empty() {
                let decision = self.group.decision(occasion, events, self.now);
                (around.sharing.out).extend(decision.map(|it| (None, id.clone(), it)));
            }
        }
        if let Some(ended) = ended.filter(|ended| !is_sure && !ended.is_empty()) {
            let item = Item::Input(Input::Ended(ended));
            around.sharing.out.push((None, id.clone(), item));
        }
        let Some(map) = &around.map else { return };
        let messages = &mut around.outbox.messages;
        let foreign = messages.extract_if(marks.messages.., |it| !map.serves(&it.to));
        let mut parcels: BTreeMap<_, Vec<(Control, Vec<_>)>> = BTreeMap::new();
        for Outgoing { to, message, .. } in foreign.filter(|_| is_home) {
            let parcels = parcels.entry(map.server_of(&to).clone()).or_default();
            match parcels.last_mut().filter(|(last, _)| last.0 == message) {
                Some((_, members)) => members.push(to.id),
                None => parcels.push((Control(message), vec![to.id])),
            }
        }
        for (node, parcels) in parcels {
            let item = |(message, to)| (Some(node.clone()), id.clone(), Item::Deliver(message, to));
            around.sharing.out.extend(parcels.into_iter().map(item));
        }
    }
}

impl Group {
    /// `None` unless this node is its home.
    fn decision(&self, occasion: Occasion, events: Vec<SharedEvent>, now: Instant) -> Option<Item> {
        let Some(Role::Home { has_warned, .. }) = self.role else {
            return None;
        };
        let mut record = self.call.record(now)?;
        record.base.take_if(|_| !has_warned);
        Some(Item::Decision(Box::new(Decision {
            record,
            occasion,
            events,
        })))
    }
}

impl Registry {
    /// Lets every shared group take the role that the outlook now gives it.
    pub(super) fn realign(&mut self, now: Instant) {
        let shared = self
            .groups_after(None)
            .filter(|it| it.origin == Origin::Api);
        for id in shared.map(|it| it.settings.id.clone()).collect::<Vec<_>>() {
            let _ = self.change(&id, now, |changing| {
                changing.report_flows();
                Ok(())
            });
        }
    }

    /// Tells a node that has just been linked all the calls that are decided here.
    pub(super) fn open_to(&mut self, peer: &NodeName, now: Instant) {
        let decisions = self.groups_after(None).filter_map(|group| {
            let decision = group.decision(Occasion::Opening, Vec::new(), now)?;
            Some((Some(peer.clone()), group.settings.id.clone(), decision))
        });
        let decisions: Vec<_> = decisions.collect();
        self.around.sharing.out.extend(decisions);
    }
}
