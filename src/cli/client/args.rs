//! The client's flags.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use super::ClientError;
use crate::config::{GroupId, MemberId};
use crate::wire::MediaKind;
use crate::wire::mcv::Indicator;

/// Each takes two sockets.
const MAX_PLAYERS: usize = 64;

#[derive(Debug, clap::Args)]
#[command(
    after_help = "An ADDRESS is IP:PORT, or a port on 127.0.0.1. RTCP uses the next port up.\n\
    Commands on standard input: request, emergency, imminent-peril, end, receive MEMBER, drop MEMBER, \
    update VALUES (such as H264 640x360 15fps 500kbps), quit."
)]
pub(in crate::cli) struct Args {
    /// The relay's video address
    #[arg(long, value_name = "ADDRESS", value_parser = address, default_value = "127.0.0.1:5004")]
    relay: SocketAddr,
    /// The relay's audio address [default: --relay's port + 2]
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    relay_audio: Option<SocketAddr>,
    /// The relay's control address [default: --relay's port + 4]
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    relay_control: Option<SocketAddr>,

    /// This member's `video` address
    #[arg(long, value_name = "ADDRESS", value_parser = address, default_value = "127.0.0.1:6000")]
    video: SocketAddr,
    /// This member's `audio` address, if it has one
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    audio: Option<SocketAddr>,
    /// This member's `control` address [default: --video's port + 4]
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    control: Option<SocketAddr>,

    /// Where the camera sends its video
    #[arg(long, value_name = "ADDRESS", value_parser = address, default_value = "127.0.0.1:7000")]
    camera: SocketAddr,
    /// Where the camera sends its audio
    #[arg(long, value_name = "ADDRESS", value_parser = address, requires = "audio")]
    camera_audio: Option<SocketAddr>,
    /// Where a player takes video, one stream at a time; repeat it for more streams
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    player: Vec<SocketAddr>,
    /// Where a player takes audio; the first goes with the first --player, and so on
    #[arg(long, value_name = "ADDRESS", value_parser = address, requires = "audio")]
    player_audio: Vec<SocketAddr>,

    /// The priority to ask for; larger wins [default: the member's own]
    #[arg(long, value_name = "0-255")]
    pub priority: Option<u8>,
    /// Declare an emergency with the request
    #[arg(long)]
    emergency: bool,
    /// Declare imminent peril with the request
    #[arg(long, conflicts_with = "emergency")]
    imminent_peril: bool,
    /// Do not ask at the start; wait for a command or a remote request
    #[arg(long)]
    pub wait: bool,
    /// Ask again after being pre-empted, finding the group full, or getting no answer
    #[arg(long)]
    pub ask_again: bool,
    /// Transmit when someone else asks for it on this member's behalf
    #[arg(long)]
    pub allow_remote: bool,
    /// Have no camera, and never ask to transmit
    #[arg(long, requires = "player", conflicts_with_all = [
        "camera", "camera_audio", "priority", "emergency", "imminent_peril", "wait", "ask_again", "allow_remote",
    ])]
    pub receive_only: bool,

    /// Protect control messages with the member's `control_key`, read from this file
    #[arg(long, value_name = "FILE", requires = "call")]
    pub key_file: Option<PathBuf>,
    /// The member's `control_mki`
    #[arg(long, value_name = "N", requires = "key_file")]
    pub mki: Option<u32>,
    /// Where the SRTCP index is kept between runs [default: the key file's name + ".index"]
    #[arg(long, value_name = "FILE", requires = "key_file")]
    pub index_file: Option<PathBuf>,
    /// The group's id; needed with a key or --api, or if the control address is in several groups
    #[arg(long, value_name = "ID", group = "call")]
    pub group: Option<GroupId>,
    /// In place of --group: the SSRC for control messages, an SDP answer's `mc_transmission_ssrc`
    #[arg(long, value_name = "N", group = "call")]
    pub control_ssrc: Option<u32>,

    /// Take part in parameter updates through the relay's API, after https:// if it speaks TLS
    #[arg(long, value_name = "HOST:PORT", requires_all = ["group", "member"], conflicts_with = "control_ssrc")]
    pub api: Option<String>,
    /// This member's id
    #[arg(long, value_name = "ID", requires = "api")]
    pub member: Option<MemberId>,
    /// The file with the API's token
    #[arg(long, value_name = "FILE", requires = "api")]
    pub token_file: Option<PathBuf>,
    /// For an API with TLS: the PEM file of the authorities to trust, in place of the system's
    #[arg(long, value_name = "FILE", requires = "api")]
    pub ca_file: Option<PathBuf>,
    /// Run this to retune the camera's encoder, with the values in MCRELAY_CODEC, MCRELAY_WIDTH,
    /// MCRELAY_HEIGHT, MCRELAY_FRAME_RATE and MCRELAY_KBPS
    #[arg(
        long,
        value_name = "PROGRAM",
        requires = "api",
        conflicts_with = "receive_only"
    )]
    pub retune: Option<PathBuf>,
    /// One argument for it, in which {codec}, {width}, {height}, {frame_rate} and {kbps} are
    /// replaced; repeat it for more
    #[arg(
        long,
        value_name = "TEXT",
        requires = "retune",
        allow_hyphen_values = true
    )]
    pub retune_arg: Vec<String>,
    /// Kill it after this long
    #[arg(long, value_name = "N", requires = "retune", default_value_t = 5000,
        value_parser = clap::value_parser!(u32).range(1..=600_000))]
    pub retune_timeout_ms: u32,

    /// End the transmission and stop after this long
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub seconds: Option<u32>,
    /// Write each line as a JSON object
    #[arg(long)]
    pub json: bool,
}

