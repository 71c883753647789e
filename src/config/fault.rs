//! What is wrong with a definition, and where in a file it stands.

use std::{
    fmt,
    path::{Path, PathBuf},
};

/// The most faults reported for one file or body. Reading stops there.
pub(crate) const MAX_FAULTS: usize = 100;

/// One thing wrong with a table of the file or with a JSON body.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub struct Fault {
    /// The key at fault; empty if no single key is.
    pub field: String,
    /// What is wrong.
    pub cause: String,
    /// What to do about it.
    pub fix: String,
}

impl Fault {
    pub(crate) fn new(field: &str, cause: impl Into<String>, fix: impl Into<String>) -> Self {
        Self {
            field: field.to_owned(),
            cause: cause.into(),
            fix: fix.into(),
        }
    }

    pub(super) fn wrong_value(
        field: &str,
        found: impl fmt::Display,
        wanted: impl fmt::Display,
    ) -> Self {
        Self::new(
            field,
            format!("cannot be {found}"),
            format!("write {wanted}"),
        )
    }

    fn write_cause(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.field.is_empty() {
            write!(f, "{}: ", self.field.escape_debug())?;
        }
        f.write_str(&self.cause)
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.write_cause(f)?;
        write!(f, "; {}", self.fix)
    }
}

/// Why a configuration was refused. Displays every fault with its file, line, cause and fix.
#[derive(Clone, Debug, thiserror::Error)]
pub struct ConfigError {
    path: Option<PathBuf>,
    faults: Vec<(Option<usize>, Fault)>,
}

impl ConfigError {
    pub(super) fn new(path: Option<&Path>, mut faults: Vec<(Option<usize>, Fault)>) -> Self {
        faults.sort_by_key(|(line, _)| *line);
        faults.truncate(MAX_FAULTS);
        Self {
            path: path.map(Path::to_owned),
            faults,
        }
    }

    /// The faults in the order of the file, each with its line (from 1) unless it concerns the
    /// file as a whole.
    pub fn faults(&self) -> impl Iterator<Item = (Option<usize>, &Fault)> {
        self.faults.iter().map(|(line, fault)| (*line, fault))
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let file = self.path.as_deref().unwrap_or(Path::new("<config>"));
        for (index, (line, fault)) in self.faults().enumerate() {
            if index > 0 {
                writeln!(f)?;
            }
            write!(f, "{}:", file.display())?;
            if let Some(line) = line {
                write!(f, "{line}:")?;
            }
            f.write_str(" ")?;
            fault.write_cause(f)?;
            write!(f, "\n  fix: {}", fault.fix)?;
        }
        if self.faults.len() == MAX_FAULTS {
            write!(f, "\nstopped after {MAX_FAULTS} faults")?;
        }
        Ok(())
    }
}
