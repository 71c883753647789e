//! What the demo plays: who takes part, and what happens.

use std::fmt;

use serde::Deserialize;

pub(super) const GROUP: &str = "engine-7";

/// A member of the group. All of them receive.
pub(super) struct Part {
    pub id: &'static str,
    pub device: Device,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Device {
    /// It sends video all the time, whether or not it holds a grant.
    Camera,
    /// It speaks TS 24.581, and sends video when it believes that it may.
    Handset,
    Viewer,
}

const BODY_CAM: &str = "body-cam";
const DRONE: &str = "drone";
const COMMANDER: &str = "commander";
const MEDIC: &str = "medic";

pub(super) const CAST: &[Part] = &[
    Part {
        id: BODY_CAM,
        device: Device::Camera,
    },
    Part {
        id: DRONE,
        device: Device::Camera,
    },
    Part {
        id: "dispatch",
        device: Device::Viewer,
    },
    Part {
        id: COMMANDER,
        device: Device::Handset,
    },
    Part {
        id: MEDIC,
        device: Device::Handset,
    },
];

/// The `state` in the reply to a request to transmit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum State {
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

/// What a handset's user does.
#[derive(Clone, Copy)]
pub(super) enum Button {
    Transmit,
    Emergency,
    End,
}

/// Where a handset stands, by what the relay has told it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    Granted,
    FirstInQueue,
    Preempted,
    Ended,
}

impl fmt::Display for Standing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Granted => "granted",
            Self::FirstInQueue => "queued at position 1",
            Self::Preempted => "revoked (preempted)",
            Self::Ended => "ended",
        })
    }
}

/// One call to the HTTP API, or one exchange on the control port.
pub(super) enum Cue {
    /// The member asks to transmit, and must get this answer.
    Request(&'static str, State),
    /// The member ends its transmission.
    End(&'static str),
    /// The member's handset sends a message, and must come to stand so.
    Press(&'static str, Button, Standing),
    /// The member's handset must come to stand so without asking.
    Hear(&'static str, Standing),
}

/// Some cues, then a stretch of video.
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
    Scene {
        title: "Handsets ask over the wire, and one has to wait",
        cues: &[
            Cue::Press(MEDIC, Button::Transmit, Standing::Granted),
            Cue::Press(COMMANDER, Button::Transmit, Standing::FirstInQueue),
        ],
        on_air: Some(MEDIC),
    },
    Scene {
        title: "The queue moves up",
        cues: &[
            Cue::Press(MEDIC, Button::End, Standing::Ended),
            Cue::Hear(COMMANDER, Standing::Granted),
        ],
        on_air: Some(COMMANDER),
    },
    Scene {
        title: "An emergency does not wait",
        cues: &[
            Cue::Press(MEDIC, Button::Emergency, Standing::Granted),
            Cue::Hear(COMMANDER, Standing::Preempted),
        ],
        on_air: Some(MEDIC),
    },
];
