//! The control thread's part: it keeps the map current, and claims and gives back posts.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tracing::{error, info, warn};

use super::directory::{Directory, known_key, node_key};
use super::lease::{INTERLUDE, STALL, Standing};
use super::plan::Step;
use super::{EntryError, Membership, POLL};
use crate::cluster::Map;
use crate::cluster::etcd::{self, Compare, Op};
use crate::config::NodeName;
use crate::control::Node;
use crate::control::cluster::Cluster;
use crate::control::cluster::homes::fence_key;

/// How long each of the two steps of leaving may hold up a stop.
const LEAVE_PATIENCE: Duration = Duration::from_secs(1);

/// Keeps the lease for a while after the control thread has ended.
struct Attended<'a>(&'a Membership);

impl Drop for Attended<'_> {
    fn drop(&mut self) {
        self.0.want_lease_for(INTERLUDE);
    }
}

/// What is remembered from one look at the directory to the next.
#[derive(Default)]
struct Memory {
    /// Since when each post of a dead node has been vacant.
    vacant: BTreeMap<NodeName, Instant>,
    /// Given up here but not in etcd. Only a new epoch puts such a post back to work.
    yielded: BTreeSet<NodeName>,
    complaint: Option<String>,
}

impl Memory {
    fn note_vacancies(&mut self, directory: &Directory, now: Instant) {
        let is_vacant = |name: &&NodeName| {
            !directory.posts.contains_key(*name) && !directory.nodes.contains_key(*name)
        };
        let since = |name: &NodeName| (name.clone(), *self.vacant.get(name).unwrap_or(&now));
        self.vacant = directory
            .known
            .keys()
            .filter(is_vacant)
            .map(since)
            .collect();
    }

    fn complain(&mut self, cause: String) {
        if self.complaint.as_ref() != Some(&cause) {
            error!("this node cannot take its part in the cluster: {cause}");
            self.complaint = Some(cause);
        }
    }
}

impl Node {
    pub(in crate::control::cluster) async fn attend_membership(
        self: &Arc<Self>,
        cluster: &Cluster,
    ) {
        let attended = Attended(&cluster.membership);
        let (publish, directories) = watch::channel(None);
        let pulse = async {
            loop {
                attended.0.want_lease_for(STALL);
                sleep(STALL / 10).await;
            }
        };
        tokio::select! {
            () = pulse => {}
            () = self.follow_directory(cluster, publish) => {}
            () = self.mind_posts(cluster, directories.clone()) => {}
            () = self.keep_copy(cluster, directories) => {}
        }
    }

    async fn follow_directory(&self, cluster: &Cluster, to: watch::Sender<Option<Arc<Directory>>>) {
        let (mut mirror, mut directory) = (Directory::mirror(&cluster.etcd), Directory::default());
        loop {
            directory.apply(mirror.next().await);
            let before = self.registry().map().cloned();
            if let Some(before) = before {
                let map = directory.map(&before);
                if map != before {
                    self.registry().set_map(map.clone(), Instant::now());
                    self.on_map_changed();
                    self.announce_moves(&before, &map);
                }
            }
            cluster.membership.note_entry(&directory);
            to.send_replace(Some(Arc::new(directory.clone())));
        }
    }

    async fn keep_copy(
        &self,
        cluster: &Cluster,
        mut changes: watch::Receiver<Option<Arc<Directory>>>,
    ) {
        let mut kept = None;
        loop {
            let map = self.registry().map().cloned();
            if let Some(map) = map.filter(|map| kept.as_ref() != Some(map)) {
                let made = cluster.membership.applicant.secret.made.as_ref();
                cluster.copy.write(&map, made).await;
                kept = Some(map);
            }
            let _ = changes.changed().await;
        }
    }

