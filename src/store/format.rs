//! The tables, and the bytes of their keys and values. Every later release must read these.
//!
//! To add a table: name it here, give [`Batch`] a method that writes it, and [`read`] it into
//! [`Contents`]. A table that is absent reads as empty, and one that a release does not know is
//! left alone, so that needs no new [`FORMAT`].

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use redb::{ReadTransaction, ReadableTable, TableDefinition, TableError};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::Cause;
use super::journal::{MAX_SERIAL, Unsaved};
use crate::config::{Group, GroupId, GroupSettings, Member, MemberId};
use crate::data::{ItemId, Record};

/// Raise this when an earlier release would misread the store, and keep reading the old one.
pub(super) const FORMAT: u32 = 1;
/// The first byte of every value. JSON follows it.
const ENCODING: u8 = 1;

const META: Table = Table("meta");
const GROUPS: Table = Table("groups");
const MEMBERS: Table = Table("members");
const CALLS: Table = Table("calls");
const COUNTERS: Table = Table("counters");

const FORMAT_KEY: &str = "format";
/// The serial of the last journal record that the database has caught up with.
const JOURNAL_KEY: &str = "journal";

/// Keys and values are plain bytes, whose encoding no release of `redb` changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Table(pub(super) &'static str);

/// `None` for a row that is absent.
pub(super) type Value = Option<Arc<[u8]>>;

#[derive(Debug)]
pub(super) enum Change {
    Set(Table, Vec<u8>, Value),
    Clear(Table, Range<Vec<u8>>),
}

impl Change {
    pub fn table(&self) -> Table {
        match self {
            Self::Set(table, ..) | Self::Clear(table, _) => *table,
        }
    }
}

/// Changes that are made together or not at all.
#[derive(Default)]
pub(crate) struct Batch(pub(super) Vec<Change>);

