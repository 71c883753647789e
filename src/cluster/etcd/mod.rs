//! A client of etcd's version 3 API, through the JSON gateway that every member serves.
//!
//! Keys are relative to the cluster's prefix.

mod client;
mod json;
mod mirror;
mod transport;

use std::{io, panic, thread};

pub(crate) use client::{Client, Renewed};
pub(crate) use mirror::Mirror;

/// etcd's default for `--max-txn-ops`.
pub(crate) const MAX_OPS: usize = 128;
/// Safely below etcd's default for `--max-request-bytes`.
pub(crate) const MAX_TXN_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LeaseId(pub i64);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    pub key: String,
    pub value: Vec<u8>,
    /// The revision that last wrote it.
    pub modified: i64,
    pub lease: Option<LeaseId>,
}

/// The entries under a prefix at one revision, in the order of their keys.
#[derive(Clone, Debug, Default)]
pub(crate) struct Snapshot {
    pub revision: i64,
    pub entries: Vec<Entry>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Compare {
    /// The key was last written at this revision. 0 stands for an absent key.
    Modified(String, i64),
    Exists(String),
}

/// A transaction may write a key once.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Op {
    Put(String, Vec<u8>),
    PutLeased(String, Vec<u8>, LeaseId),
    Delete(String),
    DeletePrefix(String),
}

#[derive(Clone, Debug)]
pub(crate) enum Change {
    Put(Entry),
    Delete { key: String, revision: i64 },
}

impl Change {
    pub fn key(&self) -> &str {
        match self {
            Self::Put(Entry { key, .. }) | Self::Delete { key, .. } => key,
        }
    }

    pub fn revision(&self) -> i64 {
        match self {
            Self::Put(entry) => entry.modified,
            Self::Delete { revision, .. } => *revision,
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Update {
    /// Replaces all that came before.
    Snapshot(Snapshot),
    /// Whole transactions, in order, up to `revision`.
    Changes { revision: i64, changes: Vec<Change> },
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Error {
    /// The request had no effect.
    #[error("etcd does not answer: {0}")]
    Unreachable(String),
    /// The transaction may have been applied, or may yet be.
    #[error("etcd did not confirm the change: {0}")]
    InDoubt(String),
    #[error("etcd refuses: {0}")]
    Refused(String),
    #[error("etcd has compacted the revision away")]
    Compacted,
    #[error("the lease has ended")]
    LeaseGone,
}

/// Runs `future` on a thread of its own, since the caller may itself be inside a runtime.
pub(crate) fn block_on<T: Send>(future: impl Future<Output = T> + Send) -> io::Result<T> {
    thread::scope(|scope| {
        let thread = thread::Builder::new().spawn_scoped(scope, || run(future))?;
        (thread.join()).unwrap_or_else(|panic| panic::resume_unwind(panic))
    })
}

/// Runs `future` on a new runtime, on this thread.
pub(crate) fn run<T>(future: impl Future<Output = T>) -> io::Result<T> {
    let runtime = (tokio::runtime::Builder::new_current_thread().enable_all()).build()?;
    let outcome = runtime.block_on(future);
    // The look-up of a name cannot be cancelled.
    runtime.shutdown_background();
    Ok(outcome)
}
