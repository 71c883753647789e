//! Network namespaces without names. The kernel removes one, with its links and rules, when its
//! last descriptor, socket and process are gone, so even a killed harness leaves nothing behind.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::Arc;

use anyhow::{Context, Result};
use nix::sched::{CloneFlags, setns, unshare};

/// A private network namespace or, by default, whichever one the caller is in.
#[derive(Clone, Default)]
pub(crate) struct Namespace(Option<Arc<File>>);

impl Namespace {
    pub(super) fn create() -> Result<Self> {
        let home = current()?;
        unshare(CloneFlags::CLONE_NEWNET).context(
            "this rig makes network namespaces, which needs root (in a container, \
             CAP_SYS_ADMIN and CAP_NET_ADMIN); the loopback rig needs neither",
        )?;
        let _back = ReturnTo(home);
        Ok(Self(Some(Arc::new(current()?))))
    }

    /// Runs `action` in the namespace. The sockets, threads and processes it makes stay there.
    pub(crate) fn within<T>(&self, action: impl FnOnce() -> T) -> T {
        let _back = self.0.as_ref().map(|namespace| {
            let home = current().expect("a thread can open its own namespace");
            enter(namespace);
            ReturnTo(home)
        });
        action()
    }

    /// A path by which a child process can name the namespace.
    pub(super) fn path(&self) -> String {
        let process = std::process::id();
        match &self.0 {
            Some(file) => format!("/proc/{process}/fd/{}", file.as_raw_fd()),
            None => format!("/proc/{process}/ns/net"),
        }
    }
}

struct ReturnTo(File);

impl Drop for ReturnTo {
    fn drop(&mut self) {
        enter(&self.0);
    }
}

fn current() -> Result<File> {
    File::open("/proc/thread-self/ns/net").context("cannot open this thread's network namespace")
}

fn enter(namespace: &File) {
    // Going on in the wrong namespace would send the load to a real network.
    setns(namespace, CloneFlags::CLONE_NEWNET).expect("whoever made a namespace may enter it");
}
