//! Why a store did not open, or did not take a write.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use super::format::FORMAT;

#[derive(Debug, thiserror::Error)]
#[error("the store {} {cause}", path.display())]
pub(crate) struct OpenError {
    path: PathBuf,
    cause: Cause,
}

impl OpenError {
    pub(super) fn new(path: &Path, cause: Cause) -> Self {
        let path = std::path::absolute(path).unwrap_or_else(|_| path.into());
        Self { path, cause }
    }
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Cause {
    #[error("is in use by another relay; stop that one, or change `path` under [store]")]
    InUse,
    #[error("does not exist; name the directory that has store.redb in it")]
    Missing,
    #[error(
        "is damaged: {0}. It was left untouched; restore a backup, or move the directory away to \
         start with an empty store"
    )]
    Damaged(String),
    #[error(
        "was written by a newer mcrelay: {0}, and this release reads up to format {FORMAT}. It \
         was left untouched; run the newer release, or change `path` under [store]"
    )]
    Newer(String),
    #[error(
        "cannot be used: {0}; set `path` under [store] to a directory that this user can write \
         and that has room, or set `persist = false` there to keep nothing"
    )]
    Io(#[from] io::Error),
}

impl Cause {
    pub fn damaged(error: impl Into<redb::Error>) -> Self {
        Self::Damaged(error.into().to_string())
    }
}

/// A write that failed has changed nothing.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum WriteError {
    #[error("the disk is full: {0}")]
    Full(String),
    #[error("the disk fails: {0}")]
    Failed(String),
    #[error("the disk does not answer")]
    Stuck,
    #[error("its writer has stopped")]
    Stopped,
}

impl From<io::Error> for WriteError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => {
                Self::Full(error.to_string())
            }
            _ => Self::Failed(error.to_string()),
        }
    }
}

impl From<redb::Error> for WriteError {
    fn from(error: redb::Error) -> Self {
        match error {
            redb::Error::Io(error) => error.into(),
            other => Self::Failed(other.to_string()),
        }
    }
}
