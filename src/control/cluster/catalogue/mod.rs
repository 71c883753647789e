//! The definitions that the nodes share in etcd. An edit only writes there: every node, its own
//! too, puts in force what it then reads back.

mod apply;
mod edit;
mod import;
mod placement;
mod rows;
mod seal;
mod start;
mod write;

use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio::time::sleep;

use super::Cluster;
use crate::cluster::Secret;
use crate::cluster::etcd::{Change, Compare, Mirror, Snapshot, Update};
use crate::config::GroupId;
use crate::control::pace::Pace;
use crate::control::{Actor, Node};
use crate::store::{Batch, SharedRow, SharedRows};
pub(crate) use import::{Imported, import};
use rows::{HEAD, PREFIX, Reader, Subject};
use seal::Seal;

/// Edits of this many groups or users can be on their way to etcd at once.
const LANES: usize = 32;
/// How often the local copy is tried while the disk fails.
const COPY_RETRY: Duration = Duration::from_secs(1);

pub(crate) struct Catalogue {
    seal: Seal,
    state: Mutex<State>,
    applied: watch::Sender<i64>,
    latest: AtomicI64,
    /// The revision up to which the store's writer has dealt with the copy, for better or worse.
    copied: watch::Sender<i64>,
    /// A node's edits of one subject wait for one another, as they would only conflict in etcd.
    lanes: [tokio::sync::Mutex<()>; LANES],
}

#[derive(Default)]
struct State {
    /// The registry has each subject as these have it.
    rows: SharedRows,
    /// The revision of etcd that the rows are from, unless they are the store's.
    read_at: Option<i64>,
    /// The keys whose rows differ from the store's.
    uncopied: BTreeSet<String>,
    /// Who asked for the writes that are under way, by their guards, each with its mark.
    authors: HashMap<String, (Option<Vec<u8>>, Actor)>,
}

/// A key with its new row, if it still has one.
type Difference = (String, Option<SharedRow>);

impl State {
    /// In the order of the keys.
    fn differences(&self, snapshot: Snapshot) -> Vec<Difference> {
        let new: SharedRows = snapshot.entries.into_iter().map(rows::row).collect();
        let gone = self.rows.keys().filter(|key| !new.contains_key(*key));
        let mut differences: Vec<_> = gone.map(|key| (key.clone(), None)).collect();
        let new = new.into_iter();
        let changed = new.filter(|(key, row)| self.rows.get(key) != Some(row));
        differences.extend(changed.map(|(key, row)| (key, Some(row))));
        differences.sort_by(|a, b| a.0.cmp(&b.0));
        differences
    }

    fn set(&mut self, (key, row): Difference) {
        match row {
            Some(row) => self.rows.insert(key.clone(), row),
            None => self.rows.remove(&key),
        };
        self.uncopied.insert(key);
    }
}

impl Catalogue {
    pub fn new(secret: &Secret) -> Self {
        Self {
            seal: Seal::new(secret),
            state: Mutex::default(),
            applied: watch::Sender::new(0),
            latest: AtomicI64::new(0),
            copied: watch::Sender::new(0),
            lanes: Default::default(),
        }
    }

    /// The revision of the last change of a definition that is in force here.
    pub fn applied(&self) -> i64 {
        *self.applied.borrow()
    }

    /// Like [`applied`](Self::applied), but with the changes that are being put in force just now.
    pub fn latest(&self) -> i64 {
        self.latest.load(Relaxed)
    }

    /// `revision` must be another node's [`applied`](Self::applied) or [`latest`](Self::latest).
    pub async fn wait_applied(&self, revision: i64) {
        let mut applied = self.applied.subscribe();
        let _ = applied.wait_for(|applied| *applied >= revision).await;
    }

    /// Holds for as long as etcd has just the definitions that are in force here now.
    pub fn unchanged(&self) -> Compare {
        Compare::Modified(HEAD.into(), self.applied())
    }

    /// Holds for as long as etcd has the settings of a group that are in force here now.
    pub fn same_settings(&self, id: &GroupId) -> Compare {
        let key = rows::group_key(id, "settings");
        let revision = self.read(|rows| rows.modified(&key));
        Compare::Modified(key, revision)
    }

