//! What a node should write to etcd next, given what it sees there. No I/O.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use serde::Serialize;

use super::directory::{Directory, Holding, Leased, Presence, known_key, node_key};
use super::lease::Standing;
use crate::cluster::Map;
use crate::cluster::etcd::{Compare, LeaseId, MAX_OPS, Op};
use crate::config::NodeName;

/// How long each candidate for a post leaves to the one before it.
const BACK_OFF: Duration = Duration::from_millis(250);
/// Those further down the order all try together, so that many failures add no more than this.
const MAX_BACK_OFFS: usize = 3;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Step {
    /// Writes this node's entry.
    Enter,
    /// Takes a vacant post, or writes one that it holds again.
    Claim(NodeName),
    /// Takes the vacant post of a node that is still linked, but not its members.
    Relieve(NodeName),
    /// Hands a post straight to the node whose name it has.
    GiveBack(NodeName),
    /// Removes a node that has shown no life since etcd's last election. A new leader lengthens
    /// every lease, so waiting for its end would take too long.
    Evict(NodeName),
}

/// This node as it should stand in etcd.
pub(super) struct Seat<'a> {
    pub name: &'a NodeName,
    pub presence: Presence,
    pub lease: LeaseId,
    pub directory: &'a Directory,
}

impl Seat<'_> {
    /// The entry of another process with this node's name.
    pub fn rival(&self) -> Option<&Presence> {
        let entry = self.directory.nodes.get(self.name)?;
        (entry.lease != self.lease).then_some(&entry.value)
    }

    /// What concerns this node alone, and need not wait.
    pub fn own_step(&self) -> Option<Step> {
        let Directory { nodes, posts, .. } = self.directory;
        if self.rival().is_some() {
            return None;
        }
        if nodes.get(self.name).map(|it| &it.value) != Some(&self.presence) {
            return Some(Step::Enter);
        }
        let run = self.presence.process.run;
        let mut inherited = self.held().filter(|(_, post)| post.value.run != run);
        let vacant = (!posts.contains_key(self.name)).then_some(self.name);
        let post = vacant.or_else(|| inherited.next().map(|(name, _)| name))?;
        Some(Step::Claim(post.clone()))
    }

    pub fn held(&self) -> impl Iterator<Item = (&NodeName, &Leased<Holding>)> {
        (self.directory.posts.iter()).filter(|(_, post)| post.lease == self.lease)
    }

    /// What concerns other nodes. `vacant` says since when each of their posts has been so.
    pub fn other_step(
        &self,
        standing: &Standing,
        vacant: &BTreeMap<NodeName, Instant>,
        is_linked: impl Fn(&NodeName) -> bool,
        now: Instant,
    ) -> Option<Step> {
        let nodes = &self.directory.nodes;
        let renewed = standing.renewed?;
        standing.until.filter(|&until| now < until)?;
        let is_due = |name: &NodeName, since: Instant| {
            now >= since.max(standing.calm_until) + self.back_off(name)
        };
        let claim = vacant.iter().find(|&(name, &since)| is_due(name, since));
        let claim = claim.map(|(name, _)| match is_linked(name) {
            true => Step::Relieve(name.clone()),
            false => Step::Claim(name.clone()),
        });
        let take_members = || {
            let mut left = self.held().filter(|(_, it)| it.value.leaves_members);
            let found = left.find(|(name, _)| !is_linked(name));
            found.map(|(name, _)| Step::Claim(name.clone()))
        };
        let evict = || {
            let mut behind = nodes.iter().filter(|(_, it)| it.value.term < renewed.term);
            let found = behind.find(|(name, it)| {
                is_due(
                    name,
                    standing.term_since + Duration::from_secs(it.value.ttl_s),
                )
            });
            found.map(|(name, _)| Step::Evict(name.clone()))
        };
        let give_back = || {
            let mut posts = self.held().map(|(name, _)| name);
            let found =
                posts.find(|&it| it != self.name && nodes.contains_key(it) && is_linked(it));
            found.cloned().map(Step::GiveBack)
        };
        claim
            .or_else(take_members)
            .or_else(evict)
            .or_else(give_back)
    }

    /// The candidates are the live nodes in the order of their names, from the lost one on.
    fn back_off(&self, lost: &NodeName) -> Duration {
        let names = || self.directory.nodes.keys();
        let order = (names().filter(|&it| it > lost)).chain(names().filter(|&it| it < lost));
        let ahead = order.take(MAX_BACK_OFFS).take_while(|&it| it != self.name);
        BACK_OFF * ahead.count() as u32
    }

    /// A step as one transaction, which fails if what it was based on has changed.
    pub fn transaction(&self, step: &Step) -> (Vec<Compare>, Vec<Op>) {
        let Directory { nodes, posts, .. } = self.directory;
        let node_is_same =
            |name| Compare::Modified(node_key(name), nodes.get(name).map_or(0, |it| it.modified));
        let post_is_same = |name| {
            Compare::Modified(
                Map::post_key(name),
                posts.get(name).map_or(0, |it| it.modified),
            )
        };
        let give = |post, holder: &NodeName, run, lease| {
            let (holder, leaves_members) = (holder.clone(), matches!(step, Step::Relieve(_)));
            let holding = Holding {
                holder,
                run,
                leaves_members,
            };
            Op::PutLeased(Map::post_key(post), json(&holding), lease)
        };
        let mut compares = vec![node_is_same(self.name)];
        let ops = match step {
            Step::Enter => vec![
                Op::PutLeased(node_key(self.name), json(&self.presence), self.lease),
                Op::Put(known_key(self.name), json(&self.presence.site)),
            ],
            Step::Claim(post) | Step::Relieve(post) => {
                let is_known = Compare::Exists(known_key(post));
                compares.extend([post_is_same(post), node_is_same(post), is_known]);
                vec![give(post, self.name, self.presence.process.run, self.lease)]
            }
            Step::GiveBack(post) => {
                compares.extend([post_is_same(post), node_is_same(post)]);
                let owner = nodes.get(post).into_iter();
                (owner.map(|it| give(post, post, it.value.process.run, it.lease))).collect()
            }
            Step::Evict(node) => {
                compares.push(node_is_same(node));
                let mut ops = vec![Op::Delete(node_key(node))];
                let held = posts.iter().filter(|(_, it)| it.value.holder == *node);
                // Any further ones go with its lease.
                for (post, _) in held.take(MAX_OPS - compares.len()) {
                    compares.push(post_is_same(post));
                    ops.push(Op::Delete(Map::post_key(post)));
                }
                ops
            }
        };
        (compares, ops)
    }
}

fn json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("its keys are strings")
}
