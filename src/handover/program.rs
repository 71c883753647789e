//! Finding the binary that is to take over.

use std::env;
use std::io;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use tokio::process::{Child, Command};

/// These are about the process that systemd started, and no other.
const NOT_INHERITED: [&str; 4] = ["LISTEN_PID", "LISTEN_FDS", "LISTEN_FDNAMES", "WATCHDOG_PID"];

/// The path that this process was started from.
pub(crate) struct Program(PathBuf);

impl Program {
    /// Call it at the start, while the path still leads to this binary. Symbolic links stay in it,
    /// since an upgrade may point them elsewhere.
    pub fn of_this_process() -> Self {
        let name = PathBuf::from(env::args_os().next().unwrap_or_default());
        let Ok(binary) = env::current_exe() else {
            return Self(name);
        };
        let candidates = match name.components().count() {
            1 => env::split_paths(&env::var_os("PATH").unwrap_or_default())
                .map(|directory| directory.join(&name))
                .collect(),
            _ => vec![name],
        };
        let is_this = |path: &PathBuf| path.canonicalize().is_ok_and(|real| real == binary);
        let found = candidates.into_iter().find(is_this);
        Self(found.unwrap_or(binary))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    /// Starts what is at the path now. Dropping the result kills it.
    pub(super) fn start(&self, channel: OwnedFd) -> io::Result<Child> {
        let mut command = Command::new(&self.0);
        for name in NOT_INHERITED {
            command.env_remove(name);
        }
        command.args(env::args_os().skip(1)).stdin(channel);
        command.env(super::VARIABLE, "stdin");
        command.kill_on_drop(true).spawn()
    }
}
