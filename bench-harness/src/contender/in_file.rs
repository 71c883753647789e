//! An mcrelay whose groups stand in a config file, so that it can be reloaded and upgraded.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result, ensure};
use nix::sys::prctl::set_child_subreaper;
use nix::sys::signal::{Signal, kill, killpg};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid, waitpid};
use nix::unistd::Pid;
use serde_json::{Value, json};

use super::{Api, Topology, api};
use crate::interrupt;
use crate::rig::tool::wait_for;

const FILE: &str = "relay.toml";

/// Writes the file that the relay starts with, and returns its path.
pub(super) fn write_first(
    directory: &Path,
    settings: &str,
    topology: &Topology,
) -> Result<PathBuf> {
    let mut file: Value = toml::from_str(settings)?;
    let groups = topology.groups.iter();
    file["group"] = (groups.map(|it| json!({"id": it.id, "member": api::members(it)}))).collect();
    let path = directory.join(FILE);
    write(&path, &file)?;
    Ok(path)
}

fn write(path: &Path, file: &Value) -> Result<()> {
    let draft = path.with_extension("new");
    fs::write(&draft, toml::to_string(file)?)?;
    Ok(fs::rename(draft, path)?)
}

/// Dropping it ends the processes that upgrades have started.
pub(crate) struct InFile {
    path: PathBuf,
    first_file: Value,
    /// The first process leads the group that its successors are in. It is not reaped while this
    /// lives, so its id stays theirs.
    first: Pid,
    successors: Mutex<Vec<Pid>>,
}

impl InFile {
    /// `None` if the process was not started from [`write_first`].
    pub(super) fn of(process: &super::Process) -> Result<Option<Self>> {
        let path = process.directory.as_ref().map(|it| it.path().join(FILE));
        let Some(path) = path.filter(|path| path.exists()) else {
            return Ok(None);
        };
        // A successor becomes the harness's child when the process that started it exits.
        set_child_subreaper(true)?;
        Ok(Some(Self {
            first_file: toml::from_str(&fs::read_to_string(&path)?)?,
            path,
            first: Pid::from_raw(process.id.cast_signed()),
            successors: Mutex::default(),
        }))
    }

    fn successors(&self) -> MutexGuard<'_, Vec<Pid>> {
        (self.successors.lock()).unwrap_or_else(PoisonError::into_inner)
    }

    fn current(&self) -> Pid {
        self.successors().last().copied().unwrap_or(self.first)
    }

    pub fn is_upgraded(&self) -> bool {
        self.current() != self.first
    }

    pub fn descriptors(&self) -> Result<usize> {
        Ok(fs::read_dir(format!("/proc/{}/fd", self.current()))?.count())
    }

    /// Has the relay reload its first file as `edit` changes the groups. Returns how many groups
    /// the relay says have changed.
    pub fn reload(&self, api: &Api, edit: impl FnOnce(&mut Vec<Value>)) -> Result<u64> {
        let mut file = self.first_file.clone();
        edit(file["group"].as_array_mut().context("no groups")?);
        write(&self.path, &file)?;
        let last = || anyhow::Ok(api.show(&["v1", "status"])?["reload"].take());
        let before = last()?;
        kill(self.current(), Signal::SIGHUP)?;
        let outcome = wait_for("the reload", || {
            interrupt::check()?;
            Ok(Some(last()?).filter(|outcome| *outcome != before))
        })?;
        ensure!(outcome["ok"] == true, "the reload was refused: {outcome}");
        outcome["changes"].as_u64().context("no count of changes")
    }

    /// Returns once a new process answers and the old one has exited with 0.
    pub fn upgrade(&self, api: &Api) -> Result<()> {
        let old = self.current();
        kill(old, Signal::SIGUSR2)?;
        let peek = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
        let ended = wait_for("the old process to hand over", || {
            interrupt::check()?;
            Ok(Some(waitid(Id::Pid(old), peek)?).filter(|it| *it != WaitStatus::StillAlive))
        })?;
        ensure!(
            ended == WaitStatus::Exited(old, 0),
            "the old process: {ended:?}"
        );
        // The connection that was kept has gone with the old process.
        let status = || api.show(&["v1", "status"]);
        let pid = status().or_else(|_| status())?["pid"].as_i64();
        let new = Pid::from_raw(pid.context("the status has no pid")?.try_into()?);
        waitid(Id::Pid(new), peek).context("the new process is not the old one's successor")?;
        self.successors().push(new);
        Ok(())
    }
}

impl Drop for InFile {
    fn drop(&mut self) {
        // The group also has a successor that never came to answer.
        let _ = killpg(self.first, Signal::SIGKILL);
        for &successor in self.successors().iter() {
            let _ = kill(successor, Signal::SIGKILL);
            let _ = waitpid(successor, None);
        }
    }
}
