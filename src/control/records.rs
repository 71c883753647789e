//! What one process tells the next of its registry. Releases pass these types to each other as they
//! serialise, so a field may be added with a default, but none may be renamed.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize, Serializer};

use super::{Node, Origin, Registry};
use crate::call::Saved;
use crate::config::{Group, GroupId, GroupSettings, Member};
use crate::policy::Bookmark;
use crate::store::{Contents, SharedRows, StoredUsers};

/// What a store would hold, for a relay that has none.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Records {
    users: StoredUsers,
    groups: Vec<GroupRecord>,
    calls: Vec<(GroupId, Saved)>,
    #[serde(default)]
    shared: SharedRows,
}

#[derive(Serialize, Deserialize)]
struct GroupRecord {
    settings: GroupSettings,
    #[serde(serialize_with = "with_secrets")]
    members: Vec<Member>,
}

fn with_secrets<S: Serializer>(members: &[Member], to: S) -> Result<S::Ok, S::Error> {
    to.collect_seq(members.iter().map(Member::with_secrets))
}

impl From<Records> for Contents<Saved> {
    fn from(records: Records) -> Self {
        let groups = (records.groups.into_iter()).map(|GroupRecord { settings, members }| {
            let id = settings.id.clone();
            let group = Group {
                settings,
                members,
                direct: None,
            };
            (id, group)
        });
        let calls = records.calls.into_iter();
        Self {
            users: records.users,
            groups: groups.collect(),
            calls: calls.map(|(id, call)| (id, call, Duration::ZERO)).collect(),
            data: Default::default(),
            counters: Default::default(),
            shared: records.shared,
        }
    }
}

/// Where each group's continuous video and audio stand.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Bookmarks(Vec<(GroupId, [Option<Bookmark>; 2])>);

impl Node {
    pub fn records(&self, now: Instant) -> Records {
        let shared = self.cluster().map(|cluster| cluster.catalogue.rows());
        let registry = self.registry();
        let groups = registry.groups_after(None);
        let of_the_api = groups.filter(|group| group.origin == Origin::Api && shared.is_none());
        let groups = of_the_api.map(|group| GroupRecord {
            settings: group.settings.clone(),
            members: group.members().to_vec(),
        });
        Records {
            users: registry.users.stored(),
            groups: groups.collect(),
            calls: registry.calls(now).collect(),
            shared: shared.unwrap_or_default(),
        }
    }
}

impl Registry {
    /// The calls that the definitions alone would not give.
    pub(super) fn calls(&self, now: Instant) -> impl Iterator<Item = (GroupId, Saved)> {
        self.groups_after(None)
            .map(move |group| (group.settings.id.clone(), group.call.save(now)))
            .filter(|(_, saved)| !saved.is_empty())
    }

    /// The workers must be paused.
    pub fn bookmarks(&self) -> Bookmarks {
        let each = self.groups_after(None).filter_map(|group| {
            let splices = self.splices(group)?.each_ref();
            Some((group.settings.id.clone(), splices.map(|it| it.bookmark())))
        });
        Bookmarks(each.collect())
    }

    /// The workers must be paused.
    pub fn open_at(&self, bookmarks: Bookmarks) {
        for (id, bookmarks) in bookmarks.0 {
            let splices = self.group(&id).ok().and_then(|group| self.splices(group));
            for (splice, bookmark) in splices.into_iter().flatten().zip(bookmarks) {
                bookmark.into_iter().for_each(|at| splice.open_at(at));
            }
        }
    }
}