    async fn mind_posts(
        &self,
        cluster: &Cluster,
        mut changes: watch::Receiver<Option<Arc<Directory>>>,
    ) {
        let mut standings = cluster.membership.standing.subscribe();
        let mut memory = Memory::default();
        loop {
            let directory = changes.borrow_and_update().clone();
            let standing = *standings.borrow_and_update();
            if let Some(directory) = directory.filter(|_| !standing.is_leaving) {
                let written = self
                    .take_step(cluster, &directory, standing, &mut memory)
                    .await;
                if let Some(revision) = written {
                    let is_seen = |it: &Option<Arc<Directory>>| {
                        it.as_ref().is_some_and(|it| it.revision >= revision)
                    };
                    let _ = timeout(cluster.settings.lease, changes.wait_for(is_seen)).await;
                    continue;
                }
            }
            tokio::select! {
                _ = changes.changed() => {}
                _ = standings.changed() => {}
                () = sleep(POLL) => {}
            }
        }
    }

    /// Returns the revision of what it wrote, if anything.
    async fn take_step(
        &self,
        cluster: &Cluster,
        directory: &Directory,
        standing: Standing,
        memory: &mut Memory,
    ) -> Option<i64> {
        let now = Instant::now();
        memory.note_vacancies(directory, now);
        let seat = cluster.membership.seat(directory, standing.renewed?);
        if let Some(rival) = seat.rival() {
            if rival.process != seat.presence.process {
                let link = rival.site.addresses.link;
                memory.complain(EntryError::NameTaken(seat.name.clone(), link).to_string());
            }
            return None;
        }
        (memory.yielded).retain(|post| seat.held().any(|(held, _)| held == post));
        let is_linked = |node: &NodeName| cluster.mesh.is_linked(node);
        let step = (seat.own_step())
            .or_else(|| memory.yielded.first().cloned().map(Step::Claim))
            .or_else(|| seat.other_step(&standing, &memory.vacant, is_linked, now))?;
        if let Step::GiveBack(post) = &step {
            memory.yielded.insert(post.clone());
            self.yield_post(post).await;
        }
        let (compares, ops) = seat.transaction(&step);
        let revision = match cluster.etcd.txn(&compares, &ops).await {
            Err(error @ etcd::Error::Refused(_)) => {
                memory.complain(error.to_string());
                None
            }
            outcome => outcome.ok().flatten(),
        }?;
        memory.complaint = None;
        match step {
            Step::Claim(post) | Step::GiveBack(post) => drop(memory.yielded.remove(&post)),
            Step::Evict(node) => warn!("node {node} has been silent since etcd's last election"),
            Step::Enter | Step::Relieve(_) => {}
        }
        Some(revision)
    }

    /// Gives up the posts and the lease, so that another node takes over at once.
    pub async fn leave_cluster(&self) {
        let Some(cluster) = self.cluster() else {
            return;
        };
        let membership = &cluster.membership;
        membership.quietly(|standing| standing.is_leaving = true);
        let Some(renewed) = membership.standing.borrow().renewed else {
            return;
        };
        let held: Vec<_> = self.registry().map().map_or_else(Vec::new, |map| {
            let held = map.posts.iter().filter(|(_, post)| post.holder == map.own);
            held.map(|(name, _)| name.clone()).collect()
        });
        let commits = join_all(held.iter().map(|post| self.yield_post(post)));
        let _ = timeout(LEAVE_PATIENCE, commits).await;
        membership.quietly(Standing::lose);
        // If this fails, the lease runs out by itself.
        let _ = timeout(LEAVE_PATIENCE, cluster.etcd.lease_revoke(renewed.lease)).await;
    }
}

impl Cluster {
    /// Removes a node and its post from etcd, unless it runs or `unchanged` does not hold.
    pub async fn forget(&self, node: &NodeName, unchanged: Compare) -> Result<bool, etcd::Error> {
        let compares = [Compare::Modified(node_key(node), 0), unchanged];
        let ops = [known_key(node), Map::post_key(node), fence_key(node)].map(Op::Delete);
        let is_done = self.etcd.txn(&compares, &ops).await?.is_some();
        if is_done {
            info!("node {node} is forgotten");
        }
        Ok(is_done)
    }
}
