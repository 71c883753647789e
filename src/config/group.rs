//! Groups and members as the file and the API define them.
//!
//! A key is one field here: its doc comment becomes the API's description, and its reader
//! refuses values out of range. Rules that span keys are in `rules`.

use std::net::{IpAddr, SocketAddr};
use std::num::{NonZeroU8, NonZeroU32};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{
    AdaptTo, ControlKey, GroupId, MemberId, Rung,
    feedback::optional,
    ladder,
    value::{Readable, bounded},
};
use crate::{
    policy::Source,
    wire::{Dscp, rtp::Ssrc},
};

/// A group of the file, with its members.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Group {
    pub settings: GroupSettings,
    pub members: Vec<Member>,
    /// Only the file can give this, since the workers open its sockets at the start.
    pub direct: Option<Box<super::Direct>>,
}

/// A group, apart from its members.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct GroupSettings {
    /// May be left out of a request, whose path names the group.
    #[schema(required = false)]
    pub id: GroupId,
    /// How many members may transmit at once.
    #[serde(default = "one", deserialize_with = "bounded::<_, _, 1, 64>")]
    #[schema(default = 1, minimum = 1, maximum = 64)]
    pub max_transmitters: usize,
    #[serde(default)]
    pub media: Media,
    /// Whether a request that cannot be granted yet may wait its turn.
    #[serde(default = "yes")]
    #[schema(default = true)]
    pub queueing: bool,
    /// The DSCP of the packets sent to this group's members.
    #[serde(default = "default_dscp", deserialize_with = "Readable::read")]
    #[schema(value_type = u8, default = 34, maximum = 63)]
    pub dscp: Dscp,
    /// The DSCP during an imminent peril call.
    #[serde(default = "dscp::<40>", deserialize_with = "Readable::read")]
    #[schema(value_type = u8, default = 40, maximum = 63)]
    pub imminent_peril_dscp: Dscp,
    /// The DSCP during an emergency call.
    #[serde(default = "dscp::<46>", deserialize_with = "Readable::read")]
    #[schema(value_type = u8, default = 46, maximum = 63)]
    pub emergency_dscp: Dscp,
    #[serde(default)]
    pub reception: Reception,
    /// The longest a transmission may last, unless its grant is a standing one; 0 sets no limit.
    #[serde(
        default = "number::<3600>",
        deserialize_with = "bounded::<_, _, 0, 65535>"
    )]
    #[schema(default = 3600, maximum = 65535)]
    pub max_duration_s: u16,
    /// How long a transmitter with `control` may send nothing before it loses its grant; 0 is for ever.
    #[serde(
        default = "number::<10>",
        deserialize_with = "bounded::<_, _, 0, 65535>"
    )]
    #[schema(default = 10, maximum = 65535)]
    pub silence_timeout_s: u16,
    /// How long a revoked transmitter with `control` has to end its transmission before it is cut.
    #[serde(
        default = "number::<500>",
        deserialize_with = "bounded::<_, _, 0, 10000>"
    )]
    #[schema(default = 500, maximum = 10000)]
    pub revoke_grace_ms: u16,
    /// The least time between two keyframe requests to a transmitter; 1000 unless set.
    #[serde(
        default,
        deserialize_with = "optional::<_, 100, 60000>",
        skip_serializing_if = "Option::is_none"
    )]
    #[schema(minimum = 100, maximum = 60000)]
    pub keyframe_interval_ms: Option<u16>,
    /// How many packets a second one receiver may have sent again; 250 unless set.
    #[serde(
        default,
        deserialize_with = "optional::<_, 0, 10000>",
        skip_serializing_if = "Option::is_none"
    )]
    #[schema(maximum = 10000)]
    pub retransmit_pps: Option<u16>,
    /// The bit-rate cap of each transmitter that has none of its own. By default there is none.
    #[serde(
        default,
        deserialize_with = "Readable::read",
        skip_serializing_if = "Option::is_none"
    )]
    #[schema(value_type = Option<u32>, minimum = 1, maximum = 10000000)]
    pub max_kbps: Option<NonZeroU32>,
    /// Whether its data also goes to the members that are not affiliated.
    #[serde(default)]
    pub lossless: bool,
    /// Whether this is a private call, which has at most two members.
    #[serde(default)]
    pub private: bool,
    /// The member that is the caller of a private call. By default, the first by identifier.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub initiator: Option<MemberId>,
    /// How long the parties have to respond to a parameter update.
    #[serde(
        default = "milliseconds::<2000>",
        deserialize_with = "bounded::<_, _, 1, 10000>"
    )]
    #[schema(default = 2000, minimum = 1, maximum = 10000)]
    pub update_timeout_ms: u32,
    /// How long a receiver's request for an update waits for others to be merged with.
    #[serde(
        default = "milliseconds::<200>",
        deserialize_with = "bounded::<_, _, 0, 5000>"
    )]
    #[schema(default = 200, minimum = 0, maximum = 5000)]
    pub update_merge_ms: u32,
    #[serde(default)]
    pub adapt_to: AdaptTo,
    /// The encodings between which the relay steps by itself, from the highest bit rate down.
    #[serde(
        default,
        deserialize_with = "ladder::rungs",
        skip_serializing_if = "<[_]>::is_empty"
    )]
    #[schema(value_type = Vec<Rung>, max_items = 16)]
    pub ladder: Box<[Rung]>,
    /// The loss from which a receiver's report speaks for a step down.
    #[serde(default = "number::<5>", deserialize_with = "bounded::<_, _, 1, 100>")]
    #[schema(default = 5, minimum = 1, maximum = 100)]
    pub step_down_loss_percent: u16,
    /// How long such reports must go on.
    #[serde(
        default = "milliseconds::<3000>",
        deserialize_with = "bounded::<_, _, 1, 3600000>"
    )]
    #[schema(default = 3000, minimum = 1, maximum = 3600000)]
    pub step_down_after_ms: u32,
    /// The loss up to which a receiver's report speaks for a step up.
    #[serde(default = "number::<1>", deserialize_with = "bounded::<_, _, 0, 99>")]
    #[schema(default = 1, minimum = 0, maximum = 99)]
    pub step_up_loss_percent: u16,
    /// How long such reports must go on. It doubles with each step up that fails.
    #[serde(
        default = "milliseconds::<15000>",
        deserialize_with = "bounded::<_, _, 1, 3600000>"
    )]
    #[schema(default = 15000, minimum = 1, maximum = 3600000)]
    pub step_up_after_ms: u32,
    /// Where that doubling stops.
    #[serde(
        default = "milliseconds::<240000>",
        deserialize_with = "bounded::<_, _, 1, 3600000>"
    )]
    #[schema(default = 240000, minimum = 1, maximum = 3600000)]
    pub step_up_max_wait_ms: u32,
    /// How long the ladder counts a receiver after its last report.
    #[serde(
        default = "milliseconds::<15000>",
        deserialize_with = "bounded::<_, _, 200, 3600000>"
    )]
    #[schema(default = 15000, minimum = 200, maximum = 3600000)]
    pub report_max_age_ms: u32,
    /// In a cluster, the node that arbitrates for it while that node lives. By default its present
    /// one, else the node that takes the request.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub home: Option<super::NodeName>,
}

