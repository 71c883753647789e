//! An edit through the API: catch up, check, write unless the subject has changed, else again.

use std::collections::{BTreeMap, HashSet};
use std::hash::BuildHasher;
use std::time::Duration;

use foldhash::fast::FixedState;
use tokio::time::{Instant, timeout, timeout_at};

use super::rows::{HEAD, Reader, Seat, Stamp, Subject, group_key};
use super::seal::Unreadable;
use super::write::{Seating, Write};
use super::{Catalogue, LANES};
use crate::cluster::etcd;
use crate::config::{Fault, GroupId, MemberId, NodeName};
use crate::control::cluster::Cluster;
use crate::control::users::UserEdit;
use crate::control::{Actor, Defined, Edit, Node, Origin, Refusal, Registry};

/// The longest that an edit waits for others of its subject.
const PATIENCE: Duration = Duration::from_secs(30);
/// For etcd's answer while it is known to be away.
const LAST_CHANCE: Duration = Duration::from_millis(500);
/// For the watch to bring what etcd is known to have.
const WATCH_WAIT: Duration = Duration::from_secs(10);
/// After this many conflicts a node claims the group, or one nearer to etcd could win for ever.
const CONFLICTS_BEFORE_CLAIM: u32 = 3;
/// How long a claim is honoured.
const CLAIM_WAIT: Duration = Duration::from_secs(2);
/// The longest that an answer waits for the local copy to reach the disk.
const COPY_WAIT: Duration = Duration::from_millis(250);

/// The outcome of an edit, and what to write for it unless it changes nothing.
type Plan<T> = Result<(T, Option<Write>), Refusal>;

impl Node {
    /// `taker` is the node that took the request.
    pub(in crate::control) async fn share_definition(
        &self,
        cluster: &Cluster,
        edit: Edit,
        taker: &NodeName,
    ) -> Result<Defined, Refusal> {
        let subject = Subject::Group(edit.group().clone());
        let plan = |rows: Reader<'_>| {
            let mut edit = edit.clone();
            (self.registry()).place(&mut edit, taker, cluster.is_secret_private)?;
            self.plan_definition(rows, edit, &cluster.settings.node)
        };
        let defined = cluster.share(subject, plan).await?;
        if let Edit::PutGroup(settings, _) = &edit {
            // The reply counts the transmitters, which a home that is new has yet to decide.
            self.catch_up(&settings.id).await;
        }
        self.saved().await;
        Ok(defined)
    }

    fn plan_definition(&self, rows: Reader<'_>, edit: Edit, by: &NodeName) -> Plan<Defined> {
        let (id, registry) = (edit.group().clone(), self.registry());
        let set_aside = self.durable().set_aside();
        let is_removal = matches!(edit, Edit::RemoveGroup(_));
        if set_aside.has_whole(&id) && !is_removal {
            // Unless the config file hides the group, this fails with the cause.
            rows.settings(&id)?
                .map(|row| rows.seats(&row))
                .transpose()?;
        }
        // What cannot be read here can still be removed.
        let (edit, outcome) = match registry.check(&Origin::Api, edit.clone()) {
            Ok(checked) => (checked.edit, checked.outcome),
            Err(Refusal::NoMember(_, member)) if set_aside.has(&id, &member) => {
                (edit, Defined::Removed)
            }
            Err(Refusal::NoGroup(_)) if is_removal && set_aside.has_whole(&id) => {
                (edit, Defined::Removed)
            }
            Err(refusal) => return Err(refusal),
        };
        let outdated = registry.outdated_affiliations(&edit).into_iter();
        let outdated: HashSet<_> = outdated.map(|(_, member)| member).collect();
        let present = registry.group(&id);
        let (settings, members) = match edit {
            Edit::RemoveGroup(_) => return Ok((outcome, Some(rows.remove_group(&id)))),
            Edit::PutGroup(settings, members) => {
                let members = members.into_iter().map(|it| (it.id.clone(), Some(it)));
                (settings, members.collect())
            }
            Edit::PutMember(_, it) => (present?.settings.clone(), vec![(it.id.clone(), Some(it))]),
            Edit::RemoveMember(_, member) => (present?.settings.clone(), vec![(member, None)]),
        };
        let mut changes = BTreeMap::new();
        for (name, member) in members {
            let old = registry.seat_of(&id, &name).ok();
            let is_outdated = outdated.contains(&name);
            let affiliated = (old.as_ref()).and_then(|old| old.affiliated.filter(|_| !is_outdated));
            let seat = member.map(|member| Seat { member, affiliated });
            if seat != old || set_aside.has(&id, &name) {
                let was_member = old.is_some();
                changes.insert(name, Seating { seat, was_member });
            }
        }
        Ok((outcome, rows.put_group(&settings, changes, by)?))
    }

    pub(in crate::control) async fn share_affiliation(
        &self,
        cluster: &Cluster,
        (group, id): (GroupId, MemberId),
        affiliated: bool,
    ) -> Result<(), Refusal> {
        let plan = |rows: Reader<'_>| {
            let registry = self.registry();
            let mut seat = registry.seat_of(&group, &id)?;
            let choice = (seat.member.affiliated != affiliated).then_some(affiliated);
            if std::mem::replace(&mut seat.affiliated, choice) == choice {
                return Ok(((), None));
            }
            // It must not replace a definition that is newer than the one in force here.
            rows.seat(&group, &id)?;
            let (seat, was_member) = (Some(seat), true);
            let change = [(id.clone(), Seating { seat, was_member })].into();
            let settings = &registry.owned(&Origin::Api, &group)?.settings;
            Ok((
                (),
                rows.put_group(settings, change, &cluster.settings.node)?,
            ))
        };
        cluster.share(Subject::Group(group.clone()), plan).await
    }

    pub(in crate::control) async fn share_account(
        &self,
        cluster: &Cluster,
        id: MemberId,
        edit: UserEdit,
    ) -> Result<Defined, Refusal> {
        let plan = |rows: Reader<'_>| {
            let present = match rows.user(&id) {
                Err(_) if matches!(edit, UserEdit::Remove) => {
                    let removal = rows.set_user(&id, &Default::default());
                    return Ok((Defined::Removed, Some(removal)));
                }
                other => other?,
            };
            let (old, new) = self.registry().edited(&id, edit.clone())?;
            // What this node's config file hides of the row stays as it is for the others.
            let mut row = present.clone();
            row.token = new.token;
            if old.profile != new.profile {
                row.profile = new.profile.clone().map(|(profile, _)| profile);
                row.active_aliases.clear();
            }
            row.active_aliases
                .retain(|it| !old.active_aliases.contains(it));
            row.active_aliases
                .extend(new.active_aliases.iter().cloned());
            row.active_aliases.sort();
            let write = (row != present).then(|| rows.set_user(&id, &row));
            Ok((old.outcome(&new), write))
        };
        cluster.share(Subject::User(id.clone()), plan).await
    }
}

