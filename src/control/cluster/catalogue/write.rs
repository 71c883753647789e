//! Turns a change into transactions that stay within etcd's default limits.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

use super::rows::{
    HEAD, MemberRow, Reader, Seat, Seats, SettingsRow, Stamp, Subject, UserRow, group_key,
    member_key,
};
use super::seal::Unreadable;
use crate::cluster::etcd::{self, Client, Compare, MAX_OPS, Op};
use crate::config::{GroupId, GroupSettings, MemberId, NodeName};

/// Leaves room for the settings, the guard, the head and the removal of leftovers.
const MAX_MEMBER_ROWS: usize = MAX_OPS - 8;
/// Of members in one transaction. A thin link must carry it before the request times out.
const PAGE_BYTES: usize = 128 << 10;

/// One change of one subject. Only its last transaction changes what is in force.
pub(super) struct Write {
    pub guard: String,
    /// The guard's revision when the change was checked.
    checked_at: i64,
    /// What the guard holds afterwards. No other write leaves the same value.
    pub mark: Option<Vec<u8>>,
    transactions: Vec<Vec<Op>>,
}

/// A change of some of a group's members.
pub(super) struct Seating {
    pub seat: Option<Seat>,
    pub was_member: bool,
}

impl Write {
    /// Returns its revision, or `None` if somebody else has changed the subject first.
    pub async fn commit(&self, etcd: &Client) -> Result<Option<i64>, etcd::Error> {
        let mut revision = self.checked_at;
        for ops in &self.transactions {
            let unchanged = Compare::Modified(self.guard.clone(), revision);
            match etcd.txn(&[unchanged], ops).await? {
                Some(next) => revision = next,
                None => return Ok(None),
            }
        }
        Ok(Some(revision))
    }
}

