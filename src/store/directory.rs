//! The store's directory: its lock, and the making and opening of its files.

use std::fs::{self, DirBuilder, File, OpenOptions, Permissions, TryLockError};
use std::io::{self, Read};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt, PermissionsExt};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::{Duration, Instant};

use redb::backends::FileBackend;
use redb::{Builder, Database, ReadTransaction, ReadableDatabase};

use super::overlay::Overlay;
use super::{Batch, Cause, journal, writer};

const DATABASE: &str = "store.redb";
/// The database until it is whole, so that a crash never leaves half of one under its name.
const UNFINISHED: &str = "store.redb.new";
const JOURNAL: &str = "calls.journal";
/// Everything is read once, at the start. This need only hold the pages that writes pass.
const CACHE_BYTES: usize = 1 << 20;
/// A relay that was killed a moment ago may still hold the lock.
const LOCK_WAIT: Duration = Duration::from_secs(1);

/// A directory with a database in it, which no other relay uses while this lives.
pub(super) struct Directory {
    path: PathBuf,
    locked: File,
}

impl Directory {
    pub fn claim(path: &Path) -> Result<Self, Cause> {
        let path = std::path::absolute(path)?;
        (DirBuilder::new().recursive(true).mode(0o700)).create(&path)?;
        let directory = Self::lock(path)?;
        if !directory.path.join(DATABASE).try_exists()? {
            if directory.path.join(JOURNAL).try_exists()? {
                return Err(Cause::Damaged(format!("{DATABASE} is missing")));
            }
            directory.create_database()?;
        }
        Ok(directory)
    }

    pub fn claim_existing(path: &Path) -> Result<Self, Cause> {
        match path.join(DATABASE).try_exists()? {
            true => Self::lock(path.into()),
            false => Err(Cause::Missing),
        }
    }

    fn lock(path: PathBuf) -> Result<Self, Cause> {
        let (locked, deadline) = (File::open(&path)?, Instant::now() + LOCK_WAIT);
        while let Err(error) = locked.try_lock() {
            match error {
                TryLockError::Error(error) => return Err(error.into()),
                TryLockError::WouldBlock if Instant::now() >= deadline => return Err(Cause::InUse),
                TryLockError::WouldBlock => sleep(Duration::from_millis(10)),
            }
        }
        Ok(Self { path, locked })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn sync(&self) -> io::Result<()> {
        self.locked.sync_all()
    }

    pub fn open(&self, name: &str, create: bool) -> io::Result<File> {
        let mut options = OpenOptions::new();
        options.read(true).write(true).create(create).mode(0o600);
        options.open(self.path.join(name))
    }

    fn create_database(&self) -> io::Result<()> {
        let is_ours_alone = fs::read_dir(&self.path)?.next().is_none();
        let file = self.open(UNFINISHED, true)?;
        if is_ours_alone {
            // A volume may be another user's. The files are private whatever its mode.
            let _ = self.locked.set_permissions(Permissions::from_mode(0o700));
        }
        file.set_len(0)?;
        let fill = || {
            let database = builder().create_with_backend(FileBackend::new(file))?;
            writer::commit(&database, &Batch::first().0, &mut Vec::new())
        };
        fill().map_err(io::Error::other)?;
        fs::rename(self.path.join(UNFINISHED), self.path.join(DATABASE))?;
        self.sync()
    }

    /// Verifies every page and hands the database to `read`, all without writing to it.
    pub fn inspect<T>(
        &self,
        read: impl FnOnce(&ReadTransaction) -> Result<T, Cause>,
    ) -> Result<T, Cause> {
        let overlay = Overlay::new(self.open(DATABASE, false)?)?;
        let inspect = || {
            let mut builder = builder();
            let database = (builder.set_check_integrity_on_open(true))
                .create_with_backend(overlay)
                .map_err(Cause::damaged)?;
            read(&database.begin_read().map_err(Cause::damaged)?)
        };
        let outcome = catch_unwind(AssertUnwindSafe(inspect));
        match outcome.unwrap_or_else(|_| Err(Cause::Damaged("it cannot be parsed".into()))) {
            Err(Cause::Damaged(how)) => Err(Cause::Damaged(format!("{DATABASE}: {how}"))),
            other => other,
        }
    }

    pub fn open_database(&self) -> Result<Database, redb::Error> {
        Ok(builder().open(self.path.join(DATABASE))?)
    }

    pub fn read_journal(&self) -> io::Result<Vec<u8>> {
        self.read(JOURNAL, journal::BYTES)
    }

    /// Up to `most` bytes of a file, and none if it is missing.
    pub fn read(&self, name: &str, most: usize) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(most);
        match File::open(self.path.join(name)) {
            Ok(file) => drop(file.take(most as u64).read_to_end(&mut bytes)?),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => return Err(error),
        }
        Ok(bytes)
    }

    /// Writes the journal out to its full length, so that a full disk still has room for it.
    pub fn open_journal(&self) -> io::Result<File> {
        const PAGE: [u8; 4096] = [0; 4096];
        let file = self.open(JOURNAL, true)?;
        let present = file.metadata()?.len() as usize;
        // Page by page: the kernel caches a large write in large units, and flushes those whole.
        for offset in (present..journal::BYTES).step_by(PAGE.len()) {
            let len = PAGE.len().min(journal::BYTES - offset);
            file.write_all_at(&PAGE[..len], offset as u64)?;
        }
        Ok(file)
    }
}

fn builder() -> Builder {
    let mut builder = Builder::new();
    builder.set_cache_size(CACHE_BYTES);
    builder
}