fn number<const N: u16>() -> u16 {
    N
}

fn milliseconds<const N: u32>() -> u32 {
    N
}

fn dscp<const CODE_POINT: u8>() -> Dscp {
    const { Dscp::new(CODE_POINT).unwrap() }
}

fn one() -> usize {
    1
}

fn yes() -> bool {
    true
}

fn default_dscp() -> Dscp {
    Dscp::DEFAULT
}

/// One participant of a group.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Member {
    /// May be left out of a request, whose path names the member.
    #[schema(required = false)]
    pub id: MemberId,
    /// Where it receives video and, without `source`, sends it from.
    #[serde(deserialize_with = "Readable::read")]
    #[schema(value_type = String, example = "127.0.0.1:6000")]
    pub video: SocketAddr,
    /// Where it receives audio. Without it, it gets none.
    #[serde(
        default,
        deserialize_with = "Readable::read",
        skip_serializing_if = "Option::is_none"
    )]
    #[schema(value_type = Option<String>, example = "127.0.0.1:6002")]
    pub audio: Option<Box<SocketAddr>>,
    /// Where it sends from, if not from `video`. With no port, from any port.
    #[serde(
        default,
        deserialize_with = "Readable::read",
        skip_serializing_if = "Option::is_none"
    )]
    #[schema(value_type = Option<String>, example = "127.0.0.1")]
    pub source: Option<Box<Source>>,
    /// Where it sends audio from, if not from `source`, `video` or `audio`.
    #[serde(
        default,
        deserialize_with = "Readable::read",
        skip_serializing_if = "Option::is_none"
    )]
    #[schema(value_type = Option<String>)]
    pub audio_source: Option<Box<Source>>,
    /// The only SSRC admitted for its video.
    #[serde(
        default,
        deserialize_with = "Readable::read",
        skip_serializing_if = "Option::is_none"
    )]
    #[schema(value_type = Option<u32>, format = Int64)]
    pub ssrc: Option<Ssrc>,
    /// The only SSRC admitted for its audio.
    #[serde(
        default,
        deserialize_with = "Readable::read",
        skip_serializing_if = "Option::is_none"
    )]
    #[schema(value_type = Option<u32>, format = Int64)]
    pub audio_ssrc: Option<Ssrc>,
    /// The relay's address that packets to it leave from, until it has sent to one itself.
    #[serde(
        default,
        deserialize_with = "Readable::read",
        skip_serializing_if = "Option::is_none"
    )]
    #[schema(value_type = Option<String>)]
    pub via: Option<Box<IpAddr>>,
    /// Whether it takes RTCP on its RTP port (true) or on the next port up (false).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rtcp_mux: Option<bool>,
    #[serde(default)]
    pub role: Role,
    /// The most it may ask for, and what it asks for by default.
    #[serde(default)]
    pub priority: Priority,
    /// Whether it may override a transmitter of lower priority.
    #[serde(default)]
    pub may_preempt: bool,
    /// A standing request to transmit with no time limit, as for a fixed camera.
    #[serde(default)]
    pub granted: bool,
    /// Where it sends and receives TS 24.581 messages. Without it, it gets none.
    #[serde(
        default,
        deserialize_with = "Readable::read",
        skip_serializing_if = "Option::is_none"
    )]
    #[schema(value_type = Option<String>, example = "127.0.0.1:6004")]
    pub control: Option<Box<SocketAddr>>,
    /// The SSRC in the header of the control messages sent to it.
    #[serde(
        default,
        deserialize_with = "Readable::read",
        skip_serializing_if = "Option::is_none"
    )]
    #[schema(value_type = Option<u32>, format = Int64)]
    pub control_ssrc: Option<Ssrc>,
    /// Protects its control messages with SRTCP: the base64 of a 16-octet master key and a
    /// 12-octet salt. Never shown again.
    #[serde(default, deserialize_with = "Readable::read", skip_serializing)]
    pub control_key: Option<Box<ControlKey>>,
    /// The four-octet master key identifier in its SRTCP packets, if they have one.
    #[serde(
        default,
        deserialize_with = "Readable::read",
        skip_serializing_if = "Option::is_none"
    )]
    #[schema(format = Int64)]
    pub control_mki: Option<u32>,
    /// The most streams it receives at once. By default there is no limit.
    #[serde(
        default,
        deserialize_with = "Readable::read",
        skip_serializing_if = "Option::is_none"
    )]
    #[schema(value_type = Option<u8>, minimum = 1, maximum = 255)]
    pub max_streams: Option<NonZeroU8>,
    /// The most kbit/s relayed of its video, and of its audio. By default, the group's.
    #[serde(
        default,
        deserialize_with = "Readable::read",
        skip_serializing_if = "Option::is_none"
    )]
    #[schema(value_type = Option<u32>, minimum = 1, maximum = 10000000)]
    pub max_kbps: Option<NonZeroU32>,
    /// Whether its requests may wait in the queue, if the group has one.
    #[serde(default = "yes")]
    #[schema(default = true)]
    pub queueing: bool,
    /// Whether it may make the call an emergency or imminent peril call.
    #[serde(default = "yes")]
    #[schema(default = true)]
    pub may_declare_emergency: bool,
    /// Whether it may cancel an emergency or imminent peril.
    #[serde(default)]
    pub may_cancel_emergency: bool,
    /// Whether it may start and end the transmissions of others.
    #[serde(default)]
    pub may_request_remote: bool,
    #[serde(default)]
    pub switching: super::Switching,
    /// Its parameter sets in base64, if it sends them only in its SDP.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Vec<String>>)]
    pub parameter_sets: Option<Box<super::ParameterSets>>,
    /// Whether it may ask for new parameters for video that it transmits or receives.
    #[serde(default = "yes")]
    #[schema(default = true)]
    pub may_update_parameters: bool,
    /// Whether it takes part in the group's data, until its affiliation is changed.
    #[serde(default = "yes")]
    #[schema(default = true)]
    pub affiliated: bool,
    /// In a cluster, the node that serves it while that node lives. By default its present one,
    /// else the node that takes the request.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub node: Option<super::NodeName>,
}

