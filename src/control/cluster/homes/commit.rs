//! The calls in etcd: a home writes them behind its decisions, and the next one reads them.

use std::collections::BTreeMap;
use std::time::{Duration, Instant, SystemTime};

use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::fence::Commit;
use super::outlook::Reach;
use super::role::Role;
use crate::call::{Call, Record, Tenure};
use crate::cluster::etcd::{self, Client, MAX_OPS, MAX_TXN_BYTES, Op};
use crate::config::GroupId;
use crate::control::cluster::Cluster;
use crate::control::{Actor, LogLimit, Node, Registry};

const PREFIX: &str = "calls/";
const RETRY: Duration = Duration::from_millis(200);
/// For the watch to bring a definition that a commit has found changed.
const CATCH_UP: Duration = Duration::from_millis(20);
/// Each takes a comparison, and the fence takes two.
const MAX_CALLS: usize = MAX_OPS - 2;
/// Up to this many calls are read one by one, and more all at once.
const FEW: usize = 8;
/// How many groups are taken over before other work gets its turn.
const TAKEOVERS_PER_TURN: usize = 256;
/// How long a takeover waits for the definitions that a call was decided under.
const DEFINITIONS_PATIENCE: Duration = Duration::from_millis(500);

#[derive(Serialize, Deserialize)]
struct Stored {
    call: Record,
    /// The revision of the home's definitions.
    revision: i64,
    /// By the home's wall clock, since the epoch.
    written_ms: u64,
}

impl Stored {
    fn aged(self) -> (Record, Duration) {
        let age = Duration::from_millis(wall_ms().saturating_sub(self.written_ms));
        (self.call, age)
    }
}

fn wall_ms() -> u64 {
    let since_epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    since_epoch.as_millis() as u64
}

/// The calls of `ids`, or of all groups, and a revision that none of them is later than.
async fn read(
    etcd: &Client,
    ids: Option<&[&GroupId]>,
) -> Result<(i64, BTreeMap<GroupId, Stored>), etcd::Error> {
    let (mut revision, mut entries) = (0, Vec::new());
    match ids.filter(|ids| ids.len() <= FEW) {
        Some(ids) => {
            for id in ids {
                entries.extend(etcd.get(&format!("{PREFIX}{}", id.as_str())).await?);
            }
        }
        None => entries = etcd.range(PREFIX).await?.entries,
    }
    let mut calls = BTreeMap::new();
    for entry in entries {
        revision = revision.max(entry.modified);
        let id = entry.key[PREFIX.len()..].parse::<GroupId>().ok();
        match id.zip(serde_json::from_slice(&entry.value).ok()) {
            Some((id, stored)) => drop(calls.insert(id, stored)),
            None => warn!("ignoring {:?} in etcd, which is no call", entry.key),
        }
    }
    Ok((revision, calls))
}

impl Cluster {
    /// At the start, replaces the calls from the store by etcd's where those are newer, so that
    /// no grant runs which has been ended meanwhile. Without etcd, the home's word does that.
    pub fn recall_calls(&self, registry: &mut Registry) {
        if !self.membership.is_etcd_reachable() {
            return;
        }
        let etcd = self.etcd.clone();
        let Ok(Ok((_, calls))) = etcd::block_on(async move { read(&etcd, None).await }) else {
            return;
        };
        for (id, stored) in calls {
            let (record, age) = stored.aged();
            registry.recall(&id, record, age, self.settings.cut_off, Instant::now());
        }
    }
}

/// Calls that go into etcd together, unless their tenure is over.
struct Batch {
    tenure: Tenure,
    calls: Vec<(GroupId, Record)>,
    puts: Vec<Op>,
}

