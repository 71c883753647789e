//! A scenario: who is in which group, and what they send.

mod settings;
#[cfg(test)]
mod tests;

use std::fmt;
use std::time::Duration;

use serde::Deserialize;

use crate::traffic::{Load, Shape};
pub(crate) use settings::{ScenarioArgs, within};

/// The most packets a second that the generator is asked for, over all streams.
pub(crate) const MAX_PACKET_RATE: f64 = 1e6;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Scenario {
    pub groups: usize,
    /// How many of the groups, from the first on, have a stream.
    pub active_groups: usize,
    /// In each group.
    pub receivers: usize,
    /// Packets a second in each stream.
    pub packet_rate: f64,
    pub packet_bytes: usize,
    pub shape: Shape,
    pub paced: bool,
    pub churn: Option<Churn>,
    /// Packets a second from a member without a grant.
    pub ungranted_rate: Option<f64>,
    /// Every second one of those is no RTP.
    pub is_half_malformed: bool,
    pub duration: Duration,
}

/// A silent member whose grant is given and ended over and over.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Churn {
    pub changes_per_second: f64,
    pub group: ChurnGroup,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum ChurnGroup {
    /// One more group, which has no stream
    #[default]
    Idle,
    /// The first group, beside its transmitter
    Active,
}

impl Default for Scenario {
    fn default() -> Self {
        Self {
            groups: 1,
            active_groups: 1,
            receivers: 100,
            packet_rate: 960.0,
            packet_bytes: 1200,
            shape: Shape::Frames(vec![8]),
            paced: false,
            churn: None,
            ungranted_rate: None,
            is_half_malformed: false,
            duration: Duration::from_secs(3),
        }
    }
}

impl Scenario {
    /// The streams, under a fresh identifier.
    pub fn load(&self) -> Load {
        Load {
            id: fastrand::u32(..),
            streams: self.active_groups as u32,
            shape: self.shape.clone(),
            packet_bytes: self.packet_bytes,
            packet_rate: self.packet_rate,
            paced: self.paced,
            duration: self.duration,
        }
    }

    /// Whether it makes sense only for a relay that has grants.
    pub fn needs_grants(&self) -> bool {
        self.churn.is_some() || self.ungranted_rate.is_some()
    }

    /// Replicas a second.
    pub fn replica_rate(&self) -> f64 {
        self.packet_rate * (self.active_groups * self.receivers) as f64
    }
}

impl fmt::Display for Scenario {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.groups {
            1 => write!(f, "1 stream to {} receivers", self.receivers)?,
            groups => write!(f, "{groups} groups of {} receivers", self.receivers)?,
        }
        if self.active_groups < self.groups {
            write!(f, ", {} active", self.active_groups)?;
        }
        let rate = (self.packet_rate * 10.0).round() / 10.0;
        write!(f, ", {rate} packets/s a stream, ")?;
        let bytes = self.packet_bytes;
        match &self.shape {
            Shape::H264(_) => write!(f, "an H.264 file in packets of up to {bytes} bytes")?,
            Shape::Frames(sizes) => {
                let frame = sizes.last().unwrap_or(&0);
                write!(f, "{frame}-packet frames of {bytes}-byte packets")?;
                if let [keyframe, _, ..] = sizes[..] {
                    write!(f, ", a {keyframe}-packet keyframe every {}", sizes.len())?;
                }
            }
        }
        if self.paced {
            write!(f, ", evenly paced")?;
        }
        if let Some(churn) = self.churn {
            let group = match churn.group {
                ChurnGroup::Idle => "an idle",
                ChurnGroup::Active => "a transmitting",
            };
            let rate = churn.changes_per_second;
            write!(f, ", {rate} grant changes/s in {group} group")?;
        }
        if let Some(rate) = self.ungranted_rate {
            write!(f, ", {rate} ungranted packets/s")?;
        }
        write!(f, ", {} s", self.duration.as_secs_f64())
    }
}
