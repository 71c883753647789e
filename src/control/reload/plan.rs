//! The edits that take the running groups and users to those of a file.

use std::collections::HashSet;

use super::{Faults, Pace};
use crate::config::{self, Config, Fault, GroupId, MAX_FAULTS, MemberId, User};
use crate::control::{Edit, Group, Node, Origin, Refusal, Registry};

/// Valid for as long as no other edit is applied.
#[derive(Default)]
pub(super) struct Plan {
    /// Those that shrink come first, so that no limit is passed on the way.
    pub groups: Vec<GroupChange>,
    /// `None` removes a profile.
    pub profiles: Vec<(MemberId, Option<User>)>,
    pub needs_restart: Vec<String>,
    faults: Faults,
}

pub(super) struct GroupChange {
    pub edits: Vec<Edit>,
    /// By how many groups, and by how many members.
    growth: (isize, isize),
}

impl Plan {
    /// Takes the groups and users out of `config`.
    pub async fn make(
        node: &Node,
        origin: &Origin,
        config: &mut Config,
        pace: &mut Pace,
    ) -> Result<Self, Faults> {
        let mut plan = Self::default();
        let mut listed = HashSet::with_capacity(config.groups.len());
        for (group, &line) in config.groups.drain(..).zip(&config.lines.groups) {
            listed.insert(group.settings.id.clone());
            let faults = plan.put_group(&node.registry(), origin, group).err();
            plan.refuse(Some(line), faults.into_iter().flatten());
            pace.step().await;
        }
        let mut last = None;
        loop {
            last = plan.pass_group(&node.registry(), origin, last.as_ref(), &listed);
            if last.is_none() {
                break;
            }
            pace.step().await;
        }
        (plan.groups).sort_by_key(|change| (change.growth.0, change.growth.1.signum()));
        plan.check_totals(&node.registry());

        let mut listed = HashSet::with_capacity(config.users.len());
        for (user, &line) in config.users.drain(..).zip(&config.lines.users) {
            listed.insert(user.id.clone());
            let fault = plan.put_user(&node.registry(), user).err();
            plan.refuse(Some(line), fault);
            pace.step().await;
        }
        plan.remove_users(&node.registry(), origin, &listed);
        match plan.faults.is_empty() {
            true => Ok(plan),
            false => Err(plan.faults),
        }
    }

    fn refuse(&mut self, line: Option<usize>, faults: impl IntoIterator<Item = Fault>) {
        let faults = faults.into_iter().take(MAX_FAULTS - self.faults.len());
        self.faults.extend(faults.map(|fault| (line, fault)));
    }

    fn defer(&mut self, group: &GroupId, key: &str) {
        (self.needs_restart).push(format!("group.{:?}.{key}", group.as_str()));
    }

    fn put_group(
        &mut self,
        registry: &Registry,
        origin: &Origin,
        group: config::Group,
    ) -> Result<(), Vec<Fault>> {
        let config::Group {
            mut settings,
            mut members,
            direct,
        } = group;
        let id = settings.id.clone();
        let running = registry.group(&id).ok();
        if running.is_some_and(|group| group.origin != *origin) {
            return Err(vec![made_by_api("group", id.as_str())]);
        }
        let gateway = running.and_then(|group| group.gateway.as_ref());
        if gateway.map(|gateway| &gateway.config) != direct.as_ref() {
            self.defer(&id, "direct");
            if running.is_none() {
                // Without its gateway it would grant what the other nodes refuse.
                return Ok(());
            }
        }
        if let Some(Group { settings: old, .. }) = running.filter(|_| gateway.is_some()) {
            // The off-network device was built for these.
            if settings.max_transmitters != old.max_transmitters {
                settings.max_transmitters = old.max_transmitters;
                self.defer(&id, "max_transmitters");
            }
            if settings.max_duration_s != old.max_duration_s {
                settings.max_duration_s = old.max_duration_s;
                self.defer(&id, "max_duration_s");
            }
        }
        members.sort_unstable_by(|a, b| a.id.cmp(&b.id));
        if running.is_some_and(|group| group.settings == settings && group.members() == members) {
            return Ok(());
        }
        // The file was checked against its own addresses and cache, which may not be the running ones.
        (registry.check_members(&settings, &members, &members)).map_err(blame_member)?;
        let present = running.map_or(&[][..], Group::members);
        let ids = present.iter().map(|member| &member.id);
        let gone = ids.filter(|id| members.binary_search_by(|it| it.id.cmp(id)).is_err());
        // Removals come first: a new member may have the address of one that leaves.
        let removals = gone.map(|member| Edit::RemoveMember(id.clone(), member.clone()));
        let mut edits: Vec<_> = removals.collect();
        let added = members.len() as isize - present.len() as isize;
        edits.push(Edit::PutGroup(settings, members));
        let growth = (running.is_none().into(), added);
        self.groups.push(GroupChange { edits, growth });
        Ok(())
    }