impl Registry {
    fn seat_of(&self, group: &GroupId, id: &MemberId) -> Result<Seat, Refusal> {
        Ok(Seat {
            member: self.group(group)?.member(id)?.clone(),
            affiliated: self.users.affiliations.get(group, id),
        })
    }
}

impl Cluster {
    /// Returns once what `plan` asks for is in etcd and in force here.
    async fn share<T>(
        &self,
        subject: Subject,
        plan: impl Fn(Reader<'_>) -> Plan<T>,
    ) -> Result<T, Refusal> {
        let (catalogue, deadline) = (&self.catalogue, Instant::now() + PATIENCE);
        // A read first: unlike a write, one that is lost on its way can have no late effect.
        self.catch_up().await.map_err(not_made)?;
        let lane = FixedState::default().hash_one(&subject) as usize % LANES;
        let lane = timeout_at(deadline, catalogue.lanes[lane].lock()).await;
        let lane = lane.map_err(|_| busy())?;
        if !self.membership.is_etcd_reachable() {
            self.catch_up().await.map_err(not_made)?;
        }
        let mut conflicts = 0;
        let outcome = loop {
            if let Subject::Group(id) = &subject {
                let turn = self.wait_for_turn(id, conflicts >= CONFLICTS_BEFORE_CLAIM);
                timeout_at(deadline, turn).await.map_err(|_| busy())??;
            }
            let (outcome, write) = catalogue.read(&plan)?;
            let Some(write) = write else { break outcome };
            if self.commit(&write).await? {
                break outcome;
            }
            conflicts += 1;
            if Instant::now() >= deadline {
                return Err(busy());
            }
        };
        drop(lane);
        let (revision, mut copied) = (catalogue.applied(), catalogue.copied.subscribe());
        let _ = timeout(COPY_WAIT, copied.wait_for(|copied| *copied >= revision)).await;
        Ok(outcome)
    }

    /// Whether the write was made. Either way, this node has caught up with its outcome.
    async fn commit(&self, write: &Write) -> Result<bool, Refusal> {
        let catalogue = &self.catalogue;
        let _author = Author::of(catalogue, write);
        match write.commit(&self.etcd).await {
            Ok(Some(revision)) => self.reach(revision).await.map(|()| true).map_err(in_doubt),
            Ok(None) => self.catch_up().await.map(|()| false).map_err(not_made),
            Err(etcd::Error::InDoubt(_)) => {
                self.catch_up().await.map_err(in_doubt)?;
                let state = catalogue.state();
                Ok(state.rows.get(&write.guard).map(|row| &row.value) == write.mark.as_ref())
            }
            Err(error) => Err(not_made(error.to_string())),
        }
    }

    /// Lets a node that has claimed the group go first, and then claims it if asked to.
    async fn wait_for_turn(&self, id: &GroupId, claims: bool) -> Result<(), Refusal> {
        let (catalogue, own) = (&self.catalogue, &self.settings.node);
        let (guard, mut applied) = (group_key(id, "stamp"), catalogue.applied.subscribe());
        let foreign_claim = || {
            catalogue.read(|rows| {
                let claimant = rows.get::<Stamp>(&guard).ok()??.claimed_by?;
                (claimant != *own).then(|| rows.modified(&guard))
            })
        };
        while let Some(claim) = foreign_claim() {
            let renewed = async {
                while foreign_claim() == Some(claim) && applied.changed().await.is_ok() {}
            };
            if timeout(CLAIM_WAIT, renewed).await.is_err() {
                break;
            }
        }
        if claims {
            let ops = catalogue.read(|rows| rows.claim(id, own));
            let claimed = self.etcd.txn(&[], &ops).await;
            let revision = claimed.map_err(|error| not_made(error.to_string()))?;
            self.reach(revision.unwrap_or(0)).await.map_err(not_made)?;
        }
        Ok(())
    }

    /// Waits until all that etcd has now is in force here. The error is a cause.
    async fn catch_up(&self) -> Result<(), String> {
        let head = self.etcd.get(HEAD);
        let head = match self.membership.is_etcd_reachable() {
            true => head.await,
            false => (timeout(LAST_CHANCE, head).await).map_err(|_| "etcd does not answer")?,
        };
        let head = head.map_err(|error| error.to_string())?;
        self.reach(head.map_or(0, |head| head.modified)).await
    }

    async fn reach(&self, revision: i64) -> Result<(), String> {
        let applied = timeout(WATCH_WAIT, self.catalogue.wait_applied(revision)).await;
        applied.map_err(|_| "etcd's changes do not reach this node".into())
    }
}

/// While it lives, a write that comes back from etcd is put down to the current actor.
struct Author<'a>(&'a Catalogue, &'a Write);

impl<'a> Author<'a> {
    fn of(catalogue: &'a Catalogue, write: &'a Write) -> Self {
        let author = (write.mark.clone(), Actor::current());
        (catalogue.state().authors).insert(write.guard.clone(), author);
        Self(catalogue, write)
    }
}

impl Drop for Author<'_> {
    fn drop(&mut self) {
        self.0.state().authors.remove(&self.1.guard);
    }
}

fn not_made(cause: String) -> Refusal {
    let cause = format!("the change cannot be shared and was not made: {cause}");
    let fix = "check that this node reaches a majority of etcd, and try again";
    Refusal::Unshared(Fault::new("etcd", cause, fix))
}

fn in_doubt(cause: String) -> Refusal {
    let cause = format!("the change was sent to etcd, and may yet take effect: {cause}");
    let fix = "repeat the request once this node reaches etcd again";
    Refusal::Unshared(Fault::new("etcd", cause, fix))
}

fn busy() -> Refusal {
    let cause = format!("the change was not made, as others held it up for {PATIENCE:?}");
    let fix = "make fewer changes at once, and try again";
    Refusal::Unshared(Fault::new("etcd", cause, fix))
}

impl From<Unreadable> for Refusal {
    fn from(cause: Unreadable) -> Self {
        let cause = format!("this node cannot change the definition, because {cause}");
        let fix = "use a node of the newest release, or remove the definition and make it again";
        Self::Unshared(Fault::new("etcd", cause, fix))
    }
}