    /// What a store would hold of it.
    pub fn rows(&self) -> SharedRows {
        self.state().rows.clone()
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn reader<'a>(&'a self, state: &'a State) -> Reader<'a> {
        Reader {
            rows: &state.rows,
            seal: &self.seal,
        }
    }

    fn read<T>(&self, read: impl FnOnce(Reader<'_>) -> T) -> T {
        read(self.reader(&self.state()))
    }

    /// All rows are in force as they were at `revision`.
    fn reached(&self, revision: Option<i64>) {
        self.state().read_at = revision;
        let head = self.read(|rows| rows.modified(HEAD));
        self.latest.store(head, Relaxed);
        self.applied.send_replace(head);
    }
}

impl Node {
    pub(super) async fn attend_catalogue(self: &Arc<Self>, cluster: &Cluster) {
        tokio::join!(self.follow(cluster), self.copy_to_store(&cluster.catalogue));
    }

    async fn follow(&self, cluster: &Cluster) {
        let catalogue = &cluster.catalogue;
        let read_at = catalogue.state().read_at;
        let mut mirror = match read_at {
            Some(revision) => Mirror::after(&cluster.etcd, PREFIX, revision),
            None => Mirror::new(&cluster.etcd, PREFIX),
        };
        loop {
            let update = mirror.next().await;
            // A reload's plan must stay true until it is applied. A stuck disk stops reloads too.
            let _turn = self.durable().take_turn().await;
            let mut pace = Pace::new();
            match update {
                Update::Snapshot(snapshot) => {
                    let revision = snapshot.revision;
                    catalogue.state().read_at = None;
                    let differences = catalogue.state().differences(snapshot);
                    self.take_in(catalogue, &differences, &mut pace).await;
                    catalogue.reached(Some(revision));
                }
                Update::Changes { changes, .. } => {
                    for transaction in changes.chunk_by(|a, b| a.revision() == b.revision()) {
                        let mut differences: Vec<_> = transaction.iter().map(difference).collect();
                        differences.sort_by(|a, b| a.0.cmp(&b.0));
                        self.take_in(catalogue, &differences, &mut pace).await;
                        catalogue.reached(Some(transaction[0].revision()));
                    }
                }
            }
        }
    }

    /// A subject's rows and what is in force of it change in one step.
    async fn take_in(&self, catalogue: &Catalogue, differences: &[Difference], pace: &mut Pace) {
        if let Some((_, Some(head))) = differences.iter().find(|(key, _)| key == HEAD) {
            catalogue.latest.store(head.modified, Relaxed);
        }
        let subject_of = |(key, _): &Difference| Subject::of(key).map(|(subject, _)| subject);
        for run in differences.chunk_by(|a, b| subject_of(a) == subject_of(b)) {
            pace.step().await;
            let mut state = catalogue.state();
            run.iter().for_each(|it| state.set(it.clone()));
            let Some(subject) = subject_of(&run[0]) else {
                continue;
            };
            let guard = subject.guard();
            let mark = state.rows.get(&guard).map(|row| &row.value);
            let author = state.authors.get(&guard).filter(|it| it.0.as_ref() == mark);
            let actor = author.map_or(Actor::Cluster, |(_, actor)| actor.clone());
            let scope = apply::Scope::of(run.iter().map(|(key, _)| key));
            actor.does(|| self.enact(catalogue.reader(&state), &subject, scope, Instant::now()));
        }
    }

    /// Writes the rows behind to the store, which then lets the node start without etcd.
    async fn copy_to_store(&self, catalogue: &Catalogue) {
        let mut applied = catalogue.applied.subscribe();
        loop {
            let (revision, mut batch) = (*applied.borrow_and_update(), Batch::default());
            let keys = std::mem::take(&mut catalogue.state().uncopied);
            if self.durable().store().is_some() {
                let state = catalogue.state();
                (keys.iter()).for_each(|key| batch.set_shared(key, state.rows.get(key)));
            }
            let written = self.durable().write(batch).await;
            catalogue.copied.send_replace(revision);
            if written.is_ok() {
                let _ = applied.changed().await;
            } else {
                catalogue.state().uncopied.extend(keys);
                sleep(COPY_RETRY).await;
            }
        }
    }
}

fn difference(change: &Change) -> Difference {
    let row = match change {
        Change::Put(entry) => Some(SharedRow {
            modified: entry.modified,
            value: entry.value.clone(),
        }),
        Change::Delete { .. } => None,
    };
    (change.key().into(), row)
}
