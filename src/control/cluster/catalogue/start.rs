//! What a node of a cluster starts with.

use std::collections::HashSet;
use std::mem::take;
use std::time::Instant;

use tracing::warn;

use super::apply::Scope;
use super::rows::{PREFIX, Subject};
use crate::cluster::etcd::block_on;
use crate::control::Registry;
use crate::control::cluster::Cluster;
use crate::control::set_aside::SetAside;
use crate::store::{Contents, StoredUsers};

impl Cluster {
    /// Puts the shared definitions in force, from etcd or else from the store's copy. It takes
    /// those of a single node out of `contents`, and leaves what belongs to the config file.
    pub(in crate::control) fn load_definitions<C>(
        &self,
        contents: &mut Contents<C>,
        registry: &mut Registry,
        set_aside: &mut SetAside,
    ) {
        let mut single = take(&mut contents.users);
        single
            .affiliations
            .retain(|it| registry.group(&it.0.0).is_ok());
        contents.users.affiliations = take(&mut single.affiliations);

        let catalogue = &self.catalogue;
        catalogue.state().rows = take(&mut contents.shared);
        let read_at = self.read_definitions();
        catalogue.read(|rows| {
            let subjects = rows.rows.keys().filter_map(|key| Subject::of(key));
            let mut subjects: Vec<_> = subjects.map(|(subject, _)| subject).collect();
            subjects.dedup();
            for subject in subjects {
                match subject {
                    Subject::User(id) => drop(registry.share_user(rows, &id)),
                    Subject::Group(id) => {
                        registry.share_group(rows, set_aside, &id, Scope::Whole, Instant::now());
                    }
                }
            }
            let groups = take(&mut contents.groups).into_keys().map(Subject::Group);
            let left_out = groups.chain(users(single));
            let left_out = left_out.filter(|subject| rows.modified(&subject.guard()) == 0);
            if let count @ 1.. = left_out.count() {
                warn!(
                    "the store has {count} groups and users from before this node joined a \
                     cluster. They are kept but not in force; to share them, stop the node and \
                     run `mcrelay import --config FILE`"
                );
            }
        });
        catalogue.reached(read_at);
    }

    /// Brings the rows up to date, and returns the revision that they are from.
    fn read_definitions(&self) -> Option<i64> {
        if !self.membership.is_etcd_reachable() {
            return None;
        }
        let snapshot = match block_on(self.etcd.range(PREFIX)) {
            Ok(snapshot) => snapshot.map_err(|error| error.to_string()),
            Err(error) => Err(error.to_string()),
        };
        let snapshot = snapshot
            .inspect_err(|error| {
                warn!("starting with the store's copy of the definitions: {error}")
            })
            .ok()?;
        let (revision, mut state) = (snapshot.revision, self.catalogue.state());
        for difference in state.differences(snapshot) {
            state.set(difference);
        }
        Some(revision)
    }
}

fn users(stored: StoredUsers) -> HashSet<Subject> {
    let with_profile = stored.profiles.into_iter().map(|(id, _)| id);
    let with_token = stored.tokens.into_iter().map(|(id, _)| id);
    with_profile.chain(with_token).map(Subject::User).collect()
}
