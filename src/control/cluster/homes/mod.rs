//! Who arbitrates for each shared group, and how the other nodes follow.
//!
//! The rules are in [`outlook`], [`role`], [`follow`] and [`input`], which do no I/O. The rest
//! connects them to the links, to etcd and to the API.

mod commit;
mod fence;
mod follow;
mod input;
mod message;
mod outlook;
mod requests;
mod role;

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use tokio::sync::{Mutex, Notify};
use tokio::time::{sleep, timeout};

pub(super) use fence::fence_key;
pub(crate) use message::{CallMessage, Implicit};
pub(in crate::control) use message::{Control, Input};
pub(crate) use requests::{Arbiter, Confirmation};
pub(in crate::control) use role::{Role, Sharing};

use self::fence::Fence;
use self::message::Item;
use self::outlook::{Outlook, Signs};
use super::Cluster;
use super::mesh::Message;
use crate::call::Tenure;
use crate::config::NodeName;
use crate::control::{Node, Registry};

const TICK: Duration = Duration::from_millis(50);
/// The most items in one message.
const BATCH: usize = 128;
/// How long a link's messages wait for the definitions that they were made under.
const DEFINITIONS_PATIENCE: Duration = Duration::from_millis(300);

#[derive(Default)]
pub(crate) struct Homes {
    /// A role or a commit may have changed.
    progress: Notify,
    has_claims: Notify,
    has_uncommitted: Notify,
    has_arrivals: Notify,
    committing: Mutex<Fence>,
    /// The definitions that were last waited for in vain. Nothing waits again until they are here.
    overdue: AtomicI64,
}

impl Cluster {
    /// Sends what the registry's operations have left for other nodes. It never waits.
    pub(in crate::control) fn flush_calls(&self, registry: &mut Registry) {
        let (homes, sharing) = (&self.homes, &mut registry.around.sharing);
        for (is_due, task) in [
            (!sharing.claims.is_empty(), &homes.has_claims),
            (!sharing.uncommitted.is_empty(), &homes.has_uncommitted),
            (!sharing.arrived.is_empty(), &homes.has_arrivals),
        ] {
            if is_due {
                task.notify_one();
            }
        }
        let mut out = std::mem::take(&mut sharing.out).into_iter().peekable();
        while let Some((to, ..)) = out.peek() {
            let to = to.clone();
            let alike = std::iter::from_fn(|| out.next_if(|next| next.0 == to));
            let message = Message::Call(CallMessage {
                revision: self.catalogue.latest(),
                items: alike.take(BATCH).map(|(_, id, it)| (id, it)).collect(),
            });
            match &to {
                Some(node) => self.mesh.send(node, &message),
                None => self.mesh.broadcast(&message),
            }
        }
    }
}

impl Registry {
    fn renounce(&mut self, tenure: Tenure, now: Instant) {
        if let Some(outlook) = &mut self.around.sharing.outlook {
            outlook.renounce(tenure, now);
        }
        self.review(now);
    }

    /// Brings the roles into line with the outlook, if that has changed.
    fn review(&mut self, now: Instant) {
        let sharing = &mut self.around.sharing;
        if let Some(summary) = sharing.outlook.as_ref().map(|it| it.summary(now))
            && summary != sharing.summary
        {
            sharing.summary = summary;
            self.realign(now);
        }
        self.feed_waiting(now);
    }

    /// Notes the members that the map has brought here since it was last looked at.
    fn note_arrivals(&mut self) {
        let Some(map) = self.map().cloned() else {
            return;
        };
        let Some(old) = self.around.sharing.map.replace(map.clone()) else {
            return;
        };
        let is_gained = |post| *map.server(post) == map.own && *old.server(post) != map.own;
        if !map.posts.keys().any(is_gained) {
            return;
        }
        let arrived = self.groups_after(None).flat_map(|group| {
            let members = group.members().iter();
            let members = members.filter(|member| map.serves(member) && !old.serves(member));
            members.map(|member| (group.settings.id.clone(), member.id.clone()))
        });
        let arrived: Vec<_> = arrived.collect();
        self.around.sharing.arrived.extend(arrived);
    }
}

impl Node {
    pub(super) async fn attend_homes(self: &Arc<Self>, cluster: &Cluster) {
        let observe = async {
            loop {
                self.observe();
                sleep(TICK).await;
            }
        };
        tokio::join!(
            observe,
            self.keep_claiming(cluster),
            self.keep_committing(cluster),
            self.keep_welcoming(cluster),
        );
    }

