//! `serve --pid-file`.

use std::fs;
use std::path::PathBuf;

/// Without a path it does nothing.
pub(super) struct PidFile(pub Option<PathBuf>);

impl PidFile {
    /// Replaces the file in one step, so that a reader never finds it empty.
    pub fn write(&self) -> Result<(), String> {
        let Some(path) = &self.0 else { return Ok(()) };
        let pid = std::process::id();
        let unfinished = path.with_added_extension(pid.to_string());
        let written =
            fs::write(&unfinished, format!("{pid}\n")).and_then(|()| fs::rename(&unfinished, path));
        written.map_err(|error| {
            let _ = fs::remove_file(&unfinished);
            format!(
                "cannot write the pid file {}: {error}; give --pid-file a file in a directory that \
                 this user can write",
                path.display()
            )
        })
    }

    pub fn remove(&self) {
        if let Some(path) = &self.0 {
            // One that is left does no harm: the next start replaces it.
            let _ = fs::remove_file(path);
        }
    }
}
