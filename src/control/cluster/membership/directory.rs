//! What etcd holds about the nodes and their posts.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::process::parent_id;
use std::path::Path;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tracing::warn;

use crate::cluster::etcd::{self, Change, Client, Entry, LeaseId, Mirror, Update};
use crate::cluster::{Epoch, Map, Post, Site};
use crate::config::NodeName;

// One watch covers all three, so that they are seen at one revision.
const KNOWN: &str = "known/";
const NODES: &str = "nodes/";
const POSTS: &str = "posts/";

pub(super) fn known_key(node: &NodeName) -> String {
    format!("{KNOWN}{node}")
}

pub(super) fn node_key(node: &NodeName) -> String {
    format!("{NODES}{node}")
}

/// A running node's entry under `nodes/`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Presence {
    pub site: Site,
    pub process: Process,
    /// The last election of etcd's leader after which the node has shown a sign of life.
    pub term: i64,
    /// The length of its lease.
    pub ttl_s: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Process {
    /// Tells this start of the node from all others.
    pub run: u32,
    /// Names the space in which `pid` has a meaning.
    host: Option<String>,
    pid: u32,
}

impl Process {
    pub fn this() -> Self {
        let host = || {
            let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
            let namespace = fs::read_link("/proc/self/ns/pid").ok()?;
            Some(format!("{} {}", boot.trim(), namespace.display()))
        };
        Self {
            run: fastrand::u32(..),
            host: host(),
            pid: std::process::id(),
        }
    }

    /// Whether `other` has ended or is handing over to this one, which can then have its lease.
    pub fn succeeds(&self, other: &Self) -> bool {
        let has_ended = || !Path::new(&format!("/proc/{}", other.pid)).exists();
        self.host.is_some() && self.host == other.host && (other.pid == parent_id() || has_ended())
    }
}

/// An entry under `posts/`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Holding {
    pub holder: NodeName,
    /// The holder's [`Process::run`]. A new process writes its posts again, for a new epoch.
    pub run: u32,
    /// See [`Post::leaves_members`].
    #[serde(default)]
    pub leaves_members: bool,
}

#[derive(Clone, Debug)]
pub(super) struct Leased<T> {
    pub value: T,
    pub lease: LeaseId,
    pub modified: i64,
}

impl<T: DeserializeOwned> Leased<T> {
    pub fn read(entry: &Entry) -> Option<Self> {
        Some(Self {
            value: parse(entry)?,
            lease: entry.lease?,
            modified: entry.modified,
        })
    }
}

fn parse<T: DeserializeOwned>(entry: &Entry) -> Option<T> {
    let parsed = serde_json::from_slice(&entry.value);
    (parsed.inspect_err(|error| warn!("ignoring {:?} in etcd: {error}", entry.key))).ok()
}

#[derive(Clone, Debug, Default)]
pub(super) struct Directory {
    pub revision: i64,
    /// Every node that has joined and has not been forgotten.
    pub known: BTreeMap<NodeName, Site>,
    pub nodes: BTreeMap<NodeName, Leased<Presence>>,
    pub posts: BTreeMap<NodeName, Leased<Holding>>,
}

impl Directory {
    pub async fn read(etcd: &Client) -> Result<Self, etcd::Error> {
        let mut directory = Self::default();
        directory.apply(Update::Snapshot(etcd.range_spanning(KNOWN, POSTS).await?));
        Ok(directory)
    }

    pub fn mirror(etcd: &Client) -> Mirror {
        Mirror::spanning(etcd, KNOWN, POSTS)
    }

    pub fn apply(&mut self, update: Update) {
        match update {
            Update::Snapshot(snapshot) => {
                *self = Self::default();
                self.revision = snapshot.revision;
                for entry in &snapshot.entries {
                    self.set(&entry.key, Some(entry));
                }
            }
            Update::Changes { revision, changes } => {
                self.revision = revision;
                for change in &changes {
                    match change {
                        Change::Put(entry) => self.set(&entry.key, Some(entry)),
                        Change::Delete { key, .. } => self.set(key, None),
                    }
                }
            }
        }
    }

    fn set(&mut self, key: &str, entry: Option<&Entry>) {
        fn set<T>(map: &mut BTreeMap<NodeName, T>, name: NodeName, value: Option<T>) {
            match value {
                Some(value) => map.insert(name, value),
                None => map.remove(&name),
            };
        }
        let name = |prefix| key.strip_prefix(prefix)?.parse().ok();
        if let Some(name) = name(KNOWN) {
            set(&mut self.known, name, entry.and_then(parse));
        } else if let Some(name) = name(NODES) {
            set(&mut self.nodes, name, entry.and_then(Leased::read));
        } else if let Some(name) = name(POSTS) {
            set(&mut self.posts, name, entry.and_then(Leased::read));
        }
    }

    /// The map that follows `before`, which alone knows who last held a vacant post.
    pub fn map(&self, before: &Map) -> Map {
        let mut sites = self.known.clone();
        sites.extend(
            before
                .sites
                .get(&before.own)
                .map(|own| (before.own.clone(), own.clone())),
        );
        let mut posts = BTreeMap::new();
        for (name, site) in &mut sites {
            site.is_live = self.nodes.contains_key(name);
            let post = match self.posts.get(name) {
                Some(held) => Post {
                    holder: held.value.holder.clone(),
                    epoch: Epoch(held.modified),
                    is_vacant: false,
                    leaves_members: held.value.leaves_members,
                },
                None => {
                    let last = before.posts.get(name);
                    let last = last.filter(|last| self.known.contains_key(&last.holder));
                    Post {
                        holder: last.map_or(name, |last| &last.holder).clone(),
                        epoch: last.map_or(Epoch::default(), |last| last.epoch),
                        is_vacant: true,
                        leaves_members: last.is_some_and(|last| last.leaves_members),
                    }
                }
            };
            posts.insert(name.clone(), post);
        }
        Map {
            own: before.own.clone(),
            sites,
            posts,
        }
    }
}
