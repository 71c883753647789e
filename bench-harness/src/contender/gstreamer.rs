//! GStreamer as a relay: `udpsrc ! multiudpsink`, once for each group.

use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};

use super::process::Launcher;
use super::{RECEIVE_BUFFER_BYTES, SEND_BUFFER_BYTES, Started, Topology, free_addresses};
use crate::rig::tool;

const PROGRAM: &str = "gst-launch-1.0";

/// Each group takes a thread and several descriptors, and all receivers share one command line.
const MAX_GROUPS: usize = 1000;
const MAX_RECEIVERS: usize = 50_000;

/// Linux allows one argument 128 KiB.
const CLIENTS_PER_SINK: usize = 5000;

pub(super) fn is_installed() -> bool {
    tool::find(PROGRAM).is_some() && tool::run("gst-inspect-1.0 --exists multiudpsink").is_ok()
}

pub(super) fn start(launcher: &Launcher, topology: &Topology) -> Result<Started> {
    ensure!(
        topology.groups.len() <= MAX_GROUPS && topology.receivers() <= MAX_RECEIVERS,
        "the harness gives GStreamer at most {MAX_GROUPS} groups and {MAX_RECEIVERS} receivers"
    );
    let ip = launcher.rig.relay_ip();
    let ingress = free_addresses(launcher.rig, topology.groups.len())?;
    let sink = |receivers: &[SocketAddr]| {
        let clients: Vec<_> = receivers.iter().map(SocketAddr::to_string).collect();
        format!(
            "multiudpsink sync=false async=false bind-address={ip} \
             buffer-size={SEND_BUFFER_BYTES} clients={} ",
            clients.join(",")
        )
    };
    let mut pipeline = String::from("--no-position ");
    for (group, address) in topology.groups.iter().zip(&ingress) {
        let port = address.port();
        pipeline += &format!(
            "udpsrc reuse=false address={ip} port={port} buffer-size={RECEIVE_BUFFER_BYTES} ! "
        );
        match group.receivers.len() {
            0 => pipeline += "fakesink sync=false async=false ",
            1..=CLIENTS_PER_SINK => pipeline += &sink(&group.receivers),
            _ => {
                pipeline += &format!("tee name=tee{port} ");
                for receivers in group.receivers.chunks(CLIENTS_PER_SINK) {
                    pipeline += &format!("tee{port}. ! {}", sink(receivers));
                }
            }
        }
    }
    let program = tool::find(PROGRAM).context("GStreamer is missing")?;
    let process = launcher.spawn(&program, pipeline.split_whitespace(), "")?;
    process.wait_for_line("New clock")?;
    let about = tool::run(&format!("{PROGRAM} --version"))?;
    let version = about
        .lines()
        .find_map(|line| line.strip_prefix("GStreamer "));
    Ok(Started {
        process,
        ingress,
        version: version.unwrap_or("unknown").into(),
        api: None,
    })
}