impl Batch {
    /// What an empty store holds.
    pub(super) fn first() -> Self {
        let mut batch = Self::default();
        batch.put(META, FORMAT_KEY, &FORMAT);
        batch
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn put_group(&mut self, settings: &GroupSettings) {
        self.put(GROUPS, settings.id.as_str(), settings);
    }

    /// Its members go with it.
    pub fn remove_group(&mut self, group: &GroupId) {
        self.0
            .push(Change::Set(GROUPS, group.as_str().into(), None));
        let keys = format!("{group}\0").into()..format!("{group}\u{1}").into();
        self.0.push(Change::Clear(MEMBERS, keys));
    }

    pub fn put_member(&mut self, group: &GroupId, member: &Member) {
        self.put(
            MEMBERS,
            &member_key(group, &member.id),
            &member.with_secrets(),
        );
    }

    pub fn remove_member(&mut self, group: &GroupId, member: &MemberId) {
        let key = member_key(group, member).into();
        self.0.push(Change::Set(MEMBERS, key, None));
    }

    pub fn put_counter(&mut self, name: &str, next: u64) {
        self.put(COUNTERS, name, &next);
    }

    pub(super) fn put_calls(&mut self, unsaved: &Unsaved) {
        for (group, value) in &unsaved.calls {
            let key = group.as_bytes().into();
            self.0.push(Change::Set(CALLS, key, value.clone()));
        }
        if !unsaved.calls.is_empty() {
            self.put(META, JOURNAL_KEY, &unsaved.serial);
        }
    }

    /// With `None`, removes the row.
    pub(super) fn set(&mut self, table: Table, key: &str, value: Option<impl Serialize>) {
        let value = value.as_ref().map(encode);
        self.0.push(Change::Set(table, key.into(), value));
    }

    pub(super) fn put(&mut self, table: Table, key: &str, value: &impl Serialize) {
        self.set(table, key, Some(value));
    }
}

/// Identifiers hold no control characters, so a group's members are adjacent.
pub(super) fn member_key(group: &GroupId, member: &MemberId) -> String {
    format!("{group}\0{member}")
}

/// All that a store held at the start. `C` is a group's call.
pub(crate) struct Contents<C> {
    pub users: super::StoredUsers,
    pub groups: BTreeMap<GroupId, Group>,
    /// Each with the time that has passed since it was saved.
    pub calls: Vec<(GroupId, C, Duration)>,
    pub data: BTreeMap<ItemId, Record>,
    pub counters: BTreeMap<String, u64>,
    pub shared: super::SharedRows,
}

/// The calls as the database has them, before the journal is applied.
#[derive(Default)]
pub(super) struct CallRows {
    pub calls: BTreeMap<Arc<str>, Arc<[u8]>>,
    pub serial: u64,
}

#[derive(Serialize, Deserialize)]
struct CallRecord<C> {
    /// Since 1970: no other clock runs on through a reboot.
    saved_at_ms: u64,
    call: C,
}

/// Reads every table. The calls come apart, still encoded.
pub(super) fn read<C>(from: &ReadTransaction) -> Result<(Contents<C>, CallRows), Cause> {
    let (mut format, mut rows) = (None::<u32>, CallRows::default());
    META.scan(from, |key, value| {
        match key {
            FORMAT_KEY => format = Some(META.decode(key, value)?),
            JOURNAL_KEY => rows.serial = META.decode(key, value)?,
            _ => {}
        }
        match format {
            Some(found) if found > FORMAT => Err(Cause::Newer(format!("it has format {found}"))),
            _ => Ok(()),
        }
    })?;
    if format != Some(FORMAT) {
        return Err(Cause::Damaged("it names no format of mcrelay's".into()));
    }
    if rows.serial > MAX_SERIAL {
        return Err(META.damaged(JOURNAL_KEY, "its serial is too high"));
    }
    let mut contents = Contents {
        users: super::users::read(from)?,
        groups: BTreeMap::new(),
        calls: Vec::new(),
        data: super::data::read(from)?,
        counters: BTreeMap::new(),
        shared: super::shared::read(from)?,
    };
    GROUPS.scan(from, |key, value| {
        let (settings, members): (GroupSettings, _) = (GROUPS.decode(key, value)?, Vec::new());
        (contents.groups).insert(
            settings.id.clone(),
            Group {
                direct: None,
                settings,
                members,
            },
        );
        Ok(())
    })?;
    MEMBERS.scan(from, |key, value| {
        let group = key.split_once('\0');
        let group = group.and_then(|(group, _)| contents.groups.get_mut(group));
        let group = group.ok_or_else(|| MEMBERS.damaged(key, "it has no group"))?;
        group.members.push(MEMBERS.decode(key, value)?);
        Ok(())
    })?;
    COUNTERS.scan(from, |key, value| {
        (contents.counters).insert(key.into(), COUNTERS.decode(key, value)?);
        Ok(())
    })?;
    CALLS.scan(from, |key, value| {
        rows.calls.insert(key.into(), value.into());
        Ok(())
    })?;
    Ok((contents, rows))
}

pub(super) fn encode_call(call: Option<&impl Serialize>) -> Value {
    let saved_at_ms = wall_clock_ms();
    call.map(|call| encode(&CallRecord { saved_at_ms, call }))
}

pub(super) fn decode_calls<C: DeserializeOwned>(
    rows: &BTreeMap<Arc<str>, Arc<[u8]>>,
) -> Result<Vec<(GroupId, C, Duration)>, Cause> {
    let now = wall_clock_ms();
    let calls = rows.iter().map(|(key, value)| {
        let group = key.parse().map_err(|fault| CALLS.damaged(key, fault))?;
        let CallRecord { saved_at_ms, call } = CALLS.decode(key, value)?;
        let age = Duration::from_millis(now.saturating_sub(saved_at_ms));
        Ok((group, call, age))
    });
    calls.collect()
}

fn wall_clock_ms() -> u64 {
    let elapsed = SystemTime::UNIX_EPOCH.elapsed();
    elapsed.unwrap_or_default().as_millis() as u64
}

fn encode(value: &impl Serialize) -> Arc<[u8]> {
    let mut bytes = vec![ENCODING];
    serde_json::to_writer(&mut bytes, value).expect("records have only text for keys");
    bytes.into()
}

impl Table {
    pub fn definition(self) -> TableDefinition<'static, &'static [u8], &'static [u8]> {
        TableDefinition::new(self.0)
    }

    pub(super) fn scan(
        self,
        from: &ReadTransaction,
        mut visit: impl FnMut(&str, &[u8]) -> Result<(), Cause>,
    ) -> Result<(), Cause> {
        let table = match from.open_table(self.definition()) {
            Err(TableError::TableDoesNotExist(_)) => return Ok(()),
            other => other.map_err(Cause::damaged)?,
        };
        for row in table.iter().map_err(Cause::damaged)? {
            let (key, value) = row.map_err(Cause::damaged)?;
            visit(&String::from_utf8_lossy(key.value()), value.value())?;
        }
        Ok(())
    }

    pub(super) fn decode<T: DeserializeOwned>(self, key: &str, value: &[u8]) -> Result<T, Cause> {
        let newer =
            |what: &str| Cause::Newer(format!("row {key:?} of table {} has {what}", self.0));
        match value {
            [ENCODING, json @ ..] => serde_json::from_slice(json).map_err(|error| {
                // The checksums were right, so well-formed JSON is as some release wrote it. The
                // error's own words could quote a key.
                match error.is_data() {
                    true => newer("a key or value that is unknown here"),
                    false => self.damaged(key, "it is not JSON"),
                }
            }),
            [] | [0, ..] => Err(self.damaged(key, "it names no encoding")),
            [encoding, ..] => Err(newer(&format!("encoding {encoding}"))),
        }
    }

    pub(super) fn damaged(self, key: &str, how: impl std::fmt::Display) -> Cause {
        Cause::Damaged(format!("row {key:?} of table {}: {how}", self.0))
    }
}
