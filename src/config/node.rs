//! The `[control]` and `[store]` tables.

use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::{Fault, value::bounded};

/// How the relay speaks TS 24.581.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ControlSettings {
    /// The ID under which the Video SSRC field is sent. Both 23 and 24 are in use, and both are read.
    #[serde(deserialize_with = "bounded::<_, _, 23, 24>")]
    pub video_ssrc_field: u8,
}

impl Default for ControlSettings {
    fn default() -> Self {
        Self {
            video_ssrc_field: 23,
        }
    }
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct StoreTable {
    path: PathBuf,
    persist: bool,
}

impl Default for StoreTable {
    fn default() -> Self {
        Self {
            path: "state".into(),
            persist: true,
        }
    }
}

impl StoreTable {
    /// The store's directory, if there is to be one. A relative path starts at `directory`.
    pub(super) fn resolve(self, directory: &Path) -> Result<Option<PathBuf>, Fault> {
        let path = directory.join(&self.path);
        let fix = "write the path of a directory, or set `persist` to false";
        if !self.persist {
            Ok(None)
        } else if self.path.as_os_str().is_empty() {
            Err(Fault::new("path", "is empty", fix))
        } else if path.exists() && !path.is_dir() {
            let cause = format!("{path:?} is not a directory");
            Err(Fault::new("path", cause, fix))
        } else {
            Ok(Some(path))
        }
    }
}
