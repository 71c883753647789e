//! The calls that the database does not have yet.
//!
//! Each change is written at once into a file whose room is already taken, and never synced: the
//! page cache outlives the process, so neither `kill -9` nor a full disk brings back what ended.
//! Records fill one half of the file. Then those that are still needed start the other half, so
//! that a crash in between finds them in the first.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use super::format::{CallRows, Value};

pub(super) const BYTES: usize = 2 * HALF;
const HALF: usize = 2 << 20;
/// The most that a half starts with, so that halves do not change at every record.
const MOST_CARRIED: usize = HALF / 4 * 3;
/// Checksum, value's length, serial and group's length.
const HEADER_BYTES: usize = 4 + 4 + 8 + 1;
/// In place of a group: changes were left out, so no call saved before this can be trusted.
const OVERFLOW: &str = "";
/// No relay counts this far, and counting on from a higher serial could overflow.
pub(super) const MAX_SERIAL: u64 = u64::MAX / 2;

pub(super) struct Journal {
    file: File,
    state: State,
}

#[derive(Default)]
pub(super) struct State {
    unsaved: BTreeMap<Arc<str>, Entry>,
    /// Grows with each change, and is never reused in a store's life.
    serial: u64,
    /// Where the present half begins.
    half: usize,
    /// How much of it is written.
    used: usize,
}

struct Entry {
    serial: u64,
    value: Value,
    /// Whether the database's row would be wrong without it.
    needed: bool,
}

/// Every call that has changed since the last commit, up to the change `serial`.
pub(super) struct Unsaved {
    pub calls: Vec<(Arc<str>, Value)>,
    pub serial: u64,
}

impl Journal {
    pub fn resume(file: File, state: State) -> Self {
        Self { file, state }
    }

    pub fn record(&mut self, group: &str, value: Value) -> io::Result<()> {
        let (state, mut bytes) = (&mut self.state, Vec::new());
        encode(&mut bytes, state.serial + 1, group, &value);
        state.note(group, value, true);
        let (mut half, mut used) = (state.half, state.used);
        if used + bytes.len() > HALF {
            (half, used, bytes) = (HALF - half, 0, state.carried());
        }
        // After a failure the next record starts the other half, and takes this one along.
        state.used = HALF;
        self.file.write_all_at(&bytes, (half + used) as u64)?;
        (state.half, state.used) = (half, used + bytes.len());
        Ok(())
    }

    /// Notes a change for the database alone.
    pub fn refresh(&mut self, group: &str, value: Value) {
        let earlier = self.state.unsaved.get(group);
        let needed = earlier.is_some_and(|entry| entry.needed);
        self.state.note(group, value, needed);
    }

    pub fn last_unsaved(&self) -> Option<u64> {
        (!self.state.unsaved.is_empty()).then_some(self.state.serial)
    }

    pub fn unsaved(&self) -> Unsaved {
        let entries = self.state.unsaved.iter();
        let calls = entries.map(|(group, entry)| (group.clone(), entry.value.clone()));
        Unsaved {
            calls: calls.collect(),
            serial: self.state.serial,
        }
    }

    pub fn committed(&mut self, serial: u64) {
        self.state.unsaved.retain(|_, entry| entry.serial > serial);
    }
}

impl State {
    fn note(&mut self, group: &str, value: Value, needed: bool) {
        self.serial += 1;
        let entry = Entry {
            serial: self.serial,
            value,
            needed,
        };
        self.unsaved.insert(group.into(), entry);
    }

    /// The records that a new half starts with.
    fn carried(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        for (group, entry) in self.unsaved.iter().filter(|(_, entry)| entry.needed) {
            encode(&mut bytes, entry.serial, group, &entry.value);
            if bytes.len() > MOST_CARRIED {
                bytes.clear();
                encode(&mut bytes, self.serial, OVERFLOW, &None);
                break;
            }
        }
        bytes
    }
}

/// Applies to `rows` the records of `file` that are newer than they are.
pub(super) fn replay(file: &[u8], rows: &mut CallRows) -> State {
    let mut state = State::default();
    let mut records = Vec::new();
    for (half, bytes) in [0, HALF].into_iter().zip(file.chunks(HALF)) {
        let mut rest = bytes;
        // Records of an earlier round may follow the last one. Their serials say so.
        while let Some((serial, group, value)) = decode(&mut rest) {
            if serial > state.serial {
                // Records that were carried over are not in order, so the half's end is unknown.
                (state.serial, state.half, state.used) = (serial, half, HALF);
            }
            if serial > rows.serial {
                records.push((serial, group, value));
            }
        }
    }
    state.serial = state.serial.max(rows.serial);
    records.sort_by_key(|(serial, ..)| *serial);
    for (_, group, value) in records {
        if group == OVERFLOW {
            for group in std::mem::take(&mut rows.calls).into_keys() {
                state.note(&group, None, true);
            }
        } else if value.is_empty() {
            rows.calls.remove(group);
            state.note(group, None, true);
        } else {
            rows.calls.insert(group.into(), value.into());
            state.note(group, Some(value.into()), true);
        }
    }
    state
}

pub(super) fn encode(out: &mut Vec<u8>, serial: u64, group: &str, value: &Value) {
    let (start, value) = (out.len(), value.as_deref().unwrap_or_default());
    out.extend([0; 4]);
    out.extend((value.len() as u32).to_le_bytes());
    out.extend(serial.to_le_bytes());
    out.push(group.len() as u8);
    out.extend_from_slice(group.as_bytes());
    out.extend_from_slice(value);
    let (checksum, covered) = out[start..].split_at_mut(4);
    checksum.copy_from_slice(&crc32fast::hash(covered).to_le_bytes());
}

/// Takes a record off the front of `bytes`, if a whole one is there.
fn decode<'a>(bytes: &mut &'a [u8]) -> Option<(u64, &'a str, &'a [u8])> {
    let (checksum, rest) = bytes.split_first_chunk()?;
    let (value_len, rest) = rest.split_first_chunk()?;
    let (serial, rest) = rest.split_first_chunk()?;
    let (&group_len, rest) = rest.split_first()?;
    let (group, rest) = rest.split_at_checked(group_len.into())?;
    let (value, rest) = rest.split_at_checked(u32::from_le_bytes(*value_len) as usize)?;
    let covered = &bytes[4..HEADER_BYTES + group.len() + value.len()];
    let serial = u64::from_le_bytes(*serial);
    if crc32fast::hash(covered) != u32::from_le_bytes(*checksum) || serial > MAX_SERIAL {
        return None;
    }
    *bytes = rest;
    Some((serial, str::from_utf8(group).ok()?, value))
}
