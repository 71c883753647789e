//! A relay's or a tool's process: pinned, on the relay side, and unable to outlive the harness.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{Seek, Write};
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::sync::mpsc::{self, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use nix::unistd::Pid;
use tempfile::TempDir;

use crate::rig::{Namespace, Rig, cores, tool};

/// No trial is this long.
const LIFETIME: Duration = Duration::from_secs(25 * 60 * 60);

/// Starts every contender the same way.
pub(crate) struct Launcher<'a> {
    /// An executable that has the [`Hidden`](super::Hidden) subcommands.
    pub harness: &'a Path,
    pub rig: &'a Rig,
    pub cores: Vec<usize>,
}

impl Launcher<'_> {
    /// Runs `program` with `input` as a file on its standard input.
    pub fn spawn(
        &self,
        program: &Path,
        arguments: impl IntoIterator<Item: AsRef<OsStr>>,
        input: &str,
    ) -> Result<Process> {
        let side = self.rig.relay_side();
        Process::spawn(self.harness, side, &self.cores, program, arguments, input)
    }
}

/// Dropping it ends the process.
pub(crate) struct Process {
    pub id: u32,
    name: String,
    log: File,
    /// Removed once the process has ended.
    pub directory: Option<TempDir>,
    keeper: Option<(Sender<()>, JoinHandle<()>)>,
}

impl Process {
    /// As [`Launcher::spawn`], in any namespace.
    pub fn spawn(
        harness: &Path,
        side: &Namespace,
        cores: &[usize],
        program: &Path,
        arguments: impl IntoIterator<Item: AsRef<OsStr>>,
        input: &str,
    ) -> Result<Self> {
        // Files without names leave nothing on disk and, unlike pipes, never stall the child.
        let (mut stdin, log) = (tempfile::tempfile()?, tempfile::tempfile()?);
        stdin.write_all(input.as_bytes())?;
        stdin.rewind()?;
        let mut command = Command::new(harness);
        command
            .args(["internal-launch", &std::process::id().to_string(), "--"])
            .arg(program)
            .args(arguments)
            .env("LC_ALL", "C")
            .env_remove("GST_DEBUG")
            // Ctrl-C is for the harness, which would otherwise take it for a relay's failure.
            .process_group(0)
            .stdin(stdin)
            .stdout(log.try_clone()?)
            .stderr(log.try_clone()?);

        let (started, start) = mpsc::channel();
        let (stop, stopped) = mpsc::channel();
        let cores = cores.to_vec();
        // The kernel kills the child when the thread that started it ends, so it gets its own.
        let keep = move || match cores::pin(&cores).and_then(|()| Ok(command.spawn()?)) {
            Ok(mut child) => {
                let _ = started.send(Ok(child.id()));
                let _ = stopped.recv_timeout(LIFETIME);
                let _ = child.kill();
                // Until it is reaped, its id cannot pass to another process.
                let _ = stopped.recv();
                let _ = child.wait();
            }
            Err(error) => drop(started.send(Err(error))),
        };
        let keeper = side.within(|| thread::spawn(keep));
        let name = program.display().to_string();
        Ok(Self {
            id: (start.recv()?).with_context(|| format!("cannot start {name}"))?,
            name,
            log,
            directory: None,
            keeper: Some((stop, keeper)),
        })
    }

    /// All that it has written so far.
    pub fn log(&self) -> Result<String> {
        // Opened afresh, since the child writes at the offset of our descriptor.
        let bytes = fs::read(format!("/proc/self/fd/{}", self.log.as_raw_fd()))?;
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    }

    /// Fails, with the process's last words, if it has ended.
    pub fn check_alive(&self) -> Result<()> {
        self.check(self.status()?)
    }

    /// Whether it has ended. Fails, with its last words, if it ended badly.
    pub fn has_succeeded(&self) -> Result<bool> {
        match self.status()? {
            WaitStatus::Exited(_, 0) => Ok(true),
            status => self.check(status).map(|()| false),
        }
    }

    fn status(&self) -> nix::Result<WaitStatus> {
        let peek = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
        waitid(Id::Pid(Pid::from_raw(self.id.cast_signed())), peek)
    }

    fn check(&self, status: WaitStatus) -> Result<()> {
        let how = match status {
            WaitStatus::Exited(_, code) => format!("status {code}"),
            WaitStatus::Signaled(_, signal, _) => signal.to_string(),
            _ => return Ok(()),
        };
        let log = self.log()?;
        let lines: Vec<_> = log.lines().collect();
        let last = lines[lines.len().saturating_sub(10)..].join("\n");
        bail!("{} ended with {how}:\n{last}", self.name)
    }

    /// Waits for a whole line that starts with `prefix`, and returns the rest of it.
    pub fn wait_for_line(&self, prefix: &str) -> Result<String> {
        tool::wait_for(&format!("{} to start", self.name), || {
            self.check_alive()?;
            let log = self.log()?;
            let mut lines = log.split_inclusive('\n');
            let rest = lines.find_map(|line| line.strip_prefix(prefix)?.strip_suffix('\n'));
            Ok(rest.map(str::to_owned))
        })
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if let Some((stop, keeper)) = self.keeper.take() {
            drop(stop);
            let _ = keeper.join();
        }
    }
}
