//! What became of the packets that the client was handed.

use serde::Serialize;

/// Why a packet went no further.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Dropped {
    /// From the camera, without permission to transmit.
    NotGranted,
    /// From the relay, with every player busy.
    NoPlayer,
    /// From neither the relay, the camera nor a player.
    Stranger,
    Malformed,
    /// RTCP that concerns no stream being passed on.
    RtcpUnhandled,
    NotAuthentic,
    Replayed,
    SendFailed,
}

/// Where a packet went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Passed {
    Sent,
    Played,
    Feedback,
}

#[derive(Default, Serialize)]
pub(super) struct Tally {
    sent: u64,
    played: u64,
    feedback: u64,
    dropped: std::collections::BTreeMap<Dropped, u64>,
}

impl Tally {
    pub fn count(&mut self, fate: Result<Passed, Dropped>) {
        *match fate {
            Ok(Passed::Sent) => &mut self.sent,
            Ok(Passed::Played) => &mut self.played,
            Ok(Passed::Feedback) => &mut self.feedback,
            Err(reason) => self.dropped.entry(reason).or_default(),
        } += 1;
    }
}
