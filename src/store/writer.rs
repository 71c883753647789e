//! The one thread that waits for the disk. Whatever has queued up goes into one commit.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use redb::{Database, ReadableTable, WriteTransaction};
use tokio::sync::oneshot;

use super::format::Change;
use super::mark::Mark;
use super::{Batch, Shared, WriteError};

/// How often the calls are tried while the disk fails.
const RETRY: Duration = Duration::from_secs(1);

pub(super) enum Job {
    Write(Batch, oneshot::Sender<Result<(), WriteError>>),
    /// The journal has something new.
    Calls,
    Mark(u64, oneshot::Sender<bool>),
    Stop,
}

pub(super) struct Writer {
    shared: Arc<Shared>,
    mark: Option<Mark>,
    /// `None` until the first write, and after a failure: `redb` takes no write after one.
    database: Option<Database>,
    /// Takes back the writes that were refused: a commit can fail and reach the disk all the same.
    undo: Vec<Change>,
    /// Set while the last commit has failed.
    retry_at: Option<Instant>,
}

impl Writer {
    pub fn new(shared: Arc<Shared>, mark: Option<Mark>) -> Self {
        Self {
            shared,
            mark,
            database: None,
            undo: Vec::new(),
            retry_at: None,
        }
    }

    pub fn run(mut self, queue: &Receiver<Job>) {
        let mut stopping = false;
        while !stopping {
            let first = match queue.recv_timeout(self.retry_at.map_or(Duration::MAX, |_| RETRY)) {
                Ok(job) => job,
                Err(RecvTimeoutError::Timeout) => Job::Calls,
                Err(RecvTimeoutError::Disconnected) => Job::Stop,
            };
            let (mut batch, mut replies) = (Batch::default(), Vec::new());
            for job in std::iter::once(first).chain(queue.try_iter()) {
                match job {
                    Job::Write(more, reply) => {
                        batch.0.extend(more.0);
                        replies.push(reply);
                    }
                    Job::Calls => {}
                    Job::Mark(to, reply) => {
                        let mark = self.mark.as_mut();
                        let _ = reply.send(mark.is_some_and(|mark| mark.raise(to).is_ok()));
                    }
                    Job::Stop => stopping = true,
                }
            }
            let resting = self.retry_at.is_some_and(|at| Instant::now() < at);
            if replies.is_empty() && resting && !stopping {
                continue;
            }
            let outcome = self.write(batch);
            for reply in replies {
                let _ = reply.send(outcome.clone());
            }
        }
    }

    /// Commits `batch` together with the calls that have changed.
    fn write(&mut self, mut batch: Batch) -> Result<(), WriteError> {
        let calls = self.shared.journal().unsaved();
        batch.put_calls(&calls);
        if batch.is_empty() {
            // This changes next to nothing, so its success does not show that there is room.
            if !self.undo.is_empty() {
                let undone = self.commit(&[]);
                self.retry_at = undone.err().map(|_| Instant::now() + RETRY);
            }
            return Ok(());
        }
        self.shared.health().begin();
        let outcome = self.commit(&batch.0).map_err(WriteError::from);
        if outcome.is_ok() {
            self.shared.journal().committed(calls.serial);
        }
        self.retry_at = outcome.is_err().then(|| Instant::now() + RETRY);
        self.shared.health().finish(&outcome);
        self.shared.attempted.send_replace(calls.serial);
        outcome
    }

    fn commit(&mut self, changes: &[Change]) -> Result<(), redb::Error> {
        let database = match self.database.take() {
            Some(database) => database,
            None => self.shared.directory.open_database()?,
        };
        commit(&database, changes, &mut self.undo)?;
        self.database = Some(database);
        Ok(())
    }
}

/// Makes the changes in `undo`, then `changes`. If that fails, `undo` is left with whatever leads
/// back to the last state that was acknowledged.
pub(super) fn commit(
    database: &Database,
    changes: &[Change],
    undo: &mut Vec<Change>,
) -> Result<(), redb::Error> {
    let mut transaction = database.begin_write()?;
    // Otherwise damage to the last commit looks like a crash in it, and is rolled back in silence.
    transaction.set_two_phase_commit(true);
    apply(&transaction, undo)?;
    *undo = apply(&transaction, changes)?;
    transaction.commit()?;
    undo.clear();
    Ok(())
}

/// Returns the changes that would take these back.
fn apply(transaction: &WriteTransaction, changes: &[Change]) -> Result<Vec<Change>, redb::Error> {
    let mut undo = Vec::new();
    for run in changes.chunk_by(|a, b| a.table() == b.table()) {
        let name = run[0].table();
        let mut table = transaction.open_table(name.definition())?;
        for change in run {
            match change {
                Change::Set(_, key, value) => {
                    let old = table.get(&**key)?.map(|old| Arc::from(old.value()));
                    if old == *value {
                        continue;
                    }
                    match value {
                        Some(value) => table.insert(&**key, &**value)?,
                        None => table.remove(&**key)?,
                    };
                    undo.push(Change::Set(name, key.clone(), old));
                }
                Change::Clear(_, keys) => {
                    table.retain_in(&*keys.start..&*keys.end, |key, old| {
                        undo.push(Change::Set(name, key.into(), Some(old.into())));
                        false
                    })?;
                }
            }
        }
    }
    undo.reverse();
    Ok(undo)
}