impl Registry {
    /// The groups that wait to be taken over, each with whether it has had another `home`.
    fn claims(&mut self, now: Instant) -> Vec<(GroupId, Tenure, bool)> {
        let ids = std::mem::take(&mut self.around.sharing.claims);
        let claim = |id: GroupId| {
            let (group, outlook) = (self.group(&id).ok()?, self.around.sharing.outlook.as_ref()?);
            let post = group.settings.home.as_ref()?;
            let tenure = outlook.tenure(post)?;
            let last = group.call.tenure();
            let is_due = matches!(outlook.reach(post, now), Reach::Own(_)) && last != Some(&tenure);
            is_due.then(|| (id, tenure, last.is_some_and(|last| last.post != *post)))
        };
        let claims: Vec<_> = ids.into_iter().filter_map(claim).collect();
        self.around.sharing.claims = claims.iter().map(|claim| claim.0.clone()).collect();
        claims
    }

    fn next_batch(&mut self, revision: i64, now: Instant) -> Option<Batch> {
        let mut batch: Option<Batch> = None;
        let (mut bytes, mut done) = (0, Vec::new());
        let mut passed_over = None;
        let sharing = &self.around.sharing;
        let first = (sharing.passed_over.as_ref()).or(sharing.uncommitted.first())?;
        let (later, earlier) = (
            sharing.uncommitted.range::<GroupId, _>(first..),
            sharing.uncommitted.range::<GroupId, _>(..first),
        );
        for id in later.chain(earlier) {
            let Some((tenure, call)) = self.own_call(id) else {
                done.push(id.clone());
                continue;
            };
            let batch = batch.get_or_insert_with(|| Batch {
                tenure: tenure.clone(),
                calls: Vec::new(),
                puts: Vec::new(),
            });
            if batch.tenure != *tenure {
                passed_over.get_or_insert(id);
                continue;
            }
            let mut record = call.record(now)?;
            record.base = None;
            let stored = Stored {
                call: record,
                revision,
                written_ms: wall_ms(),
            };
            let value = serde_json::to_vec(&stored).unwrap_or_default();
            bytes += value.len();
            let is_full = bytes > MAX_TXN_BYTES / 2 || batch.puts.len() == MAX_CALLS;
            if is_full && !batch.puts.is_empty() {
                passed_over.get_or_insert(id);
                break;
            }
            (batch.puts).push(Op::Put(format!("{PREFIX}{}", id.as_str()), value));
            batch.calls.push((id.clone(), stored.call));
            done.push(id.clone());
        }
        self.around.sharing.passed_over = passed_over.cloned();
        for id in done {
            self.around.sharing.uncommitted.remove(&id);
        }
        batch
    }

    /// A call that this node has decided, and that etcd may lack.
    fn own_call(&self, id: &GroupId) -> Option<(&Tenure, &Call)> {
        let (call, outlook) = (
            &self.group(id).ok()?.call,
            self.around.sharing.outlook.as_ref()?,
        );
        let tenure = call.tenure().filter(|_| call.has_departed())?;
        let is_own = outlook.holder(&tenure.post) == self.map().map(|map| &map.own)
            && outlook.tenure(&tenure.post).as_ref() == Some(tenure);
        is_own.then_some((tenure, call))
    }

    fn committed(&mut self, id: &GroupId, record: Record, now: Instant) {
        let _ = self.change(id, now, |changing| {
            changing.group.call.committed(record);
            changing.around.outbox.unsaved.insert(id.clone());
            if let Some(Role::Home { has_failed, .. }) = &mut changing.group.role
                && std::mem::take(has_failed)
            {
                changing.align();
            }
            Ok(())
        });
    }

    /// Warns the followers that etcd lacks some of a call, and under `hold` ends the grants there.
    pub(super) fn not_committed(&mut self, id: &GroupId, now: Instant) {
        let _ = self.change(id, now, |changing| {
            changing.around.sharing.uncommitted.insert(id.clone());
            let has_departed = changing.group.call.has_departed();
            if let Some(Role::Home { has_failed, .. }) = &mut changing.group.role {
                *has_failed = has_departed;
                changing.align();
                if changing.holds() {
                    Actor::Cluster.does(|| changing.turn(|turn, _| turn.end_uncommitted()));
                }
            }
            Ok(())
        });
    }
}

