//! A relay with one group, and the tools that send to it and decode from it.

use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, Result};

use super::tools::{Tools, wait_for};
use crate::contender::process::Process;
use crate::contender::{self, Api, ContenderKind, GroupPlan, Running, Topology, Tuning};
use crate::rig::{MemberKind, Rig};

const GROUP: &str = "picture";

/// Dropping it ends the relay.
pub struct Studio<'a> {
    pub relay: Running,
    rig: &'a Rig,
    pub(super) tools: Tools<'a>,
}

impl<'a> Studio<'a> {
    /// `harness` is as for [`contender::start_through`], and `rig` is a loopback rig.
    pub fn open(
        harness: &'a Path,
        kind: ContenderKind,
        rig: &'a Rig,
        tuning: &Tuning,
    ) -> Result<Self> {
        let groups = vec![GroupPlan {
            id: GROUP.into(),
            transmitters: vec![camera(rig)],
            receivers: Vec::new(),
        }];
        Ok(Self {
            relay: contender::start_through(harness, kind, rig, &Topology { groups }, tuning)?,
            rig,
            tools: Tools::new(harness)?,
        })
    }

    /// Sends the film `times` over in real time, and returns once the relay passes it on.
    pub(super) fn roll(&self, times: u32) -> Result<Process> {
        let sender = (self.tools).roll(times, camera(self.rig), self.relay.ingress(0), "")?;
        wait_for("the camera's first packet", || {
            sender.check_alive()?;
            Ok(self.api()?.metric("mcrelay_packets_received_total")? > 0.0)
        })?;
        Ok(sender)
    }

    /// An address of its own for each `index`, with the port above it free too.
    pub(super) fn address(&self, index: usize) -> SocketAddr {
        self.rig.member_address(1 + index, MemberKind::Witness)
    }

    pub(super) fn join(&self, video: SocketAddr) -> Result<()> {
        self.api()?.add_receiver(GROUP, video)
    }

    pub(super) fn api(&self) -> Result<&Api> {
        self.relay.api().context("the relay is not mcrelay")
    }
}

fn camera(rig: &Rig) -> SocketAddr {
    rig.member_address(0, MemberKind::Witness)
}
