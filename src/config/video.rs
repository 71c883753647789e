//! A member's keys that have the relay look into video or rewrite it.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Fault, GroupSettings, Media, Member};
use crate::wire::nal::{self, Unit};

/// The least that holds one keyframe of a few hundred kilobytes.
const MIN_CONTINUOUS_CACHE: usize = 1 << 20;
const MAX_SETS: usize = 3;

/// What a member sees when the transmitter changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Switching {
    /// Each transmitter's packets as they came.
    #[default]
    Direct,
    /// One SSRC with unbroken sequence numbers and timestamps, cut at keyframes.
    Continuous,
}

/// H.264 or H.265 parameter sets, written in base64 as in an SDP.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Vec<String>", into = "Vec<String>")]
pub struct ParameterSets(Vec<Bytes>);

impl ParameterSets {
    /// Keeps those of `units` that the relay can use, if there are any.
    pub fn usable(units: Vec<Vec<u8>>) -> Option<Self> {
        let sets = units.into_iter().filter(|unit| is_set(unit)).take(MAX_SETS);
        Some(Self(sets.map(Bytes::from).collect())).filter(|sets| !sets.0.is_empty())
    }

    pub fn units(&self) -> &[Bytes] {
        &self.0
    }
}

fn is_set(unit: &[u8]) -> bool {
    let mut is_set = false;
    nal::for_each(unit, |kind, whole| {
        is_set = matches!(kind, Unit::Parameters(_)) && whole == Some(unit)
    });
    is_set && unit.len() <= nal::MAX_SET_LEN
}

impl TryFrom<Vec<String>> for ParameterSets {
    type Error = String;

    fn try_from(texts: Vec<String>) -> Result<Self, String> {
        let decode = |text: &String| {
            BASE64_STANDARD
                .decode(text.trim())
                .ok()
                .filter(|unit| is_set(unit))
        };
        let sets: Option<Vec<_>> = texts
            .iter()
            .map(|text| decode(text).map(Bytes::from))
            .collect();
        sets.filter(|sets| sets.len() <= MAX_SETS)
            .map(Self)
            .ok_or_else(|| {
                format!(
                    "must be a VPS, an SPS and a PPS at most, each in base64 and of up to {} bytes",
                    nal::MAX_SET_LEN
                )
            })
    }
}

impl From<ParameterSets> for Vec<String> {
    fn from(sets: ParameterSets) -> Self {
        sets.0
            .iter()
            .map(|set| BASE64_STANDARD.encode(set))
            .collect()
    }
}

impl Member {
    /// Refuses what cannot work in this group, or with this much cache.
    pub fn video_fault(&self, group: &GroupSettings, cache_bytes: usize) -> Option<Fault> {
        let is_continuous = self.switching == Switching::Continuous;
        let fix = r#"remove it, or set the group's `media` to "clear""#;
        match group.media {
            Media::Protected if is_continuous => {
                let cause = "continuous switching rewrites RTP headers, which SRTP authenticates under a key that the relay lacks";
                Some(Fault::new("switching", cause, fix))
            }
            Media::Protected if self.parameter_sets.is_some() => {
                let cause =
                    "the relay cannot add packets to an SRTP stream, since it lacks the key";
                Some(Fault::new("parameter_sets", cause, fix))
            }
            Media::Clear if is_continuous && cache_bytes < MIN_CONTINUOUS_CACHE => {
                Some(Fault::new(
                    "switching",
                    "continuous switching holds each frame in the cache until it is whole",
                    format!(
                        "raise `cache_bytes` under [workers] to {MIN_CONTINUOUS_CACHE} or more"
                    ),
                ))
            }
            _ => None,
        }
    }
}
