//! Puts in force what the rows say, and touches nothing that is already so.
//!
//! The node that wrote a row has checked it. Checking it again here could leave this node with
//! other members than the rest, so it is only asked whether the config file has the name.

use std::time::Instant;

use serde_json::json;
use tracing::warn;

use super::rows::{Part, Reader, Seat, Seats, Subject, UserRow};
use super::seal::Unreadable;
use crate::config::{GroupId, GroupSettings, MemberId};
use crate::control::set_aside::SetAside;
use crate::control::users::Account;
use crate::control::{Edit, Node, Origin, Refusal, Registry};

/// How much of a subject may have changed.
pub(super) enum Scope {
    Whole,
    Members(Vec<MemberId>),
}

impl Scope {
    pub fn of<'a>(changed: impl Iterator<Item = &'a String>) -> Self {
        let mut members = Vec::new();
        for (_, part) in changed.filter_map(|key| Subject::of(key)) {
            match part {
                Part::Whole => return Self::Whole,
                Part::Member(id) => members.push(id),
                Part::Scaffold => {}
            }
        }
        Self::Members(members)
    }
}

impl Node {
    pub(super) fn enact(&self, rows: Reader<'_>, subject: &Subject, scope: Scope, now: Instant) {
        match subject {
            Subject::Group(id) => {
                let mut set_aside = self.durable().set_aside();
                (self.registry()).share_group(rows, &mut set_aside, id, scope, now);
            }
            Subject::User(id) => {
                let (old, new) = self.registry().share_user(rows, id);
                self.report_account(id, &old, &new);
            }
        }
    }

    /// After a reload, gives the shared definitions the names that the file has let go of.
    pub(in crate::control) fn reconsider_shared(&self, users: Vec<MemberId>) {
        let Some(cluster) = self.cluster() else {
            return;
        };
        let groups: Vec<_> = self.durable().set_aside().whole_groups().collect();
        let groups = groups.into_iter().map(Subject::Group);
        cluster.catalogue.read(|rows| {
            for subject in groups.chain(users.into_iter().map(Subject::User)) {
                self.enact(rows, &subject, Scope::Whole, Instant::now());
            }
        });
    }
}

impl Registry {
    /// Returns the account before and after.
    pub(super) fn share_user(&mut self, rows: Reader<'_>, id: &MemberId) -> (Account, Account) {
        let old = self.users.get(id).cloned().unwrap_or_default();
        let row = rows.user(id).unwrap_or_else(|cause| {
            // Its token may have been withdrawn.
            warn!("the shared user {:?} is not in force: {cause}", id.as_str());
            UserRow::default()
        });
        let configured = old.profile.clone().filter(|it| it.1 != Origin::Api);
        let mut new = Account {
            profile: configured.or(row.profile.map(|profile| (profile, Origin::Api))),
            active_aliases: Vec::new(),
            token: row.token,
        };
        new.keep_listed(row.active_aliases);
        self.users.replace(id.clone(), new.clone());
        (old, new)
    }

    pub(super) fn share_group(
        &mut self,
        rows: Reader<'_>,
        set_aside: &mut SetAside,
        id: &GroupId,
        scope: Scope,
        now: Instant,
    ) {
        if matches!(&scope, Scope::Members(members) if members.is_empty()) {
            return;
        }
        let present = self.group(id).ok();
        if let Some(group) = present.filter(|group| group.origin != Origin::Api) {
            let hidden = Refusal::DefinedElsewhere(id.clone(), group.origin.clone());
            return match rows.settings(id) {
                Ok(None) => set_aside.forget(id),
                _ => set_aside.note(id, None, &hidden.into_faults()[0].cause),
            };
        }
        let wanted = match (scope, present) {
            (Scope::Members(members), Some(group)) if !set_aside.has_whole(id) => {
                let seats = members
                    .into_iter()
                    .map(|it| (it.clone(), rows.seat(id, &it)));
                Ok(Some((group.settings.clone(), seats.collect())))
            }
            _ => self.whole_group(rows, id).inspect(|_| set_aside.forget(id)),
        };
        match wanted {
            Ok(Some((settings, seats))) => self.seat(set_aside, settings, seats, now),
            Ok(None) => self.impose(Edit::RemoveGroup(id.clone()), now),
            Err(cause) => set_aside.note(id, None, &cause.to_string()),
        }
    }

    /// Its seats include those of the members that have left.
    fn whole_group(
        &self,
        rows: Reader<'_>,
        id: &GroupId,
    ) -> Result<Option<(GroupSettings, Seats)>, Unreadable> {
        let Some(row) = rows.settings(id)? else {
            return Ok(None);
        };
        let mut seats = rows.seats(&row)?;
        for member in self.group(id).into_iter().flat_map(|group| group.members()) {
            seats.entry(member.id.clone()).or_insert(Ok(None));
        }
        Ok(Some((row.settings, seats)))
    }

    fn seat(&mut self, aside: &mut SetAside, settings: GroupSettings, seats: Seats, now: Instant) {
        let id = settings.id.clone();
        let (mut gone, mut defined, mut choices) = (Vec::new(), Vec::new(), Vec::new());
        for (name, seat) in seats {
            let present = self.group(&id).and_then(|group| group.member(&name)).ok();
            match seat {
                Err(cause) => {
                    aside.note(&id, Some(&name), &cause.to_string());
                    continue;
                }
                Ok(None) => {
                    gone.extend(present.map(|_| name.clone()));
                    choices.push((name.clone(), None, None));
                }
                Ok(Some(Seat { member, affiliated })) => {
                    let to = affiliated.unwrap_or(member.affiliated);
                    let has_chosen = present.is_some_and(|old| {
                        old.affiliated == member.affiliated && self.is_affiliated(&id, old) != to
                    });
                    choices.push((name.clone(), affiliated, has_chosen.then_some(to)));
                    defined.extend((present != Some(&member)).then_some(member));
                }
            }
            aside.forget_member(&id, &name);
        }
        // First, since a new member may have the address of one that leaves.
        if !gone.is_empty() {
            let _ = self.change(&id, now, |group| {
                (gone.iter()).try_for_each(|member| group.remove_member(member))
            });
        }
        self.log_misfits(&settings, &defined);
        if !defined.is_empty() || !self.group(&id).is_ok_and(|it| it.settings == settings) {
            self.impose(Edit::PutGroup(settings, defined), now);
        }
        for (member, choice, news) in choices {
            self.users.affiliations.set(&id, &member, choice);
            if let Some(affiliated) = news {
                let data = json!({ "affiliated": affiliated });
                (self.around.outbox).report("affiliation", &id, Some(&member), data);
            }
        }
    }
}
