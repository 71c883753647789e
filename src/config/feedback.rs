//! The group keys that govern feedback. They stay unset unless written, so that a protected group
//! can refuse them and still take back its own definition.

use std::time::Duration;

use serde::{Deserialize, Deserializer};

use super::value::bounded;
use super::{Fault, GroupSettings, Media};

impl GroupSettings {
    pub(crate) fn keyframe_interval(&self) -> Duration {
        Duration::from_millis(self.keyframe_interval_ms.unwrap_or(1000).into())
    }

    pub(crate) fn retransmit_rate(&self) -> u16 {
        self.retransmit_pps.unwrap_or(250)
    }

    /// The keys that cannot work because the relay cannot read this group's RTCP.
    pub(crate) fn feedback_faults(&self) -> Vec<Fault> {
        let keys = [
            (
                "keyframe_interval_ms",
                self.keyframe_interval_ms,
                "keyframe requests",
            ),
            ("retransmit_pps", self.retransmit_pps, "NACKs"),
        ];
        let written = keys.into_iter().filter(|(_, value, _)| value.is_some());
        written
            .filter(|_| self.media == Media::Protected)
            .map(|(key, _, what)| {
                let cause =
                    format!("cannot work in a protected group, whose {what} the relay cannot read");
                Fault::new(
                    key,
                    cause,
                    format!(r#"remove `{key}`, or set `media` to "clear""#),
                )
            })
            .collect()
    }
}

/// Reads a whole number from `MIN` to `MAX`, or JSON's null.
pub(super) fn optional<'de, D: Deserializer<'de>, const MIN: u64, const MAX: u64>(
    deserializer: D,
) -> Result<Option<u16>, D::Error> {
    struct Number<const MIN: u64, const MAX: u64>(u16);

    impl<'de, const MIN: u64, const MAX: u64> Deserialize<'de> for Number<MIN, MAX> {
        fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
            bounded::<_, _, MIN, MAX>(deserializer).map(Self)
        }
    }

    Ok(Option::<Number<MIN, MAX>>::deserialize(deserializer)?.map(|number| number.0))
}