    fn observe(&self) {
        let Some(cluster) = self.cluster() else {
            return;
        };
        let (mut registry, now) = (self.registry(), Instant::now());
        let (around, settings) = (&mut registry.around, &cluster.settings);
        let Some(map) = &around.map else { return };
        let new = || Outlook::new(map.own.clone(), settings.cut_off, settings.lease, now);
        let signs = Signs {
            is_linked: |node: &NodeName| cluster.mesh.is_linked(node),
            lease_until: cluster.membership.lease_until(),
            is_etcd_reachable: cluster.membership.is_etcd_reachable(),
        };
        (around.sharing.outlook.get_or_insert_with(new)).observe(map, signs, now);
        if around.sharing.map.is_none() {
            registry.note_arrivals();
        }
        registry.hear_again(cluster.catalogue.applied(), now);
        registry.review(now);
        cluster.homes.progress.notify_waiters();
    }

    /// Has the members that come to this node told where their calls stand.
    async fn keep_welcoming(&self, cluster: &Cluster) {
        loop {
            cluster.homes.has_arrivals.notified().await;
            let mut arrived = Vec::from_iter(self.registry().around.sharing.arrived.clone());
            let has_key = |(group, member): &(_, _)| {
                let registry = self.registry();
                let member = registry.group(group).and_then(|group| group.member(member));
                member.is_ok_and(|member| member.control_key.is_some())
            };
            if arrived.iter().any(has_key) {
                self.renew_indices().await;
            }
            while !arrived.is_empty() {
                for (id, member) in arrived.split_off(arrived.len().saturating_sub(BATCH)) {
                    self.registry().welcome(&id, member, Instant::now());
                }
                tokio::task::yield_now().await;
            }
        }
    }

    /// Called after each [`Registry::set_map`].
    pub(super) fn on_map_changed(&self) {
        self.registry().note_arrivals();
        self.observe();
    }

    pub(super) fn on_link(&self, peer: &NodeName, is_up: bool) {
        self.observe();
        if is_up {
            self.registry().open_to(peer, Instant::now());
        }
    }

    /// A link's next message waits for this.
    pub(super) async fn on_call_message(self: &Arc<Self>, from: &NodeName, message: CallMessage) {
        let Some(cluster) = self.cluster() else {
            return;
        };
        let (catalogue, revision) = (&cluster.catalogue, message.revision);
        if (cluster.homes.overdue.load(Relaxed)..revision).contains(&catalogue.applied())
            && (timeout(DEFINITIONS_PATIENCE, catalogue.wait_applied(revision)).await).is_err()
        {
            cluster.homes.overdue.store(revision, Relaxed);
        }
        let (mut registry, now) = (self.registry(), Instant::now());
        let ahead = Some(revision).filter(|&revision| revision > catalogue.applied());
        for (id, item) in message.items {
            match item {
                Item::Decision(decision) => registry.hear(from, &id, *decision, ahead, now),
                Item::Deliver(message, to) => registry.deliver(from, &id, &message, &to),
                Item::Input(input) => registry.feed_passed_on(from, &id, input, now),
                Item::Merge(record) => registry.merge(from, &id, *record, now),
                Item::Ask(ticket, request) => {
                    tokio::spawn(self.clone().answer_asker(from.clone(), id, ticket, request));
                }
                Item::Answer(ticket, stands) => {
                    if let Some(asker) = registry.around.sharing.askers.remove(&ticket) {
                        // It may have given up.
                        let _ = asker.send(stands);
                    }
                }
            }
        }
    }

    /// Stops deciding for a post's groups, and commits their calls.
    pub(super) async fn yield_post(&self, post: &NodeName) {
        let Some(cluster) = self.cluster() else {
            return;
        };
        {
            let mut registry = self.registry();
            let outlook = registry.around.sharing.outlook.as_ref();
            if let Some(tenure) = outlook.and_then(|it| it.tenure(post)) {
                registry.renounce(tenure, Instant::now());
            }
        }
        // What cannot be committed is merged into the next home's call.
        let commit = async { while let Ok(true) = self.commit_next(cluster).await {} };
        let _ = timeout(cluster.settings.lease / 2, commit).await;
    }
}
