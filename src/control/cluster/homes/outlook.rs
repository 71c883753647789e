//! Whom this node takes for the holder of each post, and how long it waits for one that is gone.
//! No I/O; the time is an argument.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::call::Tenure;
use crate::cluster::{Epoch, Map, Post};
use crate::config::{CutOff, NodeName};

/// How long a link may be down before its node counts as lost. It covers an upgrade there.
const LINK_PATIENCE: Duration = Duration::from_millis(1500);
/// How long a takeover may take once the lease has ended.
const TAKEOVER: Duration = Duration::from_secs(2);

/// Who decides for the groups of a post.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Reach {
    Own(Epoch),
    Linked(NodeName),
    /// Nobody for now, but that is likely to change.
    Changing,
    Lost,
}

/// What the node knows at one instant, besides its map.
pub(super) struct Signs<L: Fn(&NodeName) -> bool> {
    pub is_linked: L,
    pub lease_until: Option<Instant>,
    pub is_etcd_reachable: bool,
}

/// All that a group's role depends on.
#[derive(Default, PartialEq, Eq)]
pub(super) struct Summary {
    posts: Vec<(NodeName, Reach)>,
    lost: Vec<NodeName>,
    flags: [bool; 5],
}

pub(super) struct Outlook {
    pub cut_off: CutOff,
    pub is_etcd_reachable: bool,
    own: NodeName,
    lease: Duration,
    lease_until: Option<Instant>,
    /// From the map, or from a holder that knows of a later epoch than the map does.
    posts: BTreeMap<NodeName, Post>,
    /// Since when each node has had no link.
    unlinked: BTreeMap<NodeName, Instant>,
    /// When a node that was lost was last linked again.
    relinked: Option<Instant>,
    /// Since when each post has had no holder within reach.
    orphaned: BTreeMap<NodeName, Instant>,
    /// Own tenures that are over although the map may not say so yet, and how long that is believed.
    renounced: BTreeMap<Tenure, Instant>,
    observed: Instant,
    /// When the process began or last stood still. What it knew before may be out of date.
    woken: Instant,
}

impl Outlook {
    pub fn new(own: NodeName, cut_off: CutOff, lease: Duration, now: Instant) -> Self {
        Self {
            cut_off,
            is_etcd_reachable: false,
            own,
            lease,
            lease_until: None,
            posts: BTreeMap::new(),
            unlinked: BTreeMap::new(),
            relinked: None,
            orphaned: BTreeMap::new(),
            renounced: BTreeMap::new(),
            observed: now,
            woken: now,
        }
    }

    /// Must be called several times in half a lease, or the node takes itself to have been paused.
    pub fn observe(&mut self, map: &Map, signs: Signs<impl Fn(&NodeName) -> bool>, now: Instant) {
        if self.has_stalled(now) {
            self.woken = now;
        }
        self.observed = now;
        (self.lease_until, self.is_etcd_reachable) = (signs.lease_until, signs.is_etcd_reachable);
        self.renounced.retain(|_, until| now < *until);
        self.posts.retain(|name, _| map.posts.contains_key(name));
        for (name, post) in &map.posts {
            if (self.posts.get(name)).is_none_or(|known| known != post && known.epoch <= post.epoch)
            {
                self.posts.insert(name.clone(), post.clone());
            }
        }
        if (self.unlinked.keys()).any(|it| self.has_lost(it, now) && (signs.is_linked)(it)) {
            self.relinked = Some(now);
        }
        let is_unlinked = |name: &&NodeName| **name != self.own && !(signs.is_linked)(name);
        let unlinked = map.sites.keys().filter(is_unlinked);
        self.unlinked = since_when(&self.unlinked, unlinked, now);
        let orphaned = self.posts.keys().filter(|it| self.tended(it).is_none());
        self.orphaned = since_when(&self.orphaned, orphaned, now);
    }

    /// Whether `from` speaks for a post in this tenure. It may be the first to tell of it.
    pub fn admits(&mut self, from: &NodeName, Tenure { post, epoch }: &Tenure) -> bool {
        let told = Post {
            holder: from.clone(),
            epoch: *epoch,
            is_vacant: false,
            leaves_members: false,
        };
        match self.posts.get(post) {
            Some(known) if known.epoch >= *epoch => {
                (&known.holder, known.epoch, known.is_vacant) == (from, *epoch, false)
            }
            _ => {
                self.posts.insert(post.clone(), told);
                true
            }
        }
    }

