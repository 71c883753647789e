//! What a call reports of itself.

use serde::Serialize;

use super::CallType;
use crate::call::{EndCause, RejectCause, Urgency};
use crate::config::{MemberId, Priority};
use crate::wire::Ssrc;

/// A change of state, and the member that it concerns.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Event {
    pub member: Option<MemberId>,
    pub detail: Detail,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
pub(crate) enum Detail {
    Granted {
        priority: Priority,
        urgency: Urgency,
        #[serde(skip_serializing_if = "Option::is_none")]
        duration_s: Option<u16>,
        #[serde(skip_serializing_if = "Option::is_none")]
        ssrc: Option<Ssrc>,
    },
    Queued {
        priority: Priority,
        position: usize,
    },
    Reprioritised {
        priority: Priority,
    },
    Rejected {
        cause: RejectCause,
    },
    Revoking {
        grace_ms: u16,
    },
    Ended {
        cause: EndCause,
    },
    Dequeued {
        cause: EndCause,
    },
    Idle {},
    MediaFlowing {},
    MediaSilent {},
    MediaWithoutPermission {},
    ReceptionStarted {
        transmitter: MemberId,
    },
    ReceptionEnded {
        transmitter: MemberId,
    },
    CallChanged {
        call_type: CallType,
        broadcast: bool,
        declared: Vec<MemberId>,
    },
}

impl Detail {
    pub(super) fn of(self, member: &MemberId) -> Event {
        Event {
            member: Some(member.clone()),
            detail: self,
        }
    }
}

impl Event {
    pub fn name(&self) -> &'static str {
        match self.detail {
            Detail::Granted { .. } => "transmission_granted",
            Detail::Queued { .. } => "transmission_queued",
            Detail::Reprioritised { .. } => "transmission_reprioritised",
            Detail::Rejected { .. } => "transmission_rejected",
            Detail::Revoking { .. } => "transmission_revoking",
            Detail::Ended { .. } => "transmission_ended",
            Detail::Dequeued { .. } => "transmission_dequeued",
            Detail::Idle {} => "group_idle",
            Detail::MediaFlowing {} => "media_flowing",
            Detail::MediaSilent {} => "media_silent",
            Detail::MediaWithoutPermission {} => "media_without_permission",
            Detail::ReceptionStarted { .. } => "reception_started",
            Detail::ReceptionEnded { .. } => "reception_ended",
            Detail::CallChanged { .. } => "call_changed",
        }
    }
}
