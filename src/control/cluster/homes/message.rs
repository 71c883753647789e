//! What nodes tell one another of calls. Releases pass these types to each other as they serialise.

use std::net::SocketAddr;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;

use crate::call::Record;
use crate::config::{GroupId, MemberId, NodeName};
use crate::wire::Ssrc;
use crate::wire::mcv::{self, VideoSsrcField};

/// The events that arise where a call is decided. All others arise on each node.
const SHARED_EVENTS: [&str; 18] = [
    "transmission_granted",
    "transmission_queued",
    "transmission_reprioritised",
    "transmission_rejected",
    "transmission_revoking",
    "transmission_ended",
    "transmission_dequeued",
    "group_idle",
    "media_flowing",
    "media_silent",
    "media_without_permission",
    "reception_started",
    "reception_ended",
    "call_changed",
    "parameter_update_requested",
    "parameter_update_answered",
    "parameter_update_ended",
    "parameters_applied",
];

pub(super) fn shared_event(name: &str) -> Option<&'static str> {
    SHARED_EVENTS.into_iter().find(|known| *known == name)
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct CallMessage {
    /// The revision of the definitions that the sender had.
    pub(super) revision: i64,
    pub(super) items: Vec<(GroupId, Item)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Item {
    Decision(Box<Decision>),
    /// From the home, for members that the receiver serves.
    Deliver(Control, Vec<MemberId>),
    Input(Input),
    /// From a node whose call has departed from the home's.
    Merge(Box<Record>),
    /// The home answers once it has the sender's definitions and has made the request, if any.
    Ask(u64, Option<Implicit>),
    /// Whether the request stands. `None` from a node that is not the home.
    Answer(u64, Option<bool>),
}

/// A call as its home has left it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Decision {
    pub record: Record,
    pub occasion: Occasion,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub events: Vec<SharedEvent>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Occasion {
    /// Its events lead here from the last decision.
    #[default]
    Step,
    /// The link or the home is new.
    Opening,
    /// A step that takes in what this node sent.
    Merge(NodeName),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct SharedEvent {
    pub name: String,
    pub member: Option<MemberId>,
    pub data: Value,
}

/// A request to transmit that comes with a definition.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Implicit {
    pub member: MemberId,
    pub assign_ssrcs: bool,
}

/// What a node learns that a call has to act on, wherever it is decided.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(in crate::control) enum Input {
    Control(MemberId, SocketAddr, Control),
    /// For how many milliseconds a transmitter has been silent, unless its media flows.
    Media(MemberId, Option<u32>),
    VideoSsrc(MemberId, Ssrc),
    AudioSsrc(MemberId, Ssrc),
    Unpermitted(MemberId),
    Loss(MemberId, f32),
    /// The member has come to another node.
    Arrived(MemberId),
    /// The serial numbers of requests that a node has ended without being sure to be the home.
    Ended(Vec<u64>),
}

/// A message of TS 24.581, without protection.
#[derive(Clone, Debug, PartialEq)]
pub(in crate::control) struct Control(pub mcv::Message);

impl Serialize for Control {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(&BASE64_STANDARD.encode(self.0.encode(VideoSsrcField::default())))
    }
}

impl<'de> Deserialize<'de> for Control {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let packet = BASE64_STANDARD.decode(String::deserialize(from)?);
        let packet = packet.map_err(D::Error::custom)?;
        let message = mcv::decode(&packet).next();
        let message = message.ok_or_else(|| D::Error::custom("no message"))?;
        message.map(Self).map_err(D::Error::custom)
    }
}
