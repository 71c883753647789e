//! rtpengine in user space: a call for each group, with one publisher and its subscribers.

use std::fs;
use std::io::ErrorKind;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::sys::resource::{Resource, getrlimit};
use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};
use serde_json::{Value, json};

use super::process::{Launcher, Process};
use super::{GroupPlan, Started, Topology, enlarge_buffers, free_addresses};
use crate::rig::tool;

pub(super) const PROGRAM: &str = "rtpengine";

const FIRST_PORT: u64 = 30_000;
const LAST_PORT: u64 = 65_000;
/// Descriptors for what is not media.
const SPARE_FILES: u64 = 100;

/// What it logs when it leaves a socket after 50 packets in a row, and after several such times.
const LEFT_QUEUE: &str = "Too many packets in UDP receive queue";
const GAVE_UP: &str = "UDP receive queue exceeded";

pub(super) fn start(launcher: &Launcher, topology: &Topology) -> Result<Started> {
    let parties = (topology.groups.len() + topology.receivers()) as u64;
    let (_, files) = getrlimit(Resource::RLIMIT_NOFILE)?;
    let most = files
        .saturating_sub(SPARE_FILES)
        .min(LAST_PORT - FIRST_PORT)
        / 2;
    ensure!(
        parties <= most,
        "rtpengine takes two ports and descriptors for each member, so {most} fit here, not {parties}"
    );
    let rig = launcher.rig;
    let port = free_addresses(rig, 1)?[0].port();
    let control = SocketAddr::from((Ipv4Addr::LOCALHOST, port));
    // Level 4 logs only trouble. The timeouts would otherwise end a quiet call after a minute.
    let arguments = format!(
        "--config-file=none -f -E -L 4 -t -1 -i {} -n {control} -m {FIRST_PORT} -M {LAST_PORT} \
         --num-threads {} --timeout 90000 --silent-timeout 90000",
        rig.relay_ip(),
        launcher.cores.len(),
    );
    let program = tool::find(PROGRAM).context("rtpengine is missing")?;
    let process = launcher.spawn(&program, arguments.split_whitespace(), "")?;

    let socket = rig.on_relay_side(|| UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)))?;
    socket.connect(control)?;
    socket.set_read_timeout(Some(Duration::from_secs(30)))?;
    let mut control = Control { socket, cookie: 0 };
    tool::wait_for("rtpengine to start", || {
        process.check_alive()?;
        let kind = |error: &anyhow::Error| error.downcast_ref().map(std::io::Error::kind);
        match control.ask(&json!({"command": "ping"})) {
            Err(error) if kind(&error) == Some(ErrorKind::ConnectionRefused) => Ok(None),
            reply => reply.map(Some),
        }
    })?;
    let ingress = (topology.groups.iter().enumerate())
        .map(|(call, group)| Ok((rig.relay_ip(), control.set_up(call, group)?).into()))
        .collect::<Result<Vec<SocketAddr>>>()?;

    let about = tool::run("rtpengine --version")?;
    let mut version = about.trim().trim_start_matches("Version: ").to_owned();
    if let Err(error) = enlarge_buffers_of(&process) {
        version += &format!(" (with default socket buffers: {error})");
    }
    Ok(Started {
        process,
        ingress,
        version,
        api: None,
    })
}

/// Whether it has stopped reading one of its `ingress` sockets.
pub(super) fn cut_off(process: &Process, ingress: &[SocketAddr]) -> Result<bool> {
    let log = process.log()?;
    if log.contains(GAVE_UP) || !log.contains(LEFT_QUEUE) {
        return Ok(log.contains(GAVE_UP));
    }
    // Only a new packet brings it back to a queue that it left. A full socket takes none, so it
    // can also stop for good without saying so.
    let before = queued_bytes(process, ingress)?;
    std::thread::sleep(Duration::from_millis(200));
    Ok(before > 0 && queued_bytes(process, ingress)? >= before)
}

