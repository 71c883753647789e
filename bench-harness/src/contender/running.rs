//! A relay that is ready for load: a child of the harness, or one that was already running.

use std::net::{SocketAddr, ToSocketAddrs};

use anyhow::{Context, Result};
use mcrelay::cli::http::{ApiError, Endpoint};

use super::in_file::InFile;
use super::process::Process;
use super::{Api, Started, Topology, rtpengine};
use crate::rig::Namespace;
use crate::usage::{Meter, Usage};

/// Dropping it ends the child, or removes the groups that were added to a running relay.
pub struct Running {
    /// Dropped before the process.
    in_file: Option<InFile>,
    process: Option<Process>,
    ingress: Vec<SocketAddr>,
    version: String,
    api: Option<Api>,
    meter: Option<Meter>,
    added_groups: Vec<String>,
}

/// Sets up a running mcrelay through its API at `host:port`. With `pid`, which must be on this
/// host, its usage is read too.
pub fn attach(
    api: &str,
    token: Option<String>,
    pid: Option<u32>,
    topology: &Topology,
) -> Result<Running> {
    attach_at(&Endpoint::new(api, None)?, token, pid, topology)
}

/// As [`attach`], for an API that may need authorities of its own to be trusted.
pub fn attach_at(
    api: &Endpoint,
    token: Option<String>,
    pid: Option<u32>,
    topology: &Topology,
) -> Result<Running> {
    let authority = api.authority();
    let api = Api::at(api, token, Namespace::default());
    let status = api.status()?;
    api.check_absent(topology)?;
    let video = video_address(&status.listen.video, authority, topology)?;
    let mut running = Running {
        in_file: None,
        process: None,
        ingress: vec![video; topology.groups.len()],
        version: status.version,
        api: Some(api),
        meter: pid.map(|pid| Meter::new(pid, &status.cores)).transpose()?,
        added_groups: Vec::new(),
    };
    if let Some(api) = &running.api {
        for group in &topology.groups {
            // Noted first, since a request may take effect and still fail to be answered.
            running.added_groups.push(group.id.clone());
            api.create(group)?;
        }
    }
    Ok(running)
}

/// The listener that suits the transmitters best. A wildcard stands for the API's host.
fn video_address(listeners: &[SocketAddr], api: &str, topology: &Topology) -> Result<SocketAddr> {
    let source = (topology.groups.iter()).find_map(|group| group.transmitters.first());
    let unlike = |address: &SocketAddr| {
        source.map(|source| {
            let family = address.is_ipv4() != source.is_ipv4();
            (
                family,
                address.ip().is_loopback() != source.ip().is_loopback(),
            )
        })
    };
    let listener = listeners.iter().copied().min_by_key(unlike);
    let mut video = listener.context("the relay has no video address")?;
    if video.ip().is_unspecified() {
        let host = api.to_socket_addrs()?.min_by_key(unlike);
        video.set_ip(host.with_context(|| format!("{api} has no address"))?.ip());
    }
    Ok(video)
}

impl Running {
    pub(super) fn child(started: Started, cores: &[usize]) -> Result<Self> {
        Ok(Self {
            meter: Some(Meter::new(started.process.id, cores)?),
            in_file: InFile::of(&started.process)?,
            process: Some(started.process),
            ingress: started.ingress,
            version: started.version,
            api: started.api,
            added_groups: Vec::new(),
        })
    }

    /// Where the transmitters of `topology.groups[group]` send.
    pub fn ingress(&self, group: usize) -> SocketAddr {
        self.ingress[group]
    }

    pub fn version(&self) -> &str {
        &self.version
    }

    /// `None` unless the relay is mcrelay.
    pub fn api(&self) -> Option<&Api> {
        self.api.as_ref()
    }

    pub(crate) fn in_file(&self) -> Result<&InFile> {
        self.in_file.as_ref().context("its groups are in no file")
    }

    /// `None` for a running relay whose process id was not given, and after an upgrade. Fails if
    /// the relay has ended.
    pub fn usage(&self) -> Result<Option<Usage>> {
        if self.in_file.as_ref().is_some_and(InFile::is_upgraded) {
            return Ok(None);
        }
        if let Some(process) = &self.process {
            process.check_alive()?;
        }
        self.meter.as_ref().map(Meter::read).transpose()
    }

    /// Whether rtpengine has stopped reading a stream for good, as it does after finding over 50
    /// packets queued several times. What it loses from then on says nothing about its cost.
    /// Ask once the load has ended.
    pub fn cut_off(&self) -> Result<bool> {
        (self.process.as_ref()).map_or(Ok(false), |child| rtpengine::cut_off(child, &self.ingress))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let Some(api) = &self.api else { return };
        for group in &self.added_groups {
            match api.remove(group) {
                Ok(()) => {}
                Err(ApiError::Refused { status, .. }) if status == 404 => {}
                Err(error) => {
                    eprintln!("group {group:?} and those after it are left on the relay: {error}");
                    return;
                }
            }
        }
    }
}
