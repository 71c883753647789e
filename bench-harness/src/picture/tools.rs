//! The senders and decoders. Each runs in the network namespace of the thread that starts it.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tempfile::TempDir;

use crate::contender::process::Process;
use crate::interrupt;
use crate::rig::{Namespace, cores, tool};

/// What the camera sends, in words.
pub const FILM: &str = "ffmpeg sends H.264, 640×360 at 30 frames/s and 1 Mbit/s";
const FRAME_RATE: f64 = 30.0;

const FFMPEG: &str = "ffmpeg -nostdin -loglevel error";
/// The word of a command that stands for the film's path, which may hold spaces.
const FILM_PATH: &str = "FILM";

pub(crate) struct Tools<'a> {
    harness: &'a Path,
    directory: TempDir,
}

impl<'a> Tools<'a> {
    pub fn new(harness: &'a Path) -> Result<Self> {
        let directory = TempDir::new()?;
        Ok(Self { harness, directory })
    }

    /// Encodes what the camera will send, and returns the checksum of each picture.
    pub fn film(&self, length: Duration, keyframe_interval: Duration) -> Result<Vec<String>> {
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

    /// Starts to send the film `times` over in real time. `options` are for ffmpeg's RTP output.
    pub fn roll(
        &self,
        times: u32,
        from: SocketAddr,
        to: SocketAddr,
        options: &str,
    ) -> Result<Process> {
        let (repeats, ip, port) = (times - 1, from.ip(), from.port());
        let command = format!(
            "{FFMPEG} -re -stream_loop {repeats} -i {FILM_PATH} -c copy {options} \
             -f rtp rtp://{to}?localaddr={ip}&localrtpport={port}"
        );
        self.spawn(&command, "")
    }

    /// Starts an ffmpeg that writes the checksums of the first `pictures` that come to `address`.
    pub fn decode(&self, address: SocketAddr, pictures: usize) -> Result<Process> {
        let (ip, port) = (address.ip(), address.port());
        let sdp = format!(
            "v=0\nc=IN IP4 {ip}\nm=video {port} RTP/AVP 96\na=rtpmap:96 H264/90000\n\
             a=fmtp:96 packetization-mode=1\n"
        );
        let command = format!(
            "{FFMPEG} -protocol_whitelist file,udp,rtp -localaddr {ip} -listen_timeout 60 \
             -probesize 32 -threads 1 -f sdp -i /dev/stdin \
             -fps_mode passthrough -frames:v {pictures} -flush_packets 1 -f framemd5 -"
        );
        self.listen(&command, &sdp, address)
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
            Ok(fs::read_to_string("/proc/thread-self/net/udp")?.contains(&entry))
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
        let here = Namespace::default();
        Process::spawn(
            self.harness,
            &here,
            cores::usable(),
            &program,
            arguments,
            input,
        )
    }
}

pub(crate) fn frames(length: Duration) -> usize {
    (length.as_secs_f64() * FRAME_RATE).round() as usize
}

/// The MD5 sums that end the lines written so far by ffmpeg's `framemd5` or by `checksumsink`.
pub(crate) fn checksums(decoder: &Process) -> Result<Vec<String>> {
    let is_md5 = |word: &&str| word.len() == 32 && word.bytes().all(|b| b.is_ascii_hexdigit());
    let log = decoder.log()?;
    let last_words = log.lines().filter_map(|line| line.rsplit(' ').next());
    Ok(last_words.filter(is_md5).map(str::to_owned).collect())
}

pub(crate) fn wait_for(what: &str, mut condition: impl FnMut() -> Result<bool>) -> Result<()> {
    tool::wait_for(what, || {
        interrupt::check()?;
        Ok(condition()?.then_some(()))
    })
}