fn queued_bytes(process: &Process, sockets: &[SocketAddr]) -> Result<u64> {
    let table = fs::read_to_string(format!("/proc/{}/net/udp", process.id))?;
    let second_half = |field: &str| u64::from_str_radix(field.split_once(':')?.1, 16).ok();
    let queue = |row: &str| {
        // slot, local address:port, remote address:port, state, send queue:receive queue
        let mut fields = row.split_whitespace();
        let port = second_half(fields.nth(1)?)?;
        let wanted = sockets.iter().any(|to| u64::from(to.port()) == port);
        second_half(fields.nth(2)?).filter(|_| wanted)
    };
    Ok(table.lines().filter_map(queue).sum())
}

/// rtpengine has no setting for its socket buffers, and the system's default is not ours to change.
fn enlarge_buffers_of(process: &Process) -> Result<()> {
    let pid = Pid::from_raw(process.id.cast_signed()).context("no process id")?;
    let child = pidfd_open(pid, PidfdFlags::empty())?;
    for entry in fs::read_dir(format!("/proc/{}/fd", process.id))?.flatten() {
        let target = fs::read_link(entry.path()).unwrap_or_default();
        if target.to_string_lossy().starts_with("socket:") {
            let number = entry.file_name().to_string_lossy().parse()?;
            enlarge_buffers(&pidfd_getfd(&child, number, PidfdGetfdFlags::empty())?)?;
        }
    }
    Ok(())
}

/// The "ng" protocol: a datagram holds a fresh cookie, a space and JSON, and so does its reply.
struct Control {
    socket: UdpSocket,
    cookie: u64,
}

impl Control {
    /// Returns the port that the group's first transmitter sends to.
    fn set_up(&mut self, call: usize, group: &GroupPlan) -> Result<u16> {
        let call = format!("call-{call}");
        let transmitter = group.transmitters.first().context("no transmitter")?;
        let published = self.ask(&json!({
            "command": "publish", "call-id": call, "from-tag": "transmitter",
            "sdp": sdp(*transmitter, "sendonly"), "codec": {"accept": ["H264"]},
        }))?;
        for &receiver in &group.receivers {
            let offer = self.ask(&json!({
                "command": "subscribe request", "call-id": call, "from-tag": "transmitter",
            }))?;
            self.ask(&json!({
                "command": "subscribe answer", "call-id": call, "from-tag": "transmitter",
                "to-tag": offer["to-tag"], "sdp": sdp(receiver, "recvonly"),
            }))?;
        }
        let mut lines = published["sdp"].as_str().unwrap_or_default().lines();
        let port = lines.find_map(|line| line.strip_prefix("m=video ")?.split(' ').next());
        (port.and_then(|port| port.parse().ok()))
            .with_context(|| format!("rtpengine's answer has no video port: {published}"))
    }

    fn ask(&mut self, request: &Value) -> Result<Value> {
        self.cookie += 1;
        let cookie = format!("{} ", self.cookie);
        let command = &request["command"];
        let mut buffer = [0; 8192];
        let length = (self.socket.send(format!("{cookie}{request}").as_bytes()))
            .and_then(|_| crate::rig::receive(&self.socket, &mut buffer))
            .with_context(|| format!("rtpengine did not answer {command}"))?;
        let body = buffer[..length].strip_prefix(cookie.as_bytes());
        let reply: Value = serde_json::from_slice(body.context("a reply has the wrong cookie")?)?;
        ensure!(
            reply["result"] != "error",
            "rtpengine refused {command}: {}",
            reply["error-reason"]
        );
        Ok(reply)
    }
}

fn sdp(member: SocketAddr, direction: &str) -> String {
    let (ip, port) = (member.ip(), member.port());
    format!(
        "v=0\r\no=- 1 1 IN IP4 {ip}\r\ns=-\r\nc=IN IP4 {ip}\r\nt=0 0\r\n\
         m=video {port} RTP/AVP 96\r\na=rtpmap:96 H264/90000\r\na={direction}\r\n"
    )
}
