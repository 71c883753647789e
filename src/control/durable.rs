//! What the node keeps in its store. A definition is stored before it takes effect; a call takes
//! effect first and is stored behind.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use serde::de::IgnoredAny;
use tokio::sync::OwnedMutexGuard;
use tokio::time::timeout;

use super::cluster::Cluster;
use super::definitions::Checked;
use super::set_aside::SetAside;
use super::{Defined, Edit, Node, Origin, Records, Refusal, Registry};
use crate::call::Saved;
use crate::config::{GroupId, NodeName};
use crate::data::{ItemId, Record};
use crate::store::{Batch, Contents, OpenError, PATIENCE, Store, WriteError};

pub(crate) struct Durable {
    /// `None` with `persist = false`.
    store: Option<Store>,
    /// Held from an edit's check until it is applied, so that the check stays true.
    turn: Arc<tokio::sync::Mutex<()>>,
    set_aside: Mutex<SetAside>,
    /// The groups that have a stored call. Most have none, and then cost no write.
    calling: Mutex<HashSet<GroupId>>,
    /// The first number of each counter that nobody has been given.
    counters: Mutex<BTreeMap<String, u64>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Durable {
    /// Opens the store, and adds what it holds to `registry`, which has the file's groups and is
    /// on hold. Its messages and files are handed back.
    pub fn open(
        path: &Path,
        registry: &mut Registry,
        cluster: Option<&Cluster>,
    ) -> Result<(Self, BTreeMap<ItemId, Record>), OpenError> {
        let (store, contents) = Store::open(path)?;
        Ok(Self::restore(Some(store), contents, registry, cluster))
    }

    /// Like [`open`](Self::open) for a relay without a store, with what an earlier process had.
    pub fn inherit(
        records: Records,
        registry: &mut Registry,
        cluster: Option<&Cluster>,
    ) -> (Self, BTreeMap<ItemId, Record>) {
        Self::restore(None, records.into(), registry, cluster)
    }

    fn restore(
        store: Option<Store>,
        mut contents: Contents<Saved>,
        registry: &mut Registry,
        cluster: Option<&Cluster>,
    ) -> (Self, BTreeMap<ItemId, Record>) {
        let (mut set_aside, now) = (SetAside::default(), Instant::now());
        if let Some(cluster) = cluster {
            cluster.load_definitions(&mut contents, registry, &mut set_aside);
        } else {
            for group in contents.groups.into_values() {
                set_aside.load(registry, group, now);
            }
            set_aside.log();
        }
        registry.users.restore(contents.users);
        let mut calling = HashSet::new();
        for (id, saved, age) in contents.calls {
            if registry.group(&id).is_ok() {
                registry.restore(&id, saved, age, now);
                calling.insert(id);
            } else if let Some(store) = &store {
                store.refresh_call(&id, None::<&Saved>);
            }
        }
        let durable = Self {
            store,
            turn: Arc::default(),
            set_aside: Mutex::new(set_aside),
            calling: Mutex::new(calling),
            counters: Mutex::new(contents.counters),
        };
        (durable, contents.data)
    }

    /// Writes what is left and frees the store for another process. Nothing may change until
    /// [`reopen`](Self::reopen).
    pub(super) fn close(&mut self) {
        self.store = None;
    }

    /// Takes the store back from a process that failed to take over. That one may have reserved
    /// numbers, and stored the calls as its own config left them.
    pub(super) fn reopen(&mut self, path: &Path, registry: &Registry) -> Result<(), OpenError> {
        let (store, contents) = Store::open::<IgnoredAny>(path)?;
        let mut calling = HashSet::new();
        for (id, saved) in registry.calls(Instant::now()) {
            store.refresh_call(&id, Some(&saved));
            calling.insert(id);
        }
        for (id, ..) in contents.calls.iter().filter(|it| !calling.contains(&it.0)) {
            store.refresh_call(id, None::<&Saved>);
        }
        self.store = Some(store);
        self.calling = Mutex::new(calling);
        self.counters = Mutex::new(contents.counters);
        Ok(())
    }

    /// Stores the calls as the start has left them.
    pub fn settle(&self, registry: &mut Registry) {
        self.take_calls(registry, Store::refresh_call);
    }

    /// Stores the calls that have changed, without waiting for the disk.
    pub(super) fn save_calls(&self, registry: &mut Registry) {
        self.take_calls(registry, Store::save_call);
    }

    fn take_calls(&self, registry: &mut Registry, keep: fn(&Store, &GroupId, Option<&Saved>)) {
        let unsaved = registry.take_unsaved(Instant::now());
        let Some(store) = &self.store else { return };
        for (id, saved) in unsaved {
            if !saved.is_empty() {
                keep(store, &id, Some(&saved));
                lock(&self.calling).insert(id);
            } else if lock(&self.calling).remove(&id) {
                keep(store, &id, None);
            }
        }
    }

    pub fn store(&self) -> Option<&Store> {
        self.store.as_ref()
    }

    pub fn set_aside(&self) -> MutexGuard<'_, SetAside> {
        lock(&self.set_aside)
    }

    /// Edits wait for one another, but not behind a disk that is stuck.
    pub(super) async fn take_turn(&self) -> Result<OwnedMutexGuard<()>, WriteError> {
        let mut turn = std::pin::pin!(self.turn.clone().lock_owned());
        loop {
            let trouble = self.store().and_then(|store| store.condition().trouble);
            if trouble == Some(WriteError::Stuck) {
                return Err(WriteError::Stuck);
            }
            if let Ok(turn) = timeout(PATIENCE, &mut turn).await {
                return Ok(turn);
            }
        }
    }

