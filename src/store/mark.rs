//! A number that can be raised on a full disk, since its few bytes are overwritten in place.
//! Every counter starts at or above it.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use super::Cause;
use super::directory::Directory;

const FILE: &str = "counters.mark";

pub(super) struct Mark {
    file: File,
    value: u64,
}

impl Mark {
    /// The stored value. A file that is missing or empty has never been raised.
    pub fn read(directory: &Directory) -> Result<u64, Cause> {
        decode(&directory.read(FILE, encode(0).len() + 1)?)
    }

    /// Takes the file's room, unless that was done before.
    pub fn open(directory: &Directory, value: u64) -> io::Result<Self> {
        let file = directory.open(FILE, true)?;
        let mut mark = Self { file, value };
        if mark.file.metadata()?.len() == 0 {
            mark.raise(value)?;
            directory.sync()?;
        }
        Ok(mark)
    }

    pub fn raise(&mut self, to: u64) -> io::Result<()> {
        self.value = self.value.max(to);
        self.file.write_all_at(&encode(self.value), 0)?;
        self.file.sync_data()
    }
}

pub(super) fn encode(value: u64) -> Vec<u8> {
    let value = value.to_le_bytes();
    [&value[..], &crc32fast::hash(&value).to_le_bytes()].concat()
}

pub(super) fn decode(bytes: &[u8]) -> Result<u64, Cause> {
    match bytes.first_chunk().copied().map(u64::from_le_bytes) {
        _ if bytes.is_empty() => Ok(0),
        Some(value) if bytes == encode(value) => Ok(value),
        _ => Err(Cause::Damaged(format!("{FILE} fails its checksum"))),
    }
}