impl Node {
    pub(super) async fn keep_committing(&self, cluster: &Cluster) {
        let mut log = LogLimit::every(Duration::from_secs(60));
        loop {
            match self.commit_next(cluster).await {
                Ok(true) => {}
                Ok(false) => cluster.homes.has_uncommitted.notified().await,
                Err(error) => {
                    if log.allows(Instant::now()) {
                        warn!("cannot write calls to etcd, and will go on trying: {error}");
                    }
                    sleep(RETRY).await;
                }
            }
        }
    }

    /// Tells whether there was anything to write. When there is not, nothing is under way either.
    pub(super) async fn commit_next(&self, cluster: &Cluster) -> Result<bool, etcd::Error> {
        // One at a time, or an older call could overtake a newer one.
        let mut fence = cluster.homes.committing.lock().await;
        let revision = cluster.catalogue.latest();
        let Some(batch) = self.registry().next_batch(revision, Instant::now()) else {
            return Ok(false);
        };
        // A group that has been removed or given another `home` is no longer this node's to decide.
        let ids = batch.calls.iter().map(|(id, _)| id);
        let same = ids.map(|id| cluster.catalogue.same_settings(id)).collect();
        let (etcd, own) = (&cluster.etcd, &cluster.settings.node);
        let result = fence
            .commit(etcd, own, &batch.tenure, same, &batch.puts)
            .await;
        if matches!(result, Ok(Commit::Outdated)) {
            let ids = batch.calls.iter().map(|(id, _)| id.clone());
            self.registry().around.sharing.uncommitted.extend(ids);
            sleep(CATCH_UP).await;
        }
        let (mut registry, now) = (self.registry(), Instant::now());
        let calls = batch.calls.into_iter();
        match result {
            Ok(Commit::Made) => calls.for_each(|(id, record)| registry.committed(&id, record, now)),
            Ok(Commit::Deposed) => registry.renounce(batch.tenure, now),
            Ok(Commit::Outdated) => {}
            Err(_) => calls.for_each(|(id, _)| registry.not_committed(&id, now)),
        }
        cluster.homes.progress.notify_waiters();
        result.map(|_| true)
    }

    pub(super) async fn keep_claiming(&self, cluster: &Cluster) {
        loop {
            let claims = self.registry().claims(Instant::now());
            if claims.is_empty() {
                cluster.homes.has_claims.notified().await;
            } else if self.claim(cluster, claims).await.is_err() {
                sleep(RETRY).await;
            }
        }
    }

    async fn claim(
        &self,
        cluster: &Cluster,
        claims: Vec<(GroupId, Tenure, bool)>,
    ) -> Result<(), etcd::Error> {
        if claims.iter().any(|(.., has_moved)| *has_moved) {
            // The last home still holds its own post, and only the definition stops it.
            cluster.mesh.barrier(Some(cluster.catalogue.latest())).await;
        }
        let ids: Vec<_> = claims.iter().map(|claim| &claim.0).collect();
        let (written, mut calls) = read(&cluster.etcd, Some(&ids)).await?;
        let stored = ids.iter().filter_map(|id| calls.get(*id));
        let revision = stored.map(|it| it.revision).max().unwrap_or_default();
        let _ = timeout(
            DEFINITIONS_PATIENCE,
            cluster.catalogue.wait_applied(revision),
        )
        .await;
        for some in claims.chunks(TAKEOVERS_PER_TURN) {
            {
                let (mut registry, now) = (self.registry(), Instant::now());
                for (id, tenure, _) in some {
                    // A new home needs a new epoch or a new definition, so the term grows.
                    let term = (tenure.epoch.0)
                        .max(cluster.catalogue.latest())
                        .max(written);
                    let stored = calls.remove(id).map(Stored::aged);
                    registry.take_over(id, tenure, stored, term, now);
                }
                registry.feed_waiting(now);
            }
            cluster.homes.progress.notify_waiters();
            tokio::task::yield_now().await;
        }
        Ok(())
    }
}
