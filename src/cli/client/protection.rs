//! SRTCP for the client's control messages.
//!
//! An index used twice under one key breaks AES-GCM, and the relay would take the message for a
//! replay. So indices are reserved in a file, a block at a time, before they are used.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::ClientError;
use super::tally::Dropped;
use crate::config::ControlKey;
use crate::wire::srtcp::{Cipher, MASTER_LEN, Rejection, ReplayWindow};
use crate::wire::{Ssrc, rtcp};

const BLOCK: u32 = 1024;
/// Far above a key or an index.
const MAX_FILE_BYTES: u64 = 256;
/// How many of the relay's SSRCs keep a replay window. Only an authentic packet adds one.
const MAX_WINDOWS: usize = 64;

pub(super) struct Protection {
    cipher: Cipher,
    indices: Indices,
    windows: VecDeque<(Ssrc, ReplayWindow)>,
}

impl Protection {
    pub fn open(
        key_file: &Path,
        mki: Option<u32>,
        index_file: Option<&Path>,
    ) -> Result<Self, ClientError> {
        let master = read_key(key_file).map_err(blame(key_file))?;
        let mki = mki.map(u32::to_be_bytes);
        let beside_the_key = || key_file.with_added_extension("index");
        let path = index_file.map_or_else(beside_the_key, Path::to_owned);
        Ok(Self {
            cipher: Cipher::new(&master, mki.as_ref().map_or(&[], |mki| mki)),
            indices: Indices::open(&path).map_err(blame(&path))?,
            windows: VecDeque::new(),
        })
    }

    pub fn protect(&mut self, packet: &[u8]) -> Result<Vec<u8>, ClientError> {
        let protected = (self.indices.next())
            .and_then(|index| self.cipher.protect(packet, index).ok_or_else(used_up));
        protected.map_err(blame(&self.indices.path))
    }

    pub fn unprotect(&mut self, packet: &[u8], own: Ssrc) -> Result<Vec<u8>, Dropped> {
        let ssrc = rtcp::Header::parse(packet).ok_or(Dropped::Malformed)?.ssrc;
        // Both directions share the key, so the client's own packet would pass for the relay's.
        if ssrc == own {
            return Err(Dropped::Replayed);
        }
        let known = self.windows.iter().position(|&(known, _)| known == ssrc);
        let mut window = known.map_or_else(ReplayWindow::default, |index| self.windows[index].1);
        let plain = (self.cipher.unprotect(packet, &mut window)).map_err(|why| match why {
            Rejection::NotAuthentic => Dropped::NotAuthentic,
            Rejection::Replayed => Dropped::Replayed,
        })?;
        self.windows.remove(known.unwrap_or(MAX_WINDOWS - 1));
        self.windows.push_front((ssrc, window));
        Ok(plain)
    }
}

/// The file holds the first index that no run has reserved, in decimal.
struct Indices {
    path: PathBuf,
    file: File,
    reserved: Range<u32>,
}

impl Indices {
    fn open(path: &Path) -> io::Result<Self> {
        let mut options = File::options();
        let file = options.read(true).write(true).create(true).open(path)?;
        (file.try_lock()).map_err(|_| io::Error::other("another client is using it"))?;
        let first = match read_text(&file)?.trim() {
            "" => 0,
            text => text.parse().map_err(|_| {
                io::Error::other("it holds no SRTCP index: change the key, then remove this file")
            })?,
        };
        let mut indices = Self {
            path: path.to_owned(),
            file,
            reserved: first..first,
        };
        indices.reserve()?;
        // A new file outlasts a power cut only once its directory is written.
        let directory = path.canonicalize()?.with_file_name("");
        File::open(directory)?.sync_all()?;
        Ok(indices)
    }

    fn reserve(&mut self) -> io::Result<()> {
        let end = self.reserved.end.checked_add(BLOCK).ok_or_else(used_up)?;
        self.file
            .write_all_at(format!("{end:010}\n").as_bytes(), 0)?;
        self.file.sync_all()?;
        self.reserved.end = end;
        Ok(())
    }

    fn next(&mut self) -> io::Result<u32> {
        if self.reserved.is_empty() {
            self.reserve()?;
        }
        self.reserved.next().ok_or_else(used_up)
    }
}

fn read_key(path: &Path) -> io::Result<[u8; MASTER_LEN]> {
    let key = ControlKey::from_base64(&read_text(&File::open(path)?)?);
    let master = key.map(|key| key.master());
    master.ok_or_else(|| {
        io::Error::other(
            "expected the base64 of a 16-octet key and a 12-octet salt, as from \
             `openssl rand -base64 28`",
        )
    })
}

fn read_text(file: &File) -> io::Result<String> {
    let mut bytes = Vec::new();
    file.take(MAX_FILE_BYTES).read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

fn used_up() -> io::Error {
    io::Error::other("the key's SRTCP indices are used up: change the key, then remove this file")
}

fn blame(path: &Path) -> impl FnOnce(io::Error) -> ClientError {
    move |cause| ClientError::File {
        path: path.to_owned(),
        cause,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_index_is_given_out_twice() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("key.index");
        let mut given = Vec::new();
        for count in [1, 0, BLOCK, BLOCK + 1, 1] {
            let mut indices = Indices::open(&path).unwrap();
            assert!(Indices::open(&path).is_err(), "the file is locked");
            given.extend((0..count).map(|_| indices.next().unwrap()));
        }
        assert!(given.is_sorted_by(|earlier, later| earlier < later));
    }
}
