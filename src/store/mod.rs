//! The state that outlives the process: a `redb` database that one thread writes, and a journal
//! that covers the calls until that thread has caught up. `docs/store.md` gives the format.

mod data;
mod directory;
mod error;
mod files;
mod format;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzzing;
mod health;
mod journal;
mod mark;
mod overlay;
mod shared;
#[cfg(test)]
mod tests;
mod users;
mod writer;

use std::path::Path;
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::{oneshot, watch};
use tokio::time::timeout;

use crate::config::GroupId;
use directory::Directory;
use error::Cause;
pub(crate) use error::{OpenError, WriteError};
pub(crate) use files::{Files, Incoming};
pub(crate) use format::{Batch, Contents};
use health::Health;
pub(crate) use health::{Condition, PATIENCE};
use journal::Journal;
use mark::Mark;
pub(crate) use shared::{SharedRow, SharedRows};
pub(crate) use users::{StoredUsers, TokenHash};
use writer::{Job, Writer};

/// The longest that an answer waits for a call to reach the disk.
const SAVE_WAIT: Duration = Duration::from_millis(250);

/// An open store. Dropping it writes what is left and closes it.
pub(crate) struct Store {
    shared: Arc<Shared>,
    jobs: Sender<Job>,
    thread: Option<JoinHandle<()>>,
    counter_floor: u64,
}

/// What the control thread and the writer share. The writer does no I/O under these locks.
struct Shared {
    directory: Directory,
    journal: Mutex<Journal>,
    health: Mutex<Health>,
    /// The last change of a call that the writer has dealt with, for better or worse.
    attempted: watch::Sender<u64>,
}

impl Shared {
    fn journal(&self) -> MutexGuard<'_, Journal> {
        self.journal.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn health(&self) -> MutexGuard<'_, Health> {
        self.health.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Store {
    /// Opens or creates the store in `path`. Nothing is written until all of it has been read.
    pub fn open<C: DeserializeOwned>(path: &Path) -> Result<(Self, Contents<C>), OpenError> {
        Self::try_open(path).map_err(|cause| OpenError::new(path, cause))
    }

    /// What the store in `path` holds apart from its calls. Nothing there is made or changed.
    pub fn read(path: &Path) -> Result<Contents<()>, OpenError> {
        let read = || Directory::claim_existing(path)?.inspect(format::read);
        let (contents, _) = read().map_err(|cause| OpenError::new(path, cause))?;
        Ok(contents)
    }

    fn try_open<C: DeserializeOwned>(path: &Path) -> Result<(Self, Contents<C>), Cause> {
        let directory = Directory::claim(path)?;
        let (mut contents, mut rows) = directory.inspect(format::read)?;
        let replay = journal::replay(&directory.read_journal()?, &mut rows);
        contents.calls = format::decode_calls(&rows.calls)?;
        let counter_floor = Mark::read(&directory)?;
        let shared = Arc::new(Shared {
            journal: Mutex::new(Journal::resume(directory.open_journal()?, replay)),
            health: Mutex::new(Health::new(directory.path())),
            attempted: watch::Sender::new(0),
            directory,
        });
        let (jobs, queue) = mpsc::channel();
        // A store without the file still opens on a full disk.
        let mark = Mark::open(&shared.directory, counter_floor).ok();
        let writer = Writer::new(shared.clone(), mark);
        let thread = thread::Builder::new().name("store".into());
        let thread = Some(thread.spawn(move || writer.run(&queue))?);
        let store = Self {
            shared,
            jobs,
            thread,
            counter_floor,
        };
        Ok((store, contents))
    }

    pub fn path(&self) -> &Path {
        self.shared.directory.path()
    }

    pub fn files(&self) -> Files {
        Files::of(self.path())
    }

    /// Queues `batch` at once, and resolves when all of it is on the disk or none will be.
    pub fn write(&self, batch: Batch) -> impl Future<Output = Result<(), WriteError>> + use<> {
        let (reply, outcome) = oneshot::channel();
        // Without a writer the job is dropped, and `outcome` tells.
        let _ = self.jobs.send(Job::Write(batch, reply));
        async { outcome.await.unwrap_or(Err(WriteError::Stopped)) }
    }

    /// Where every counter starts in this run, at the least.
    pub fn counter_floor(&self) -> u64 {
        self.counter_floor
    }

    /// Raises the floor for later runs, which works on a full disk too. True once it is on the disk.
    pub async fn raise_counter_floor(&self, to: u64) -> bool {
        let (reply, outcome) = oneshot::channel();
        let _ = self.jobs.send(Job::Mark(to, reply));
        outcome.await.unwrap_or(false)
    }

    /// Keeps a group's call, or that it has none. On return it outlives the process.
    pub fn save_call(&self, group: &GroupId, call: Option<&impl Serialize>) {
        let value = format::encode_call(call);
        let written = self.shared.journal().record(group.as_str(), value);
        if let Err(error) = written {
            self.shared.health().failed(&error.into());
        }
        let _ = self.jobs.send(Job::Calls);
    }

    /// Like [`Self::save_call`] for a call that the next start would arrive at by itself, and
    /// that therefore need not take room in the journal.
    pub fn refresh_call(&self, group: &GroupId, call: Option<&impl Serialize>) {
        let value = format::encode_call(call);
        self.shared.journal().refresh(group.as_str(), value);
        let _ = self.jobs.send(Job::Calls);
    }

    /// Waits until the calls saved so far are on the disk, unless it is full, slow or stuck.
    pub async fn saved(&self) {
        let wanted = self.shared.journal().last_unsaved();
        if let (Some(wanted), None) = (wanted, self.condition().trouble) {
            let mut attempted = self.shared.attempted.subscribe();
            let _ = timeout(SAVE_WAIT, attempted.wait_for(|&done| done >= wanted)).await;
        }
    }

    /// Also logs a write that has got stuck, which the writer cannot.
    pub fn condition(&self) -> Condition {
        self.shared.health().condition()
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        let _ = self.jobs.send(Job::Stop);
        if let Some(thread) = self.thread.take() {
            // A panic there has been reported already.
            let _ = thread.join();
        }
    }
}
