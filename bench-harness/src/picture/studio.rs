//! A relay with one group, and the tools that send to it and decode from it.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tempfile::TempDir;

use crate::contender::process::{Launcher, Process};
use crate::contender::{self, Api, ContenderKind, GroupPlan, Running, Topology, Tuning};
use crate::interrupt;
use crate::rig::{MemberKind, Rig, cores, tool};

/// What the camera sends, in words.
pub const FILM: &str = "ffmpeg sends H.264, 640×360 at 30 frames/s and 1 Mbit/s";
const FRAME_RATE: f64 = 30.0;

pub(super) const FFMPEG: &str = "ffmpeg -nostdin -loglevel error";
const GROUP: &str = "picture";
/// The word of a command that stands for the film's path, which may hold spaces.
const FILM_PATH: &str = "FILM";

/// Dropping it ends the relay.
pub struct Studio<'a> {
    pub relay: Running,
    launcher: Launcher<'a>,
    directory: TempDir,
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
            launcher: Launcher {
                harness,
                rig,
                cores: cores::usable().to_vec(),
            },
            directory: TempDir::new()?,
        })
    }

    /// Encodes what the camera will send, and returns the checksum of each picture.
    pub(super) fn film(
        &self,
        length: Duration,
        keyframe_interval: Duration,
    ) -> Result<Vec<String>> {
        let (pictures, interval) = (frames(length), frames(keyframe_interval));
        self.run(&format!(
            "{FFMPEG} -f lavfi -i testsrc2=size=640x360:rate={FRAME_RATE} -frames:v {pictures} \
             -c:v libx264 -preset ultrafast -tune zerolatency -pix_fmt yuv420p -g {interval} \
             -b:v 1M -bsf:v dump_extra -y {FILM_PATH}"
        ))?;
        let source = checksums(&self.run(&format!("{FFMPEG} -i {FILM_PATH} -f framemd5 -"))?)?;
        let distinct = source.iter().collect::<HashSet<_>>().len();
        ensure!(
            distinct == pictures,
            "the film has {distinct} distinct pictures, not {pictures}"
        );
        Ok(source)
    }

    /// Sends the film `times` over in real time, and returns once the relay passes it on.
    pub(super) fn roll(&self, times: u32) -> Result<Process> {
        let (from, repeats) = (camera(self.launcher.rig), times - 1);
        let command = format!(
            "{FFMPEG} -re -stream_loop {repeats} -i {FILM_PATH} -c copy \
             -f rtp rtp://{}?localaddr={}&localrtpport={}",
            self.relay.ingress(0),
            from.ip(),
            from.port(),
        );
        let sender = self.spawn(&command, "")?;
        wait_for("the camera's first packet", || {
            sender.check_alive()?;
            Ok(self.api()?.metric("mcrelay_packets_received_total")? > 0.0)
        })?;
        Ok(sender)
    }

    /// An address of its own for each `index`, with the port above it free too.
    pub(super) fn address(&self, index: usize) -> SocketAddr {
        (self.launcher.rig).member_address(1 + index, MemberKind::Witness)
    }

    pub(super) fn join(&self, video: SocketAddr) -> Result<()> {
        self.api()?.add_receiver(GROUP, video)
    }

    pub(super) fn api(&self) -> Result<&Api> {
        self.relay.api().context("the relay is not mcrelay")
    }

    /// Starts a receiver, and returns once it has bound `address`.
    pub(super) fn listen(
        &self,
        command: &str,
        input: &str,
        address: SocketAddr,
    ) -> Result<Process> {
        let SocketAddr::V4(v4) = address else {
            bail!("{address} is not an IPv4 address");
        };
        let ip = u32::from_ne_bytes(v4.ip().octets());
        let entry = format!(": {ip:08X}:{:04X} ", v4.port());
        let receiver = self.spawn(command, input)?;
        // A trial `bind` could take the port from under the tool.
        wait_for(&format!("a socket at {address}"), || {
            receiver.check_alive()?;
            Ok(fs::read_to_string("/proc/net/udp")?.contains(&entry))
        })?;
        Ok(receiver)
    }

    fn run(&self, command: &str) -> Result<Process> {
        let process = self.spawn(command, "")?;
        wait_for("ffmpeg to end", || process.has_succeeded())?;
        Ok(process)
    }

    fn spawn(&self, command: &str, input: &str) -> Result<Process> {
        let film = self.directory.path().join("film.nut");
        let mut words = command.split_whitespace();
        let name = words.next().unwrap_or_default();
        let program = tool::find(name).with_context(|| format!("{name} is not installed"))?;
        let arguments = words.map(|word| match word {
            FILM_PATH => film.as_os_str(),
            _ => OsStr::new(word),
        });
        self.launcher.spawn(&program, arguments, input)
    }
}

fn camera(rig: &Rig) -> SocketAddr {
    rig.member_address(0, MemberKind::Witness)
}

pub(super) fn frames(length: Duration) -> usize {
    (length.as_secs_f64() * FRAME_RATE).round() as usize
}

/// The MD5 sums that end the lines written so far by ffmpeg's `framemd5` or by `checksumsink`.
pub(super) fn checksums(decoder: &Process) -> Result<Vec<String>> {
    let is_md5 = |word: &&str| word.len() == 32 && word.bytes().all(|b| b.is_ascii_hexdigit());
    let log = decoder.log()?;
    let last_words = log.lines().filter_map(|line| line.rsplit(' ').next());
    Ok(last_words.filter(is_md5).map(str::to_owned).collect())
}

pub(super) fn wait_for(what: &str, mut condition: impl FnMut() -> Result<bool>) -> Result<()> {
    tool::wait_for(what, || {
        interrupt::check()?;
        Ok(condition()?.then_some(()))
    })
}
