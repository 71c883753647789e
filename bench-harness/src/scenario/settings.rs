//! Reads a scenario from flags and a file, and holds it to the limits.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;

use super::{Churn, ChurnGroup, MAX_PACKET_RATE, Scenario};
use crate::input;
use crate::traffic::{MIN_PACKET_BYTES, Shape};

const MAX_H264_BYTES: u64 = 64 << 20;
const MAX_RECEIVERS_IN_ALL: usize = 200_000;
/// What fits a 1500-byte MTU over IPv4.
const MAX_PACKET_BYTES: usize = 1472;

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Scenario")]
pub(crate) struct ScenarioArgs {
    /// A TOML file whose keys are the flags below, with `_` for `-`. Flags override it
    #[arg(long, value_name = "FILE")]
    scenario: Option<PathBuf>,
    #[command(flatten)]
    flags: Settings,
}

#[derive(Clone, Debug, Default, Deserialize, clap::Args)]
#[serde(deny_unknown_fields)]
struct Settings {
    /// Groups, each with one transmitter [default: 1]
    #[arg(long, value_name = "N")]
    groups: Option<usize>,
    /// How many of the groups have a stream [default: all]
    #[arg(long, value_name = "N")]
    active_groups: Option<usize>,
    /// Receivers in each group [default: 100]
    #[arg(long, value_name = "N")]
    receivers: Option<usize>,
    /// Packets a second in each stream [default: 960]
    #[arg(long, value_name = "N")]
    packet_rate: Option<f64>,
    /// The rate as bits of RTP a second, such as 2.5M or 800k
    #[arg(long, value_name = "BITS")]
    bit_rate: Option<BitRate>,
    /// The rate as frames a second [default with --h264: 30]
    #[arg(long, value_name = "N")]
    frame_rate: Option<f64>,
    /// Bytes in a packet, with its RTP header [default: 1200]
    #[arg(long, value_name = "N")]
    packet_bytes: Option<usize>,
    /// Packets in a frame [default: 8]
    #[arg(long, value_name = "N")]
    frame_packets: Option<u32>,
    /// Packets in a keyframe [default: no larger frames]
    #[arg(long, value_name = "N")]
    keyframe_packets: Option<u32>,
    /// Frames from one keyframe to the next [default: 60]
    #[arg(long, value_name = "N")]
    keyframe_interval: Option<usize>,
    /// Replay this Annex B file in a loop, instead of synthetic frames
    #[arg(long, value_name = "FILE")]
    h264: Option<PathBuf>,
    /// Space the packets evenly, as a radio uplink does, instead of sending each frame at once
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    paced: Option<bool>,
    /// Grants given or ended each second, through the API [default: 0]
    #[arg(long, value_name = "N")]
    grant_changes: Option<f64>,
    /// The group in which the grants change [default: idle]
    #[arg(long, value_name = "GROUP")]
    grant_changes_in: Option<ChurnGroup>,
    /// Packets a second from a member without a grant [default: 0]
    #[arg(long, value_name = "N")]
    ungranted_rate: Option<f64>,
    /// How long each load lasts [default: 3]
    #[arg(long, value_name = "N")]
    seconds: Option<f64>,
}

/// Bits a second.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "toml::Value")]
struct BitRate(f64);

impl FromStr for BitRate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (number, unit) = [("k", 1e3), ("K", 1e3), ("M", 1e6), ("G", 1e9)]
            .into_iter()
            .find_map(|(suffix, unit)| Some((text.strip_suffix(suffix)?, unit)))
            .unwrap_or((text, 1.0));
        match number.trim().parse::<f64>() {
            Ok(number) => Ok(Self(number * unit)),
            Err(_) => Err(format!("{text:?} is not a bit rate such as 2.5M or 800k")),
        }
    }
}

impl TryFrom<toml::Value> for BitRate {
    type Error = String;

    fn try_from(value: toml::Value) -> Result<Self, String> {
        match value {
            toml::Value::String(text) => text.parse(),
            other => other.to_string().parse(),
        }
    }
}

impl ScenarioArgs {
    pub fn resolve(&self) -> Result<Scenario> {
        let file = match &self.scenario {
            Some(path) => Settings::read(path).with_context(|| format!("scenario {path:?}"))?,
            None => Settings::default(),
        };
        self.flags.clone().over(file).resolve()
    }
}

/// Refuses a value outside its limits. NaN is outside all of them.
pub(crate) fn within<T: PartialOrd + Display>(
    key: &str,
    value: T,
    limits: RangeInclusive<T>,
) -> Result<T> {
    let (least, most) = (limits.start(), limits.end());
    ensure!(
        limits.contains(&value),
        "{key} is {value}, but must be from {least} to {most}"
    );
    Ok(value)
}

/// A rate for which 0 means none.
fn optional_rate(key: &str, rate: Option<f64>, most: f64) -> Result<Option<f64>> {
    (rate.filter(|&rate| rate != 0.0))
        .map(|rate| within(key, rate, 1.0..=most))
        .transpose()
}

impl Settings {
    fn read(path: &Path) -> Result<Self> {
        let mut settings: Self = toml::from_str(&input::text(path)?)?;
        settings.h264 = settings.h264.map(|file| path.with_file_name("").join(file));
        Ok(settings)
    }

