//! Which packets a load holds, and when each is due.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use mcrelay::wire::Ssrc;
use mcrelay::wire::h264::{self, Packetizer};
use mcrelay::wire::rtp::FIXED_HEADER_LEN;
use serde::{Deserialize, Serialize};

use super::packet::{MIN_PACKET_BYTES, STAMP_BYTES};

/// Streams of the same shape and rate, one for each active group.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Load {
    /// Tells this load's packets from the stragglers of an earlier one.
    pub id: u32,
    pub streams: u32,
    pub shape: Shape,
    /// With the RTP header. A replayed file also has shorter packets.
    pub packet_bytes: usize,
    /// Packets a second in each stream.
    pub packet_rate: f64,
    /// Spreads the packets evenly, instead of sending each frame at once.
    pub paced: bool,
    /// No frame begins after this.
    pub duration: Duration,
}

/// The frames that a stream repeats.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Shape {
    /// The number of packets in each frame, starting with the keyframe.
    Frames(Vec<u32>),
    /// An Annex B byte stream.
    H264(Vec<u8>),
}

/// One packet of the repeating cycle.
pub(super) struct Slot {
    pub frame: u64,
    pub begins_frame: bool,
    pub ends_frame: bool,
    /// `None` in a synthetic frame.
    pub payload: Option<Vec<u8>>,
}

impl Shape {
    /// The mean number of packets in a frame.
    pub fn frame_packets(&self, packet_bytes: usize) -> Result<f64> {
        let slots = self.slots(packet_bytes)?;
        Ok(slots.len() as f64 / slots.iter().filter(|slot| slot.ends_frame).count() as f64)
    }

    fn slots(&self, packet_bytes: usize) -> Result<Vec<Slot>> {
        ensure!(
            packet_bytes >= MIN_PACKET_BYTES,
            "a packet needs at least {MIN_PACKET_BYTES} bytes"
        );
        let frames: Vec<Vec<Option<Vec<u8>>>> = match self {
            Self::Frames(sizes) => sizes.iter().map(|&n| vec![None; n as usize]).collect(),
            Self::H264(stream) => {
                let mut packetizer = Packetizer::new(Ssrc(0), 0, packet_bytes - STAMP_BYTES)
                    .context("the packets are too small for H.264")?;
                let payload = |packet: Vec<u8>| Some(packet[FIXED_HEADER_LEN..].to_vec());
                (h264::access_units(stream)?.iter())
                    .map(|unit| packetizer.packetize(unit, 0))
                    .map(|packets| packets.into_iter().map(payload).collect())
                    .collect()
            }
        };
        ensure!(
            !frames.is_empty() && !frames.iter().any(Vec::is_empty),
            "a stream needs frames, and a frame needs packets"
        );
        let mut slots = Vec::new();
        for (frame, payloads) in (0..).zip(frames) {
            let last = payloads.len() - 1;
            slots.extend(payloads.into_iter().enumerate().map(|(i, payload)| Slot {
                frame,
                begins_frame: i == 0,
                ends_frame: i == last,
                payload,
            }));
        }
        Ok(slots)
    }
}

/// A [`Load`] worked out for quick look-up. A packet is named by its stream and its sequence
/// number, which counts from 0 and never wraps.
pub(super) struct Schedule {
    pub id: u32,
    pub streams: u32,
    pub packet_bytes: usize,
    pub duration: Duration,
    slots: Vec<Slot>,
    /// Each frame's first slot.
    frame_starts: Vec<u64>,
    paced: bool,
    packet_seconds: f64,
    frame_seconds: f64,
}

impl Schedule {
    pub fn new(load: &Load) -> Result<Self> {
        ensure!(
            load.packet_rate.is_normal() && load.packet_rate > 0.0 && load.streams > 0,
            "a load needs a stream and a packet rate above 0"
        );
        let slots = load.shape.slots(load.packet_bytes)?;
        let frame_starts: Vec<u64> = (0..)
            .zip(&slots)
            .filter_map(|(index, slot)| slot.begins_frame.then_some(index))
            .collect();
        Ok(Self {
            id: load.id,
            streams: load.streams,
            packet_bytes: load.packet_bytes,
            duration: load.duration,
            paced: load.paced,
            packet_seconds: load.packet_rate.recip(),
            frame_seconds: slots.len() as f64 / frame_starts.len() as f64 / load.packet_rate,
            slots,
            frame_starts,
        })
    }

    /// Streams enter the cycle at different frames, so that their keyframes do not coincide.
    fn first_frame(&self, stream: u32) -> usize {
        stream as usize % self.frame_starts.len()
    }

    /// The packet's slot, and how many frames of its stream came before its own.
    pub fn locate(&self, stream: u32, sequence: u64) -> (&Slot, u64) {
        let first_frame = self.first_frame(stream);
        let position = self.frame_starts[first_frame] + sequence;
        let cycle = self.slots.len() as u64;
        let slot = &self.slots[(position % cycle) as usize];
        let frame = position / cycle * self.frame_starts.len() as u64 + slot.frame;
        (slot, frame - first_frame as u64)
    }

    pub fn frame_time(&self, frame: u64) -> f64 {
        frame as f64 * self.frame_seconds
    }

    /// The packet's intended send time, from the start of the load.
    pub fn due(&self, stream: u32, sequence: u64) -> Duration {
        let stagger = self.frame_seconds * f64::from(stream) / f64::from(self.streams);
        let seconds = if self.paced {
            // Whole frames apart, paced streams could all fall on the same instants.
            let packets = (stagger / self.packet_seconds).floor();
            let fraction = f64::from(stream) / f64::from(self.streams);
            (packets + fraction + sequence as f64) * self.packet_seconds
        } else {
            stagger + self.frame_time(self.locate(stream, sequence).1)
        };
        Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX)
    }
}