    /// Stops deciding in a tenure. If the map still shows it a while later, it was not over.
    pub fn renounce(&mut self, tenure: Tenure, now: Instant) {
        self.renounced.insert(tenure, now + self.patience());
    }

    pub fn holder(&self, post: &NodeName) -> Option<&NodeName> {
        Some(&self.posts.get(post)?.holder)
    }

    pub fn tenure(&self, post: &NodeName) -> Option<Tenure> {
        let epoch = self.posts.get(post)?.epoch;
        let post = post.clone();
        Some(Tenure { post, epoch })
    }

    pub fn reach(&self, post: &NodeName, now: Instant) -> Reach {
        let patience = match self.is_etcd_reachable {
            true => self.patience(),
            false => LINK_PATIENCE,
        };
        let since = self.orphaned.get(post).copied();
        match self.tended(post) {
            // While it slept, the post may have gone to another.
            Some(Reach::Own(_)) if !self.is_sure(now) && self.is_waking(now) => Reach::Changing,
            Some(reach) => reach,
            None if self.is_waking(now) => Reach::Changing,
            None if self.posts.contains_key(post) && now < since.unwrap_or(now) + patience => {
                Reach::Changing
            }
            None => Reach::Lost,
        }
    }

    /// Whether etcd cannot have given this node's posts to another.
    pub fn is_sure(&self, now: Instant) -> bool {
        self.lease_until.is_some_and(|until| now < until)
    }

    pub fn has_lost(&self, node: &NodeName, now: Instant) -> bool {
        (self.unlinked.get(node)).is_some_and(|&since| now >= since + LINK_PATIENCE)
    }

    /// A lost node has just come back, and what was decided on its side may have yet to arrive.
    pub fn is_healing(&self, now: Instant) -> bool {
        self.relinked.is_some_and(|at| now < at + LINK_PATIENCE)
    }

    pub fn is_linked(&self, node: &NodeName) -> bool {
        *node != self.own && !self.unlinked.contains_key(node)
    }

    /// Links and etcd have yet to answer after a start or a pause.
    pub fn is_waking(&self, now: Instant) -> bool {
        self.has_stalled(now) || now < self.woken + self.lease + LINK_PATIENCE
    }

    /// The longest that a post is without a holder while etcd works.
    pub fn patience(&self) -> Duration {
        self.lease + TAKEOVER
    }

    pub fn summary(&self, now: Instant) -> Summary {
        let reach = |post: &NodeName| (post.clone(), self.reach(post, now));
        let is_sure = self.is_sure(now);
        let lost = self.unlinked.keys().filter(|it| self.has_lost(it, now));
        Summary {
            posts: self.posts.keys().map(reach).collect(),
            lost: lost.cloned().collect(),
            flags: [
                true,
                is_sure,
                self.is_waking(now),
                self.is_healing(now),
                self.is_etcd_reachable,
            ],
        }
    }

    fn has_stalled(&self, now: Instant) -> bool {
        now > self.observed + self.lease / 2
    }

    fn tended(&self, name: &NodeName) -> Option<Reach> {
        let post = self.posts.get(name).filter(|post| !post.is_vacant)?;
        if post.holder != self.own {
            return (self.is_linked(&post.holder)).then(|| Reach::Linked(post.holder.clone()));
        }
        let is_renounced = |it: &Tenure| it.post == *name && it.epoch == post.epoch;
        (!self.renounced.keys().any(is_renounced)).then_some(Reach::Own(post.epoch))
    }
}

/// `names`, each with the time that `known` has for it, or else with `now`.
fn since_when<'a>(
    known: &BTreeMap<NodeName, Instant>,
    names: impl Iterator<Item = &'a NodeName>,
    now: Instant,
) -> BTreeMap<NodeName, Instant> {
    let since = |name: &NodeName| (name.clone(), known.get(name).copied().unwrap_or(now));
    names.map(since).collect()
}

#[cfg(test)]
#[path = "outlook_tests.rs"]
mod tests;
