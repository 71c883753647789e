//! A group's ladder: the encodings between which the relay moves its transmitter.

use serde::{Deserialize, Deserializer, Serialize, de};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::{Fault, GroupSettings, Media, tree, value::bounded};
use crate::wire::sdp::{FrameRate, MAX_KBPS, MAX_PIXELS, VideoParameters};

const MAX_RUNGS: usize = 16;

/// One encoding of a ladder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Rung {
    #[serde(deserialize_with = "bounded::<_, _, 1, { MAX_PIXELS as u64 }>")]
    pub width: u32,
    #[serde(deserialize_with = "bounded::<_, _, 1, { MAX_PIXELS as u64 }>")]
    pub height: u32,
    pub frame_rate: FrameRate,
    #[serde(deserialize_with = "bounded::<_, _, 1, { MAX_KBPS as u64 }>")]
    pub kbps: u32,
}

impl From<Rung> for VideoParameters {
    fn from(rung: Rung) -> Self {
        Self {
            codec: None,
            width: Some(rung.width),
            height: Some(rung.height),
            frame_rate: Some(rung.frame_rate),
            kbps: Some(rung.kbps),
        }
    }
}

/// Which receivers a group's video is adapted to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum AdaptTo {
    /// More than half of them.
    #[default]
    Majority,
    /// Any single one.
    Worst,
}

/// Reads the rungs, and names the one at fault.
pub(super) fn rungs<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Box<[Rung]>, D::Error> {
    let tables = Vec::<Map<String, Value>>::deserialize(deserializer)?;
    if tables.len() == 1 || tables.len() > MAX_RUNGS {
        let cause = format!("needs 2 to {MAX_RUNGS} rungs, and has {}", tables.len());
        return Err(de::Error::custom(cause));
    }
    let read = |(number, table)| {
        let mut faults = Vec::new();
        let rung = tree::read(table, &[], &mut faults).filter(|_| faults.is_empty());
        let causes: Vec<_> = faults.iter().map(Fault::to_string).collect();
        rung.ok_or_else(|| de::Error::custom(format!("rung {number}: {}", causes.join(". "))))
    };
    (1..).zip(tables).map(read).collect()
}

impl GroupSettings {
    pub(super) fn check_ladder(&self) -> Result<(), Fault> {
        let (field, cause, fix) = if self.ladder.is_empty() {
            return Ok(());
        } else if self.media == Media::Protected {
            (
                "ladder",
                r#"needs receiver reports, which the relay cannot read with `media = "protected"`"#,
                "remove `ladder`, and let the members ask for parameter updates themselves",
            )
        } else if !self.ladder.is_sorted_by(|a, b| a.kbps > b.kbps) {
            (
                "ladder",
                "has a rung whose `kbps` is not below that of the one before",
                "list the rungs from the highest bit rate to the lowest",
            )
        } else if self.step_up_loss_percent >= self.step_down_loss_percent {
            (
                "step_up_loss_percent",
                "is not below `step_down_loss_percent`, so the ladder would never rest",
                "lower it, or raise the other",
            )
        } else if self.step_up_max_wait_ms < self.step_up_after_ms {
            (
                "step_up_max_wait_ms",
                "is below `step_up_after_ms`",
                "raise it, or lower the other",
            )
        } else {
            return Ok(());
        };
        Err(Fault::new(field, cause, fix))
    }
}
