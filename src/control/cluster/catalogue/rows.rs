//! The definitions' keys in etcd, and what their values hold.
//!
//! A member has a row of its own, so that changing one costs little. When more members change at
//! once than a transaction can carry, the whole group is written as a set of pages, which counts
//! only once the group's settings name it. A member's row takes precedence over the pages.

use std::collections::BTreeMap;
use std::ops::Bound;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize, Serializer};

use super::seal::{Seal, Unreadable};
use crate::cluster::etcd::Entry;
use crate::config::{Alias, GroupId, GroupSettings, Member, MemberId, NodeName, User};
use crate::store::{SharedRow, SharedRows, TokenHash};

pub(super) const PREFIX: &str = "defs/";
/// Every transaction writes it, so its revision is that of the last change.
pub(super) const HEAD: &str = "defs/head";
const ESCAPED: &AsciiSet = &CONTROLS.add(b'/').add(b'%');

/// What one transaction changes. Transactions on different subjects never conflict.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Subject {
    Group(GroupId),
    User(MemberId),
}

/// What a key stands for within its subject.
pub(super) enum Part {
    Whole,
    Member(MemberId),
    /// Changes nothing that is in force.
    Scaffold,
}

impl Subject {
    pub fn of(key: &str) -> Option<(Self, Part)> {
        let unescape = |text| percent_decode_str(text).decode_utf8_lossy();
        let segments: Vec<_> = key.strip_prefix(PREFIX)?.split('/').collect();
        let (group, part) = match segments[..] {
            ["users", user] => {
                return Some((Self::User(unescape(user).parse().ok()?), Part::Whole));
            }
            ["groups", group, "settings"] => (group, Part::Whole),
            ["groups", group, "members", id] => (group, Part::Member(unescape(id).parse().ok()?)),
            ["groups", group, ..] => (group, Part::Scaffold),
            _ => return None,
        };
        Some((Self::Group(unescape(group).parse().ok()?), part))
    }

    /// The key that every transaction on the subject compares and changes.
    pub fn guard(&self) -> String {
        match self {
            Self::Group(id) => group_key(id, "stamp"),
            Self::User(id) => format!("{PREFIX}users/{}", escape(id.as_str())),
        }
    }
}

fn escape(id: &str) -> impl std::fmt::Display {
    utf8_percent_encode(id, ESCAPED)
}

pub(super) fn group_key(id: &GroupId, rest: &str) -> String {
    format!("{PREFIX}groups/{}/{rest}", escape(id.as_str()))
}

pub(super) fn member_key(group: &GroupId, id: &MemberId) -> String {
    group_key(group, &format!("members/{}", escape(id.as_str())))
}

/// The value of a group's guard.
#[derive(Serialize, Deserialize)]
pub(super) struct Stamp {
    /// This node is about to write, and the others let it go first.
    pub claimed_by: Option<NodeName>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct SettingsRow {
    pub settings: GroupSettings,
    /// The name of the set of pages in force.
    pub pages: Option<String>,
}

/// A member's place in a group.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Seat {
    #[serde(serialize_with = "with_secrets")]
    pub member: Member,
    /// Its choice, where that differs from its definition.
    pub affiliated: Option<bool>,
}

fn with_secrets<S: Serializer>(member: &Member, to: S) -> Result<S::Ok, S::Error> {
    member.with_secrets().serialize(to)
}

#[derive(Serialize, Deserialize)]
pub(super) struct MemberRow {
    /// `None` for a member that has been removed.
    pub seat: Option<Seat>,
    /// The pages have the member too, and would bring it back if this row were deleted.
    pub covers: bool,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct UserRow {
    pub profile: Option<User>,
    pub active_aliases: Vec<Alias>,
    pub token: Option<TokenHash>,
}

/// `None` for one that is not in the group.
pub(super) type Seats = BTreeMap<MemberId, Result<Option<Seat>, Unreadable>>;

pub(super) fn row(entry: Entry) -> (String, SharedRow) {
    let (modified, value) = (entry.modified, entry.value);
    (entry.key, SharedRow { modified, value })
}

/// Rows with the key that opens them.
#[derive(Clone, Copy)]
pub(super) struct Reader<'a> {
    pub rows: &'a SharedRows,
    pub seal: &'a Seal,
}

impl<'a> Reader<'a> {
    /// 0 for a key that is absent, as etcd has it.
    pub fn modified(self, key: &str) -> i64 {
        self.rows.get(key).map_or(0, |row| row.modified)
    }

    pub fn get<T: DeserializeOwned>(self, key: &str) -> Result<Option<T>, Unreadable> {
        let row = self.rows.get(key);
        row.map(|row| self.seal.open(key, &row.value)).transpose()
    }

    pub fn keys_under(self, prefix: String) -> impl Iterator<Item = &'a String> {
        let from = (Bound::Included(prefix.as_str()), Bound::Unbounded);
        let keys = self.rows.range::<str, _>(from).map(|(key, _)| key);
        keys.take_while(move |key| key.starts_with(&prefix))
    }

    pub fn settings(self, group: &GroupId) -> Result<Option<SettingsRow>, Unreadable> {
        self.get(&group_key(group, "settings"))
    }

    pub fn user(self, id: &MemberId) -> Result<UserRow, Unreadable> {
        let row = self.get(&Subject::User(id.clone()).guard())?;
        Ok(row.unwrap_or_default())
    }

    /// Right only for a member whose row has changed since the group's settings did.
    pub fn seat(self, group: &GroupId, id: &MemberId) -> Result<Option<Seat>, Unreadable> {
        let row: Option<MemberRow> = self.get(&member_key(group, id))?;
        Ok(row.and_then(|row| row.seat))
    }

    pub fn seats(self, group: &SettingsRow) -> Result<Seats, Unreadable> {
        let (id, mut seats) = (&group.settings.id, Seats::new());
        if let Some(set) = &group.pages {
            for key in self.keys_under(group_key(id, &format!("pages/{set}/"))) {
                let page: Vec<Seat> = self.get(key)?.unwrap_or_default();
                let page = page.into_iter();
                seats.extend(page.map(|seat| (seat.member.id.clone(), Ok(Some(seat)))));
            }
        }
        for key in self.keys_under(group_key(id, "members/")) {
            if let Some((_, Part::Member(member))) = Subject::of(key) {
                let seat = self.seat(id, &member);
                seats.insert(member, seat);
            }
        }
        Ok(seats)
    }
}