    pub(super) async fn write(&self, batch: Batch) -> Result<(), WriteError> {
        match &self.store {
            Some(store) if !batch.is_empty() => store.write(batch).await,
            _ => Ok(()),
        }
    }
}

impl Node {
    /// Checks, stores and applies an edit of the API's. It is made whole or not at all, even if the
    /// caller goes away. Outside a cluster, the caller sees its result until its next `await`.
    pub async fn define(self: &Arc<Self>, edit: Edit) -> Result<Defined, Refusal> {
        self.define_for(None, edit).await
    }

    /// Likewise for a request that `taker` has passed on to this node, if one has.
    pub async fn define_for(
        self: &Arc<Self>,
        taker: Option<&NodeName>,
        mut edit: Edit,
    ) -> Result<Defined, Refusal> {
        if let Some(cluster) = self.cluster() {
            let taker = taker.unwrap_or(&cluster.settings.node);
            return self.share_definition(cluster, edit, taker).await;
        }
        edit.check_unplaced()?;
        let node = self.clone();
        self.in_turn(async move { node.define_in_turn(edit).await })
            .await
    }

    /// Waits until no edit is between the store and the registry. That holds until the caller's
    /// next `await`.
    pub async fn finish_edits(&self) {
        let _ = self.durable().take_turn().await;
    }

    /// Runs `edit` to its end, while no other edit runs.
    pub(super) async fn in_turn<T: Send + 'static>(
        &self,
        edit: impl Future<Output = Result<T, Refusal>> + Send + 'static,
    ) -> Result<T, Refusal> {
        let turn = self.durable().take_turn().await?;
        let task = tokio::spawn(super::Actor::current().runs(async move { (edit.await, turn) }));
        task.await.map_err(|_| WriteError::Stopped)?.0
    }

    async fn define_in_turn(&self, edit: Edit) -> Result<Defined, Refusal> {
        let durable = self.durable();
        let checked = self.registry().check(&Origin::Api, edit);
        let checked = match checked {
            Err(Refusal::NoMember(group, member)) if durable.set_aside().has(&group, &member) => {
                let mut batch = Batch::default();
                batch.remove_member(&group, &member);
                durable.write(batch).await?;
                (durable.set_aside()).replace(&Edit::RemoveMember(group, member));
                return Ok(Defined::Removed);
            }
            other => other?,
        };
        let outdated = self.registry().outdated_affiliations(&checked.edit);
        if durable.store.is_some() {
            let mut batch = rows(&self.registry(), &checked);
            for (group, member) in &outdated {
                batch.set_affiliation(group, member, None);
            }
            durable.write(batch).await?;
        }
        for (group, member) in &outdated {
            self.registry().users.affiliations.set(group, member, None);
        }
        durable.set_aside().replace(&checked.edit);
        let defined = self.registry().apply(&Origin::Api, checked, Instant::now());
        self.saved().await;
        defined
    }

    /// Waits until the calls as they are now would survive a power cut, unless the disk is full
    /// or slow. They survive the process as soon as they change.
    pub async fn saved(&self) {
        if let Some(store) = self.durable().store() {
            store.saved().await;
        }
    }

    /// The next `count` numbers of the counter `name`, which starts at 0. No number is given twice
    /// in the life of the store, or of the process if there is no store.
    pub async fn reserve(&self, name: &str, count: u64) -> Result<Range<u64>, WriteError> {
        let (counters, store) = (&self.durable().counters, self.durable().store());
        let (block, written) = {
            let mut counters = lock(counters);
            let next = counters.entry(name.into()).or_default();
            let start = store.map_or(0, Store::counter_floor).max(*next);
            *next = start.saturating_add(count);
            let mut batch = Batch::default();
            batch.put_counter(name, *next);
            (start..*next, store.map(|store| store.write(batch)))
        };
        if let Some((store, written)) = store.zip(written)
            && let Err(error) = written.await
            && !store.raise_counter_floor(block.end).await
        {
            // Nobody was given the block, and retries must not use up the counter.
            if let Some(next) = lock(counters).get_mut(name).filter(|it| **it == block.end) {
                *next = block.start;
            }
            return Err(error);
        }
        Ok(block)
    }
}

/// The rows that an edit changes. One that changes nothing needs no disk.
fn rows(registry: &Registry, checked: &Checked) -> Batch {
    let mut batch = Batch::default();
    match &checked.edit {
        Edit::PutGroup(settings, members) => {
            let present = registry.group(&settings.id).ok();
            if present.is_none() {
                // A new group must not inherit the members of one that was set aside.
                batch.remove_group(&settings.id);
            }
            if present.is_none_or(|group| group.settings != *settings) {
                batch.put_group(settings);
            }
            for member in members {
                batch.put_member(&settings.id, member);
            }
        }
        Edit::PutMember(id, member) => {
            let present = registry
                .group(id)
                .and_then(|group| group.member(&member.id));
            if present.ok() != Some(member) {
                batch.put_member(id, member);
            }
        }
        Edit::RemoveGroup(id) => batch.remove_group(id),
        Edit::RemoveMember(id, member) => batch.remove_member(id, member),
    }
    batch
}