impl Member {
    /// The definition with its `control_key`, which `Serialize` leaves out. `Deserialize` reads it.
    pub fn with_secrets(&self) -> impl Serialize {
        #[derive(Serialize)]
        struct Whole<'a> {
            #[serde(flatten)]
            member: &'a Member,
            #[serde(skip_serializing_if = "Option::is_none")]
            control_key: Option<String>,
        }
        Whole {
            member: self,
            control_key: self.control_key.as_deref().map(ControlKey::reveal),
        }
    }
}

// A relay holds up to a million members, and most leave most keys out: box a large optional value.
const _: () = assert!(size_of::<Member>() <= 168);

/// Whether the relay may look into a group's payloads.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Media {
    /// Plain RTP.
    #[default]
    Clear,
    /// SRTP, under a key the relay does not have.
    Protected,
}

/// How a member with `control` comes to receive a transmission. Other members receive them all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Reception {
    /// As soon as it starts.
    #[default]
    Automatic,
    /// Once the member asks for it.
    Manual,
}

/// Which way media may flow for a member.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    #[default]
    Both,
    SendOnly,
    ReceiveOnly,
}

impl Role {
    pub fn sends(self) -> bool {
        self != Self::ReceiveOnly
    }

    pub fn receives(self) -> bool {
        self != Self::SendOnly
    }
}

/// A transmission priority from 0 to 255. Larger wins.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    ToSchema,
)]
#[serde(transparent)]
pub struct Priority(#[serde(deserialize_with = "bounded::<_, _, 0, 255>")] pub u8);

impl std::fmt::Display for Priority {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}
