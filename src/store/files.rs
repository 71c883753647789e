//! The files of MCData, each under its item's identifier. Everything here waits for the disk.

use std::collections::HashMap;
use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};
use tracing::warn;

use crate::data::ItemId;

const DIRECTORY: &str = "files";
const UNFINISHED: &str = ".part";
/// A commit to the database may have to wait for all that is not yet on the disk.
const SYNC_BYTES: usize = 8 << 20;

#[derive(Clone)]
pub(crate) struct Files {
    store: PathBuf,
}

impl Files {
    pub(super) fn of(store: &Path) -> Self {
        Self {
            store: store.into(),
        }
    }

    pub fn directory(&self) -> PathBuf {
        self.store.join(DIRECTORY)
    }

    fn path(&self, id: ItemId) -> PathBuf {
        self.directory().join(id.to_string())
    }

    /// Removes what a crash has left: unfinished files, and those not `wanted`. Returns the sizes
    /// of the others. A name that the relay would not give is left alone.
    pub fn sweep(&self, wanted: impl Fn(ItemId) -> bool) -> io::Result<HashMap<ItemId, u64>> {
        let mut kept = HashMap::new();
        let entries = match fs::read_dir(self.directory()) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(kept),
            other => other?,
        };
        for entry in entries {
            let entry = entry?;
            let name = entry.file_name().to_string_lossy().into_owned();
            let unfinished = name.strip_suffix(UNFINISHED);
            match unfinished.unwrap_or(&name).parse() {
                Ok(id) if unfinished.is_none() && wanted(id) => {
                    kept.insert(id, fs::metadata(entry.path())?.len());
                }
                Ok(_) => remove(&entry.path()),
                Err(_) => {}
            }
        }
        Ok(kept)
    }

    pub fn create(&self, id: ItemId) -> io::Result<Incoming> {
        (DirBuilder::new().recursive(true).mode(0o700)).create(self.directory())?;
        let path = self.directory().join(format!("{id}{UNFINISHED}"));
        let file = (OpenOptions::new().write(true).create_new(true).mode(0o600)).open(&path)?;
        Ok(Incoming {
            files: self.clone(),
            id,
            file,
            unfinished: Some(path),
            hash: Sha256::new(),
            unsynced: 0,
        })
    }

    pub fn open(&self, id: ItemId) -> io::Result<File> {
        File::open(self.path(id))
    }

    pub fn remove(&self, id: ItemId) {
        remove(&self.path(id));
    }
}

/// What cannot be removed now is tried again at the next start.
fn remove(path: &Path) {
    match fs::remove_file(path) {
        Err(error) if error.kind() != ErrorKind::NotFound => {
            warn!("cannot remove {}: {error}", path.display());
        }
        _ => {}
    }
}

/// A file on its way in. Dropping it unfinished removes it.
pub(crate) struct Incoming {
    files: Files,
    id: ItemId,
    file: File,
    unfinished: Option<PathBuf>,
    hash: Sha256,
    unsynced: usize,
}

impl Incoming {
    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all(bytes)?;
        self.hash.update(bytes);
        self.unsynced += bytes.len();
        if self.unsynced >= SYNC_BYTES {
            self.unsynced = 0;
            self.file.sync_data()?;
        }
        Ok(())
    }

    /// Puts it on the disk under its final name, and returns its SHA-256 in hexadecimal.
    pub fn finish(&mut self) -> io::Result<String> {
        self.file.sync_all()?;
        if let Some(unfinished) = &mut self.unfinished {
            let path = self.files.path(self.id);
            fs::rename(&*unfinished, &path)?;
            *unfinished = path;
        }
        // The directory of files may itself be new.
        for directory in [&self.files.directory(), &self.files.store] {
            File::open(directory)?.sync_all()?;
        }
        self.unfinished = None;
        let hash = std::mem::take(&mut self.hash).finalize();
        Ok(hash.iter().map(|byte| format!("{byte:02x}")).collect())
    }
}

impl Drop for Incoming {
    fn drop(&mut self) {
        self.unfinished.as_deref().map(remove);
    }
}
