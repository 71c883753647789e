//! Whether the disk takes writes, for the status, the metrics and the log.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use tracing::{error, info};

use super::WriteError;

/// A write that has taken this long counts as stuck.
pub(crate) const PATIENCE: Duration = Duration::from_secs(5);
/// A nearly full disk takes some writes and refuses others, which must not flood the log.
const LOG_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, Default)]
pub(crate) struct Condition {
    /// Why the last write failed, or that the present one is stuck.
    pub trouble: Option<WriteError>,
    pub commits: u64,
    pub failures: u64,
}

pub(super) struct Health {
    path: PathBuf,
    condition: Condition,
    busy_since: Option<Instant>,
    last_logged: Option<Instant>,
    /// Whether the log's last word is that the store fails.
    announced: bool,
}

impl Health {
    pub fn new(path: &Path) -> Self {
        Self {
            path: path.into(),
            condition: Condition::default(),
            busy_since: None,
            last_logged: None,
            announced: false,
        }
    }

    pub fn condition(&mut self) -> Condition {
        if (self.busy_since).is_some_and(|since| since.elapsed() >= PATIENCE) {
            self.report(&WriteError::Stuck);
        }
        self.condition.clone()
    }

    pub fn begin(&mut self) {
        self.busy_since = Some(Instant::now());
    }

    pub fn finish(&mut self, outcome: &Result<(), WriteError>) {
        self.busy_since = None;
        if let Err(error) = outcome {
            return self.failed(error);
        }
        self.condition.commits += 1;
        self.condition.trouble = None;
        if std::mem::take(&mut self.announced) {
            info!("the store {} takes writes again", self.path.display());
        }
    }

    pub fn failed(&mut self, error: &WriteError) {
        self.condition.failures += 1;
        self.report(error);
    }

    fn report(&mut self, error: &WriteError) {
        self.condition.trouble = Some(error.clone());
        if !self.announced && (self.last_logged).is_none_or(|at| at.elapsed() >= LOG_INTERVAL) {
            (self.announced, self.last_logged) = (true, Some(Instant::now()));
            error!(
                "the store {} cannot be written: {error}; definitions and new data are \
                 refused, while media and arbitration go on",
                self.path.display(),
            );
        }
    }
}
