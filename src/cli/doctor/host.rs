//! Reads the host. Nothing here judges.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::{fs, io};

use super::trial::Loopback;
use crate::media::Settings;
use crate::sys::host::{self, Channels, Ethtool, Offload};

pub(super) struct Host {
    pub io_uring: io::Result<()>,
    /// The `kernel.io_uring_disabled` sysctl, on kernels that have it.
    pub io_uring_disabled: Option<usize>,
    pub segmentation: io::Result<()>,
    pub receive_buffer: Buffer,
    pub send_buffer: Buffer,
    /// In bytes. `None` is no limit.
    pub memlock: Option<u64>,
    pub open_files: Option<u64>,
    pub interfaces: io::Result<Vec<Interface>>,
}

#[derive(Clone, Copy)]
pub(super) struct Buffer {
    /// What a socket got when it asked for the configured size.
    pub granted: usize,
    /// The sysctl that caps it, which some kernels hide from containers.
    pub cap: Option<usize>,
}

pub(super) struct Interface {
    pub name: OsString,
    pub offloads: io::Result<BTreeMap<String, Offload>>,
    /// Receive-only and combined queues, if the driver or sysfs tells.
    pub queues: Option<[Channels; 2]>,
    /// Whether the kernel spreads its packets over cores in software (RPS).
    pub is_steered: bool,
}

impl Host {
    pub fn read(settings: &Settings) -> io::Result<Self> {
        // As the relay does, so that the limit read is the one it would have.
        crate::sys::process::raise_file_limit();
        let loopback = Loopback::open(settings)?;
        let (receive, send) = loopback.buffer_bytes()?;
        let buffer = |granted, cap| Buffer {
            granted,
            cap: sysctl(cap),
        };
        Ok(Self {
            segmentation: loopback.try_segmentation(),
            // On a socket of its own, where nothing is left over from a trial that failed.
            io_uring: Loopback::open(settings)?.try_io_uring(settings),
            io_uring_disabled: sysctl("kernel/io_uring_disabled"),
            receive_buffer: buffer(receive, "net/core/rmem_max"),
            send_buffer: buffer(send, "net/core/wmem_max"),
            memlock: host::memlock_limit()?,
            open_files: host::file_limit()?,
            interfaces: interfaces(),
        })
    }
}

fn sysctl(name: &str) -> Option<usize> {
    let text = fs::read_to_string(Path::new("/proc/sys").join(name)).ok()?;
    text.trim().parse().ok()
}

/// Those with an address, and the hardware under bonds and bridges. That leaves out the host's
/// end of every container's link.
fn interfaces() -> io::Result<Vec<Interface>> {
    host::interfaces()?
        .into_iter()
        .filter(|(name, is_routable)| *is_routable || sysfs(name).join("device").exists())
        .map(|(name, _)| Interface::read(name))
        .collect()
}

fn sysfs(interface: &OsStr) -> PathBuf {
    Path::new("/sys/class/net").join(interface)
}

impl Interface {
    fn read(name: OsString) -> io::Result<Self> {
        let ethtool = Ethtool::new(&name)?;
        let entries = fs::read_dir(sysfs(&name).join("queues")).into_iter();
        let masks: Vec<_> = (entries.flatten().flatten())
            .filter(|queue| queue.file_name().as_encoded_bytes().starts_with(b"rx-"))
            .map(|queue| fs::read_to_string(queue.path().join("rps_cpus")).unwrap_or_default())
            .collect();
        let fixed = [masks.len(), 0].map(|count| Channels { count, most: count });
        let candidates = [ethtool.channels().ok(), Some(fixed)];
        Ok(Self {
            offloads: ethtool.offloads(),
            queues: (candidates.into_iter().flatten())
                .find(|kinds| kinds.iter().any(|kind| kind.count > 0)),
            is_steered: masks.concat().contains(|c| !matches!(c, '0' | ',' | '\n')),
            name,
        })
    }
}
