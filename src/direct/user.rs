//! What a node's user commands and is told.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::floor::{FloorEvent, Permission, Transmitter};
use super::{CallType, Urgency};
use crate::config::MemberId;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Command {
    /// Joins the group's call, or starts one if none answers the probe.
    Start {
        call_type: CallType,
        /// Everyone who joins must answer.
        confirm: bool,
        video: Option<VideoIndication>,
    },
    /// Joins the call that is on offer.
    Accept,
    /// Leaves the call, or declines it.
    Leave,
    Upgrade(Urgency),
    Cancel(Urgency),
    Alert {
        location: Option<Location>,
    },
    /// Also clears the user's emergency state.
    CancelAlert,
    /// Also cancels the user's alert.
    ClearEmergency,
}

/// Why a command changed nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("there is no call")]
    NoCall,
    #[error("a call is already in progress")]
    InCall,
    #[error("no call is waiting to be accepted")]
    NotOffered,
    #[error("the urgency must be emergency or imminent_peril")]
    NotUrgent,
    #[error("the call is already at least that urgent")]
    AlreadyUrgent,
    #[error("the call is not of that type")]
    OtherType,
    #[error("only the user who declared it, or one listed in may_cancel, may cancel it")]
    NotAuthorised,
    #[error("this user has no alert")]
    NoAlert,
    #[error("this user is not in the emergency state")]
    NoEmergency,
    #[error("latitude must be from -90 to 90, and longitude from -180 to 180")]
    BadLocation,
}

/// What a call is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum VideoIndication {
    /// The originator has video for the group.
    Push,
    /// The originator asks the group for video.
    Pull,
}

/// In degrees (WGS 84).
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Location {
    pub latitude: f64,
    pub longitude: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, ToSchema)]
#[schema(as = DirectAlert)]
pub struct Alert {
    pub user: MemberId,
    pub organisation: String,
    pub location: Option<Location>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[schema(as = DirectCall)]
pub struct CallInfo {
    /// With the originator, it tells calls apart.
    pub id: u16,
    pub originator: MemberId,
    pub call_type: CallType,
    /// Who gave the call its type.
    pub changed_by: MemberId,
    pub confirm: bool,
    pub video: Option<VideoIndication>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = DirectCallState)]
pub enum CallState {
    Idle,
    Probing,
    /// A call waits for the user to accept it.
    Offered,
    InCall,
}

#[derive(Clone, Debug, PartialEq, Serialize, ToSchema)]
#[schema(as = DirectStatus)]
pub struct Status {
    pub user: MemberId,
    pub state: CallState,
    pub call: Option<CallInfo>,
    /// The other users who were heard from in this call.
    pub participants: Vec<MemberId>,
    pub permission: Permission,
    pub transmitters: Vec<Transmitter>,
    pub arbitrator: Option<MemberId>,
    /// The user's own emergency state.
    pub emergency: bool,
    /// Those in force, this user's included.
    pub alerts: Vec<Alert>,
    /// Who has acknowledged this user's alert.
    pub alert_acknowledged_by: Vec<MemberId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum EndCause {
    Left,
    Inactivity,
    Unanswered,
    BroadcastEnded,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
pub enum Event {
    CallStarted {
        call: CallInfo,
    },
    CallOffered {
        call: CallInfo,
    },
    CallJoined {
        call: CallInfo,
    },
    /// The node has moved to this call from another.
    CallMerged {
        call: CallInfo,
    },
    CallTypeChanged {
        call: CallInfo,
    },
    /// Its description names another address or other ports, so it is not joined.
    CallUnusable {
        call: CallInfo,
    },
    CallEnded {
        cause: EndCause,
    },
    Participant {
        user: MemberId,
    },
    Alert(Alert),
    AlertAcknowledged {
        user: MemberId,
    },
    /// Cancelled, or else no longer heard.
    AlertEnded {
        user: MemberId,
        cancelled: bool,
    },
    AlertCancelAcknowledged {
        user: MemberId,
    },
    EmergencyState {
        emergency: bool,
    },
    Floor(FloorEvent),
}

impl Event {
    pub fn name(&self) -> &'static str {
        match self {
            Self::CallStarted { .. } => "direct_call_started",
            Self::CallOffered { .. } => "direct_call_offered",
            Self::CallJoined { .. } => "direct_call_joined",
            Self::CallMerged { .. } => "direct_call_merged",
            Self::CallTypeChanged { .. } => "direct_call_type_changed",
            Self::CallUnusable { .. } => "direct_call_unusable",
            Self::CallEnded { .. } => "direct_call_ended",
            Self::Participant { .. } => "direct_participant",
            Self::Alert(_) => "direct_alert",
            Self::AlertAcknowledged { .. } => "direct_alert_acknowledged",
            Self::AlertEnded { .. } => "direct_alert_ended",
            Self::AlertCancelAcknowledged { .. } => "direct_alert_cancel_acknowledged",
            Self::EmergencyState { .. } => "direct_emergency_state",
            Self::Floor(event) => event.name(),
        }
    }

    /// Whom it is about.
    pub fn user(&self) -> Option<&MemberId> {
        match self {
            Self::CallStarted { call }
            | Self::CallOffered { call }
            | Self::CallJoined { call }
            | Self::CallMerged { call }
            | Self::CallUnusable { call } => Some(&call.originator),
            Self::CallTypeChanged { call } => Some(&call.changed_by),
            Self::Participant { user }
            | Self::Alert(Alert { user, .. })
            | Self::AlertAcknowledged { user }
            | Self::AlertEnded { user, .. }
            | Self::AlertCancelAcknowledged { user }
            | Self::Floor(FloorEvent::RelayOpportunity { originator: user }) => Some(user),
            Self::CallEnded { .. } | Self::EmergencyState { .. } | Self::Floor(_) => None,
        }
    }
}