impl Reader<'_> {
    fn put(self, key: String, value: &impl Serialize) -> Op {
        let value = self.seal.close(&key, value);
        Op::Put(key, value)
    }

    /// Ends `ops` by changing the guard. Without a `value`, they must delete it.
    fn write(self, subject: Subject, mut ops: Vec<Op>, value: Option<impl Serialize>) -> Write {
        let guard = subject.guard();
        let mark = value.map(|value| self.seal.close(&guard, &value));
        ops.extend(mark.clone().map(|mark| Op::Put(guard.clone(), mark)));
        ops.push(self.put(HEAD.into(), &()));
        Write {
            checked_at: self.modified(&guard),
            guard,
            mark,
            transactions: vec![ops],
        }
    }

    fn write_group(self, id: &GroupId, ops: Vec<Op>) -> Write {
        let stamp = Stamp { claimed_by: None };
        self.write(Subject::Group(id.clone()), ops, Some(stamp))
    }

    /// Asks the other nodes to leave the group alone for a moment.
    pub fn claim(self, id: &GroupId, by: &NodeName) -> Vec<Op> {
        let claimed_by = Some(by.clone());
        vec![
            self.put(Subject::Group(id.clone()).guard(), &Stamp { claimed_by }),
            self.put(HEAD.into(), &()),
        ]
    }

    pub fn set_user(self, id: &MemberId, row: &UserRow) -> Write {
        let subject = Subject::User(id.clone());
        let row = Some(row).filter(|row| **row != UserRow::default());
        let removal = row.is_none().then(|| Op::Delete(subject.guard()));
        self.write(subject, removal.into_iter().collect(), row)
    }

    pub fn remove_group(self, id: &GroupId) -> Write {
        let removal = Op::DeletePrefix(group_key(id, ""));
        self.write(
            Subject::Group(id.clone()),
            vec![removal, remove_call(id)],
            None::<()>,
        )
    }

    /// Gives a group these settings, and changes these of its members. `None` if nothing differs.
    pub fn put_group(
        self,
        settings: &GroupSettings,
        changes: BTreeMap<MemberId, Seating>,
        by: &NodeName,
    ) -> Result<Option<Write>, Unreadable> {
        let (id, present) = (&settings.id, self.settings(&settings.id)?);
        let is_same = present.as_ref().is_some_and(|it| it.settings == *settings);
        if is_same && changes.is_empty() {
            return Ok(None);
        }
        let is_new = present.is_none();
        let row = SettingsRow {
            settings: settings.clone(),
            pages: present.and_then(|present| present.pages),
        };
        let mut write = if let Some(mut ops) = self.member_rows(id, &changes) {
            ops.extend(self.remove_abandoned_pages(&row));
            ops.extend((!is_same).then(|| self.put(group_key(id, "settings"), &row)));
            self.write_group(id, ops)
        } else {
            let mut seats = self.seats(&row)?;
            seats.extend(changes.into_iter().map(|(id, it)| (id, Ok(it.seat))));
            self.rewrite(row, seats, by)?
        };
        if let Some(last) = write.transactions.last_mut().filter(|_| is_new) {
            last.push(remove_call(id));
        }
        Ok(Some(write))
    }

    /// `None` if they are too much for one transaction.
    fn member_rows(self, id: &GroupId, changes: &BTreeMap<MemberId, Seating>) -> Option<Vec<Op>> {
        let (mut ops, mut bytes) = (Vec::new(), 0);
        for (member, Seating { seat, was_member }) in changes {
            let key = member_key(id, member);
            let covers = match self.get::<MemberRow>(&key) {
                Ok(row) => row.map_or(*was_member, |row| row.covers),
                Err(_) => true,
            };
            if seat.is_none() && !covers {
                ops.push(Op::Delete(key));
            } else {
                let seat = seat.clone();
                let value = self.seal.close(&key, &MemberRow { seat, covers });
                bytes += key.len() + value.len();
                ops.push(Op::Put(key, value));
            }
            if ops.len() > MAX_MEMBER_ROWS || bytes > PAGE_BYTES {
                return None;
            }
        }
        Some(ops)
    }

    /// Writes all members as new pages, and then puts those in force.
    fn rewrite(self, old: SettingsRow, seats: Seats, by: &NodeName) -> Result<Write, Unreadable> {
        let id = &old.settings.id;
        let mut pages = Vec::<Vec<Seat>>::new();
        let mut room = 0_usize;
        for seat in seats.into_values() {
            let Some(seat) = seat? else { continue };
            let bytes = serde_json::to_vec(&seat).map_or(0, |json| json.len());
            match pages.last_mut().filter(|_| bytes <= room) {
                Some(page) => page.push(seat),
                None => {
                    pages.push(vec![seat]);
                    room = PAGE_BYTES;
                }
            }
            room = room.saturating_sub(bytes);
        }
        let set = format!("{:016x}", fastrand::u64(..));
        let mut abandoned = self.remove_abandoned_pages(&old);
        let stages = pages.iter().enumerate().map(|(index, page)| {
            let mut ops = self.claim(id, by);
            ops.push(self.put(group_key(id, &format!("pages/{set}/{index}")), page));
            ops.append(&mut abandoned);
            ops
        });
        let stages: Vec<_> = stages.collect();
        let new = SettingsRow {
            settings: old.settings.clone(),
            pages: Some(set),
        };
        let mut ops = vec![
            self.put(group_key(id, "settings"), &new),
            Op::DeletePrefix(group_key(id, "members/")),
        ];
        ops.extend(old.pages.iter().map(|set| remove_pages(id, set)));
        let mut write = self.write_group(id, ops);
        write.transactions.splice(..0, stages);
        Ok(write)
    }

    /// A write that broke off leaves its pages. The next one clears them, so there is one such set.
    fn remove_abandoned_pages(self, group: &SettingsRow) -> Vec<Op> {
        let id = &group.settings.id;
        let keys = self.keys_under(group_key(id, "pages/"));
        let sets: BTreeSet<_> = keys.filter_map(|key| key.rsplit('/').nth(1)).collect();
        let sets = sets.into_iter();
        let abandoned = sets.filter(|set| Some(*set) != group.pages.as_deref());
        abandoned.map(|set| remove_pages(id, set)).collect()
    }
}

/// A new group must not inherit the call of an earlier one of its name.
fn remove_call(id: &GroupId) -> Op {
    Op::Delete(format!("calls/{id}"))
}

fn remove_pages(id: &GroupId, set: &str) -> Op {
    Op::DeletePrefix(group_key(id, &format!("pages/{set}/")))
}