    /// A flag also displaces the file's other ways of saying the same thing.
    fn over(self, mut file: Self) -> Self {
        if self.packet_rate.is_some() || self.bit_rate.is_some() || self.frame_rate.is_some() {
            (file.packet_rate, file.bit_rate, file.frame_rate) = (None, None, None);
        }
        if self.h264.is_some() {
            file.frame_packets = None;
            (file.keyframe_packets, file.keyframe_interval) = (None, None);
        }
        if self.frame_packets.is_some() || self.keyframe_packets.is_some() {
            file.h264 = None;
        }
        Self {
            groups: self.groups.or(file.groups),
            active_groups: self.active_groups.or(file.active_groups),
            receivers: self.receivers.or(file.receivers),
            packet_rate: self.packet_rate.or(file.packet_rate),
            bit_rate: self.bit_rate.or(file.bit_rate),
            frame_rate: self.frame_rate.or(file.frame_rate),
            packet_bytes: self.packet_bytes.or(file.packet_bytes),
            frame_packets: self.frame_packets.or(file.frame_packets),
            keyframe_packets: self.keyframe_packets.or(file.keyframe_packets),
            keyframe_interval: self.keyframe_interval.or(file.keyframe_interval),
            h264: self.h264.or(file.h264),
            paced: self.paced.or(file.paced),
            grant_changes: self.grant_changes.or(file.grant_changes),
            grant_changes_in: self.grant_changes_in.or(file.grant_changes_in),
            ungranted_rate: self.ungranted_rate.or(file.ungranted_rate),
            seconds: self.seconds.or(file.seconds),
        }
    }

    fn resolve(self) -> Result<Scenario> {
        let default = Scenario::default();
        let groups = within("groups", self.groups.unwrap_or(default.groups), 1..=30_000)?;
        let active_groups = self.active_groups.unwrap_or(groups);
        within("active_groups", active_groups, 1..=groups.min(10_000))?;
        let receivers = self.receivers.unwrap_or(default.receivers);
        within("receivers", receivers, 1..=9_990)?;
        within(
            "groups times receivers",
            groups * receivers,
            1..=MAX_RECEIVERS_IN_ALL,
        )?;
        let packet_bytes = self.packet_bytes.unwrap_or(default.packet_bytes);
        within(
            "packet_bytes",
            packet_bytes,
            MIN_PACKET_BYTES..=MAX_PACKET_BYTES,
        )?;
        let shape = self.shape()?;
        let frame_packets = shape.frame_packets(packet_bytes)?;
        let replay = self.h264.is_some();
        let packet_rate = match (self.packet_rate, self.bit_rate, self.frame_rate) {
            (None, None, None) if replay => 30.0 * frame_packets,
            (None, None, None) => default.packet_rate,
            (Some(packets), None, None) => packets,
            (None, None, Some(frames)) => frames * frame_packets,
            (None, Some(_), None) if replay => {
                bail!("an H.264 file has its own bit rate: give frame_rate instead of bit_rate")
            }
            (None, Some(BitRate(bits)), None) => bits / 8.0 / packet_bytes as f64,
            _ => bail!("give only one of packet_rate, bit_rate and frame_rate"),
        };
        within(
            "the packet rate of each stream",
            packet_rate,
            1.0..=MAX_PACKET_RATE / active_groups as f64,
        )?;
        ensure!(
            self.grant_changes_in.is_none() || self.grant_changes.is_some(),
            "grant_changes_in needs grant_changes"
        );
        let churn = optional_rate("grant_changes", self.grant_changes, 1e5)?.map(|rate| Churn {
            changes_per_second: rate,
            group: self.grant_changes_in.unwrap_or_default(),
        });
        let seconds = self.seconds.unwrap_or(default.duration.as_secs_f64());
        Ok(Scenario {
            groups,
            active_groups,
            receivers,
            packet_rate,
            packet_bytes,
            shape,
            paced: self.paced.unwrap_or(default.paced),
            churn,
            ungranted_rate: optional_rate("ungranted_rate", self.ungranted_rate, MAX_PACKET_RATE)?,
            is_half_malformed: false,
            duration: Duration::from_secs_f64(within("seconds", seconds, 0.1..=86_400.0)?),
        })
    }

    fn shape(&self) -> Result<Shape> {
        ensure!(
            self.keyframe_interval.is_none() || self.keyframe_packets.is_some(),
            "keyframe_interval needs keyframe_packets"
        );
        if let Some(path) = &self.h264 {
            ensure!(
                self.frame_packets.is_none() && self.keyframe_packets.is_none(),
                "an H.264 file has its own frames: leave out frame_packets and keyframe_packets"
            );
            let stream = input::bytes(path, MAX_H264_BYTES).and_then(|stream| {
                mcrelay::wire::h264::access_units(&stream)?;
                Ok(stream)
            });
            return Ok(Shape::H264(
                stream.with_context(|| format!("h264 {path:?}"))?,
            ));
        }
        let frame = within("frame_packets", self.frame_packets.unwrap_or(8), 1..=1000)?;
        let Some(keyframe) = self.keyframe_packets else {
            return Ok(Shape::Frames(vec![frame]));
        };
        let interval = self.keyframe_interval.unwrap_or(60);
        let mut sizes = vec![frame; within("keyframe_interval", interval, 1..=1000)?];
        sizes[0] = within("keyframe_packets", keyframe, 1..=1000)?;
        Ok(Shape::Frames(sizes))
    }
}
