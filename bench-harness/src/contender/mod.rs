//! The relays that the harness measures, each set up for the same groups.

mod api;
mod baseline;
mod gstreamer;
mod hidden;
mod in_file;
mod own;
pub(crate) mod process;
mod rtpengine;
mod running;

use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::socket::{setsockopt, sockopt};
use serde::{Deserialize, Serialize};

pub use api::Api;
pub use hidden::{Hidden, run};
pub use running::{Running, attach, attach_at};

use crate::rig::{Rig, cores, tool};
use process::{Launcher, Process};

/// mcrelay's defaults, which every other contender gets too.
const RECEIVE_BUFFER_BYTES: usize = 8 << 20;
const SEND_BUFFER_BYTES: usize = 16 << 20;

const MAX_WORKERS: usize = 1024;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Topology {
    pub groups: Vec<GroupPlan>,
}

impl Topology {
    fn receivers(&self) -> usize {
        self.groups.iter().map(|group| group.receivers.len()).sum()
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GroupPlan {
    pub id: String,
    /// They receive nothing. The first is granted; only mcrelay holds the others back.
    pub transmitters: Vec<SocketAddr>,
    pub receivers: Vec<SocketAddr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ContenderKind {
    /// mcrelay with its io_uring engine
    McrelayIoUring,
    /// mcrelay with its sockets engine
    McrelaySockets,
    /// rtpengine, forwarding in user space
    Rtpengine,
    /// GStreamer's udpsrc and multiudpsink
    Gstreamer,
    /// A relay written the obvious way on tokio-uring
    TokioUring,
    /// No policy, and one segmented send for each frame and receiver
    Floor,
}

impl ContenderKind {
    pub fn label(self) -> &'static str {
        match self {
            Self::McrelayIoUring => "mcrelay (io_uring)",
            Self::McrelaySockets => "mcrelay (sockets)",
            Self::Rtpengine => "rtpengine",
            Self::Gstreamer => "GStreamer",
            Self::TokioUring => "tokio-uring",
            Self::Floor => "floor",
        }
    }

    /// What this host lacks to run it, and how to get that.
    pub fn missing(self) -> Option<String> {
        let lack = match self {
            Self::Rtpengine if tool::find(rtpengine::PROGRAM).is_none() => {
                "rtpengine is not installed: systemctl mask rtpengine-daemon (or its service \
                 starts on every address), then apt-get install rtpengine-daemon"
            }
            Self::Gstreamer if !gstreamer::is_installed() => {
                "GStreamer or its UDP plugin is not installed: \
                 apt-get install gstreamer1.0-tools gstreamer1.0-plugins-good"
            }
            Self::McrelayIoUring | Self::TokioUring
                if tokio_uring::uring_builder().build(2).is_err() =>
            {
                "io_uring is not allowed here: see the sysctl kernel.io_uring_disabled and, in a \
                 container, its seccomp profile"
            }
            _ => return None,
        };
        Some(lack.into())
    }
}

/// `workers` decides every contender's cores. The rest is for mcrelay alone.
#[derive(Clone, Debug)]
pub struct Tuning {
    pub workers: usize,
    pub batch_window_us: Option<u64>,
    pub zero_copy: Option<bool>,
    pub cache_bytes: Option<u64>,
    /// A config file whose `[workers]` table is used, apart from `cores` and `engine`.
    pub config: Option<PathBuf>,
    /// An `mcrelay` to run in place of the one built into the harness.
    pub binary: Option<PathBuf>,
    /// Where each start makes a directory for its store. Without it, nothing is stored.
    pub store_under: Option<PathBuf>,
    /// Defines the groups in a config file beside the store, and not through the API.
    pub groups_in_file: bool,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            workers: 1,
            batch_window_us: None,
            zero_copy: None,
            cache_bytes: None,
            config: None,
            binary: None,
            store_under: None,
            groups_in_file: false,
        }
    }
}

/// A contender that is ready to forward.
struct Started {
    process: Process,
    ingress: Vec<SocketAddr>,
    version: String,
    api: Option<Api>,
}

/// Starts a contender on the relay side of `rig`, and returns once it forwards.
pub fn start(
    kind: ContenderKind,
    rig: &Rig,
    topology: &Topology,
    tuning: &Tuning,
) -> Result<Running> {
    start_through(&std::env::current_exe()?, kind, rig, topology, tuning)
}

/// [`start`], for a program that leaves the [`Hidden`] subcommands to the executable `harness`.
pub fn start_through(
    harness: &Path,
    kind: ContenderKind,
    rig: &Rig,
    topology: &Topology,
    tuning: &Tuning,
) -> Result<Running> {
    if let Some(lack) = kind.missing() {
        bail!(lack);
    }
    ensure!(
        (1..=MAX_WORKERS).contains(&tuning.workers),
        "a relay has 1 to {MAX_WORKERS} workers, not {}",
        tuning.workers
    );
    let launcher = &Launcher {
        harness,
        rig,
        cores: cores::for_workers(tuning.workers),
    };
    let started = match kind {
        ContenderKind::McrelayIoUring => own::start(launcher, topology, tuning, "io_uring"),
        ContenderKind::McrelaySockets => own::start(launcher, topology, tuning, "sockets"),
        ContenderKind::Rtpengine => rtpengine::start(launcher, topology),
        ContenderKind::Gstreamer => gstreamer::start(launcher, topology),
        ContenderKind::TokioUring => {
            let version = baseline::tokio_uring::VERSION;
            baseline::start(launcher, topology, "internal-tokio-uring", version)
        }
        ContenderKind::Floor => baseline::start(launcher, topology, "internal-floor", ""),
    };
    let started = started.with_context(|| format!("cannot set up {}", kind.label()))?;
    Running::child(started, &launcher.cores)
}

/// Addresses for a peer that cannot pick a port and tell it. They lie below the ephemeral ports,
/// which the peer's other sockets draw from, and start at random, as other runs may be choosing too.
fn free_addresses(rig: &Rig, count: usize) -> Result<Vec<SocketAddr>> {
    let ports = fastrand::u16(22_000..28_000)..30_000;
    let free: Vec<_> = rig.on_relay_side(|| {
        let addresses = ports.map(|port| SocketAddr::new(rig.relay_ip(), port));
        let free = addresses.filter(|address| UdpSocket::bind(address).is_ok());
        free.take(count).collect()
    });
    ensure!(
        free.len() == count,
        "too few UDP ports below 30000 are free"
    );
    Ok(free)
}

/// Root may pass the system's limits; anyone else gets as much as they allow.
pub(crate) fn enlarge_buffers(socket: &impl AsFd) -> nix::Result<()> {
    setsockopt(socket, sockopt::RcvBufForce, &RECEIVE_BUFFER_BYTES)
        .or_else(|_| setsockopt(socket, sockopt::RcvBuf, &RECEIVE_BUFFER_BYTES))?;
    setsockopt(socket, sockopt::SndBufForce, &SEND_BUFFER_BYTES)
        .or_else(|_| setsockopt(socket, sockopt::SndBuf, &SEND_BUFFER_BYTES))
}