/// The two ends of one flow between this member and the relay.
#[derive(Clone, Copy)]
pub(super) struct Path {
    pub own: SocketAddr,
    pub relay: SocketAddr,
}

/// The addresses of one kind of media.
pub(super) struct Addresses<'a> {
    pub path: Path,
    pub camera: Option<SocketAddr>,
    pub players: &'a [SocketAddr],
}

impl Args {
    pub(super) fn indicator(&self) -> Indicator {
        match (self.emergency, self.imminent_peril) {
            (true, _) => Indicator::EMERGENCY,
            (_, true) => Indicator::IMMINENT_PERIL,
            _ => Indicator::NORMAL,
        }
    }

    pub(super) fn control_path(&self) -> Result<Path, ClientError> {
        path(
            or_above(self.control, self.video, 4, "--control")?,
            or_above(self.relay_control, self.relay, 4, "--relay-control")?,
        )
    }

    pub(super) fn addresses(&self, kind: MediaKind) -> Result<Option<Addresses<'_>>, ClientError> {
        let addresses = match (kind, self.audio) {
            (MediaKind::Video, _) => Addresses {
                path: path(self.video, self.relay)?,
                camera: (!self.receive_only).then_some(self.camera),
                players: &self.player,
            },
            (MediaKind::Audio, Some(own)) => Addresses {
                path: path(
                    own,
                    or_above(self.relay_audio, self.relay, 2, "--relay-audio")?,
                )?,
                camera: self.camera_audio,
                players: &self.player_audio,
            },
            (MediaKind::Audio, None) => return Ok(None),
        };
        let Addresses {
            camera, players, ..
        } = addresses;
        if players.len() > MAX_PLAYERS {
            let limit = format!("there may be at most {MAX_PLAYERS} players");
            return Err(ClientError::Flags(limit));
        }
        for (index, player) in players.iter().enumerate() {
            let reaches = |camera: SocketAddr| {
                camera == *player || camera.ip().is_unspecified() && camera.port() == player.port()
            };
            if camera.is_some_and(reaches) || players[..index].contains(player) {
                return Err(ClientError::Flags(format!(
                    "{player} is given twice: each player and the camera need a port of their own"
                )));
            }
        }
        Ok(Some(addresses))
    }
}

fn path(own: SocketAddr, relay: SocketAddr) -> Result<Path, ClientError> {
    let fault = if relay.ip().is_unspecified() {
        "give one of the relay's own addresses"
    } else if own.is_ipv4() != relay.is_ipv4() {
        "they must both be IPv4 or both IPv6"
    } else if own.ip().is_loopback() && !relay.ip().is_loopback() {
        "give this member's addresses as the relay knows them, with --video and --audio"
    } else {
        return Ok(Path { own, relay });
    };
    Err(ClientError::Flags(format!(
        "{own} cannot reach a relay at {relay}: {fault}"
    )))
}

fn or_above(
    given: Option<SocketAddr>,
    base: SocketAddr,
    step: u16,
    flag: &str,
) -> Result<SocketAddr, ClientError> {
    let derived = || Some(SocketAddr::new(base.ip(), base.port().checked_add(step)?));
    (given.or_else(derived))
        .ok_or_else(|| ClientError::Flags(format!("{base} has no port {step} above: give {flag}")))
}

fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let on_loopback = |port: u16| (Ipv4Addr::LOCALHOST, port).into();
    let address = text.parse().map(on_loopback).or_else(|_| text.parse());
    (address.ok())
        .filter(|address: &SocketAddr| (1..u16::MAX).contains(&address.port()))
        .ok_or("expected IP:PORT, [IPv6]:PORT or a port, with the port from 1 to 65534")
}