    /// Removes the running group that follows `last` if the file has dropped it, and names it.
    fn pass_group(
        &mut self,
        registry: &Registry,
        origin: &Origin,
        last: Option<&GroupId>,
        listed: &HashSet<GroupId>,
    ) -> Option<GroupId> {
        let group = registry.groups_after(last.map(GroupId::as_str)).next()?;
        let id = &group.settings.id;
        if group.origin == *origin && !listed.contains(id) {
            match group.gateway {
                Some(_) => self.defer(id, "direct"),
                None => self.groups.push(GroupChange {
                    edits: vec![Edit::RemoveGroup(id.clone())],
                    growth: (-1, -(group.members().len() as isize)),
                }),
            }
        }
        Some(id.clone())
    }

    fn check_totals(&mut self, registry: &Registry) {
        let (mut groups, mut members) = (registry.totals().groups, registry.totals().members);
        for GroupChange { growth, .. } in &self.groups {
            groups = groups.saturating_add_signed(growth.0);
            members = members.saturating_add_signed(growth.1);
        }
        self.refuse(None, config::check_group_count(groups).err().map(with_api));
        self.refuse(
            None,
            config::check_member_count(0, members).err().map(with_api),
        );
    }

    fn put_user(&mut self, registry: &Registry, user: User) -> Result<(), Fault> {
        match (registry.users.get(&user.id)).and_then(|account| account.profile.as_ref()) {
            Some((_, Origin::Api)) => return Err(made_by_api("user", user.id.as_str())),
            Some((running, _)) if *running == user => {}
            _ => self.profiles.push((user.id.clone(), Some(user))),
        }
        Ok(())
    }

    fn remove_users(&mut self, registry: &Registry, origin: &Origin, listed: &HashSet<MemberId>) {
        let ids = self.profiles.iter().map(|(id, _)| id);
        let mut accounts = ids.filter(|id| registry.users.get(id).is_none()).count();
        for (id, account) in registry.users.after(None) {
            let is_of_file = (account.profile.as_ref()).is_some_and(|(_, of)| of == origin);
            let is_gone = is_of_file && !listed.contains(id);
            self.profiles.extend(is_gone.then(|| (id.clone(), None)));
            accounts += usize::from(!is_gone || account.token.is_some());
        }
        self.refuse(None, config::check_user_count(accounts).err().map(with_api));
    }
}

fn made_by_api(what: &str, id: &str) -> Fault {
    Fault::new(
        "id",
        format!("{what} {id:?} was made through the API"),
        "remove it through the API first, or choose another id",
    )
}

fn with_api(mut fault: Fault) -> Fault {
    fault.cause += ", counting those made through the API";
    fault
}

fn blame_member(refusal: Refusal) -> Vec<Fault> {
    let member = (refusal.culprit()).map(|id| format!("member {:?}, ", id.as_str()));
    let (member, mut faults) = (member.unwrap_or_default(), refusal.into_faults());
    for fault in &mut faults {
        fault.cause = format!("{member}on the relay as it runs: {}", fault.cause);
    }
    faults
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::{Listen, MAX_GROUPS, MAX_MEMBERS};
    use crate::policy::Writer;

    #[test]
    fn the_limits_hold_for_the_sum_of_all_changes() {
        let faults = |growths: &[(isize, isize)]| {
            let mut plan = Plan::default();
            for &growth in growths {
                let edits = Vec::new();
                plan.groups.push(GroupChange { edits, growth });
            }
            plan.check_totals(&Registry::new(Listen::default(), 0, Writer::new()));
            plan.faults.len()
        };
        let full = (MAX_GROUPS as isize, MAX_MEMBERS as isize);
        assert_eq!(faults(&[full, (1, 1), (-1, -1)]), 0);
        assert_eq!(faults(&[full, (0, 1)]), 1);
        assert_eq!(faults(&[full, (1, 1)]), 2);
    }
}
