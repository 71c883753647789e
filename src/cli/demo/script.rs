//! What the demo plays: who takes part, and what happens.

use std::fmt;

use serde::Deserialize;

pub(super) const GROUP: &str = "engine-7";

/// A member of the group. All of them receive.
pub(super) struct Part {
    pub id: &'static str,
    /// It sends video all the time, whether or not it holds a grant.
    pub has_camera: bool,
}

const BODY_CAM: &str = "body-cam";
const DRONE: &str = "drone";

pub(super) const CAST: &[Part] = &[
    Part {
        id: BODY_CAM,
        has_camera: true,
    },
    Part {
        id: DRONE,
        has_camera: true,
    },
    Part {
        id: "dispatch",
        has_camera: false,
    },
    Part {
        id: "commander",
        has_camera: false,
    },
    Part {
        id: "medic",
        has_camera: false,
    },
];

/// The `state` in the reply to a request to transmit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum State {
    Granted,
    Queued,
    Rejected,
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Granted => "granted",
            Self::Queued => "queued",
            Self::Rejected => "rejected",
        })
    }
}

/// One call to the HTTP API.
pub(super) enum Cue {
    /// The member asks to transmit, and must get this answer.
    Request(&'static str, State),
    /// The member ends its transmission.
    End(&'static str),
}

/// Some calls to the API, then a stretch of video.
pub(super) struct Scene {
    pub title: &'static str,
    pub cues: &'static [Cue],
    /// Whose video must arrive. Stated here, not asked of the relay, which is under test.
    pub on_air: Option<&'static str>,
}

pub(super) const SCENES: &[Scene] = &[
    Scene {
        title: "One transmitter at a time",
        cues: &[
            Cue::Request(BODY_CAM, State::Granted),
            Cue::Request(DRONE, State::Rejected),
        ],
        on_air: Some(BODY_CAM),
    },
    Scene {
        title: "The grant changes hands",
        cues: &[Cue::End(BODY_CAM), Cue::Request(DRONE, State::Granted)],
        on_air: Some(DRONE),
    },
    Scene {
        title: "No grant, no video",
        cues: &[Cue::End(DRONE)],
        on_air: None,
    },
];
