//! Each cause's code, and the words for it and for its fix.

use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::call::{EndCause, RejectCause};
use crate::config::{MemberId, NodeName};
use crate::control::evidence::Decision;
use crate::media::Throttle;
use crate::policy::Source;
use crate::wire::Ssrc;

/// One thing that bears on what a member sees.
#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Finding {
    pub code: Code,
    pub effect: Effect,
    /// Whose stream it is about, if it is about one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) transmitter: Option<MemberId>,
    /// For people: the wording may change.
    cause: String,
    fix: String,
}

/// What a finding means for the picture.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = FindingEffect)]
pub(crate) enum Effect {
    Blocks,
    Degrades,
    Informs,
}

/// The lasting name of a cause. More may be added.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = FindingCode)]
pub(crate) enum Code {
    SetAside,
    SendOnly,
    WorkerStopped,
    CallNotJoined,
    NoTransmitter,
    OnlyTransmitter,
    NotGranted,
    ReceptionNotStarted,
    ReceptionLimit,
    NotFeatured,
    NoPackets,
    StreamStopped,
    NodeUnreachable,
    LinkDown,
    TrunkSilent,
    SourceMismatch,
    WrongSsrc,
    SameAddress,
    WaitingForKeyframe,
    Overload,
    RateLimit,
    SendFailed,
    SendBufferFull,
    ReceiverLoss,
    NoReports,
    Sending,
}

pub(super) enum Cause<'a> {
    SetAside(&'a str),
    SendOnly,
    WorkerStopped,
    CallNotJoined {
        is_offered: bool,
    },
    NoTransmitter {
        waiting: Vec<&'a MemberId>,
        latest: Vec<(&'a MemberId, Decision, Duration)>,
    },
    OnlyTransmitter,
    NotGranted {
        position: Option<usize>,
        may_send: bool,
    },
    ReceptionNotStarted,
    ReceptionLimit(u8),
    NotFeatured(Option<&'a MemberId>),
    /// An off-network transmitter has no `from`.
    NoPackets {
        from: Option<Source>,
        to: &'a [SocketAddr],
    },
    StreamStopped(Duration),
    NodeUnreachable(&'a NodeName),
    LinkDown(&'a NodeName),
    TrunkSilent(&'a NodeName),
    SourceMismatch {
        expected: Source,
        seen: SocketAddr,
    },
    WrongSsrc {
        required: Ssrc,
        seen: Ssrc,
    },
    SameAddress(SocketAddr),
    WaitingForSwitch,
    NoKeyframe,
    Throttled(Throttle),
    SendFailed(SocketAddr),
    SendBufferFull(SocketAddr),
    ReceiverLoss(f32),
    NoReports,
    Sending(SocketAddr),
}

impl Finding {
    pub(super) fn with(self, effect: Effect) -> Self {
        Self { effect, ..self }
    }
}

impl From<Cause<'_>> for Finding {
    fn from(cause: Cause<'_>) -> Self {
        cause.finding(None)
    }
}

impl Cause<'_> {
    pub fn about(self, transmitter: &MemberId) -> Finding {
        self.finding(Some(transmitter))
    }

    fn finding(self, transmitter: Option<&MemberId>) -> Finding {
        let effect = match self {
            Self::NoKeyframe | Self::ReceiverLoss(_) | Self::SendBufferFull(_) => Effect::Degrades,
            Self::Sending(_) | Self::NoReports => Effect::Informs,
            _ => Effect::Blocks,
        };
        let (code, cause, fix) = self.words(&transmitter.map(quoted).unwrap_or_default());
        Finding {
            code,
            effect,
            transmitter: transmitter.cloned(),
            cause,
            fix,
        }
    }

    fn words(self, who: &str) -> (Code, String, String) {
        let keyframes = "Have the camera send a keyframe every second or two, or answer keyframe requests (PLI).";
        match self {
            Self::SetAside(why) => (
                Code::SetAside,
                format!("Its stored definition is not in force: {why}."),
                "Define it anew, or restart with a configuration that has a place for it.".into(),
            ),
            Self::SendOnly => (
                Code::SendOnly,
                "Its role is send_only, so it is sent nothing.".into(),
                "Set its `role` to \"both\" or \"receive_only\".".into(),
            ),
            Self::WorkerStopped => (
                Code::WorkerStopped,
                "A worker has stopped or hangs, and the streams that come to it are lost.".into(),
                "See the log, and restart the relay.".into(),
            ),
            Self::CallNotJoined { is_offered: true } => (
                Code::CallNotJoined,
                "An off-network call is on offer, and this node has not accepted it.".into(),
                "Accept it: `mcrelay ctl direct accept GROUP`.".into(),
            ),
            Self::CallNotJoined { is_offered: false } => (
                Code::CallNotJoined,
                "This node is in no off-network call, so it takes no stream from the link.".into(),
                "Join or start one: `mcrelay ctl direct start GROUP`. If others are in a call already, check the link and `[group.direct]`.".into(),
            ),
            Self::NoTransmitter { waiting, latest } => {
                let waits = waiting.into_iter().map(|id| format!(" {} waits.", quoted(id)));
                let history: String = waits.chain(latest.into_iter().map(decided)).collect();
                (
                    Code::NoTransmitter,
                    format!("Nobody in the group holds a grant.{history}"),
                    "Grant the member who is to transmit. A fixed camera needs `granted = true`.".into(),
                )
            }
            Self::OnlyTransmitter => (
                Code::OnlyTransmitter,
                "It is the only transmitter, and nobody is sent their own stream.".into(),
                "Grant another member, or watch as another member.".into(),
            ),
            Self::NotGranted { position, may_send } => (
                Code::NotGranted,
                format!("{who} sends video without a grant, and it is dropped."),
                match position {
                    Some(position) => format!("It is number {position} in the queue: end a transmission, or raise `max_transmitters`."),
                    None if may_send => format!("Grant {who}."),
                    None => format!("Set the `role` of {who} to \"both\" or \"send_only\", and grant it."),
                },
            ),
            Self::ReceptionNotStarted => (
                Code::ReceptionNotStarted,
                format!("It has not started its reception of {who}, or has ended it."),
                "Start it on the device or with `mcrelay ctl reception start`. With `reception = \"automatic\"`, new streams start unasked.".into(),
            ),
            Self::ReceptionLimit(limit) => (
                Code::ReceptionLimit,
                format!("Its limit on streams is {limit}, and others come before that of {who}."),
                "End another of its receptions, or raise its `max_streams`.".into(),
            ),
            Self::NotFeatured(featured) => (
                Code::NotFeatured,
                format!(
                    "It is a continuous member, which sees only the foremost transmitter. That is {}, not {who}.",
                    featured.map_or("nobody".into(), quoted),
                ),
                format!("Give {who} the higher priority, end the other transmission, or set `switching = \"direct\"`."),
            ),
            Self::NoPackets { from: Some(from), to } => (
                Code::NoPackets,
                format!("{who} holds a grant, but no video has come from {from}."),
                format!(
                    "Start its camera, and check that it sends RTP from there to {} and that no firewall is in the way.",
                    to.iter().map(ToString::to_string).collect::<Vec<_>>().join(" or "),
                ),
            ),
            Self::NoPackets { from: None, .. } => (
                Code::NoPackets,
                format!("{who} has permission off the network, but none of its video has come over the link."),
                "Check its camera, and that the link carries the group's multicast video.".into(),
            ),
            Self::StreamStopped(quiet) => (
                Code::StreamStopped,
                format!("{who} holds a grant, but its video stopped {} s ago.", quiet.as_secs()),
                "Check its camera and its uplink, or revoke it so that another can transmit.".into(),
            ),
            Self::NodeUnreachable(node) => (
                Code::NodeUnreachable,
                format!("It is served by node {node}, which does not answer this one, so what reaches it is not known here."),
                format!("Ask node {node} itself, and see `mcrelay ctl cluster`. If that node has failed, another takes its members over."),
            ),
            Self::LinkDown(node) => (
                Code::LinkDown,
                format!("{who} is served by node {node}. The link to that node is down, and no video comes from it."),
                format!("Check that node {node} runs, and the network between the sites."),
            ),
            Self::TrunkSilent(node) => (
                Code::TrunkSilent,
                format!("{who} is served by node {node}, and none of its video comes from there."),
                format!("Check that UDP passes from the video port of node {node} to that of this member's node, fragments included."),
            ),
            Self::SourceMismatch { expected, seen } => (
                Code::SourceMismatch,
                format!("The video of {who} seems to come from {seen}, not {expected}, as behind a NAT, and is dropped."),
                format!("If that is really {who}, set its `source` to \"{seen}\", or to \"{}\" for any port.", seen.ip()),
            ),
            Self::WrongSsrc { required, seen } => (
                Code::WrongSsrc,
                format!("{who} sends with SSRC {}, but its grant admits only {}.", seen.0, required.0),
                format!("Have it send with SSRC {}, or set its `ssrc` to {}.", required.0, seen.0),
            ),
            Self::SameAddress(address) => (
                Code::SameAddress,
                format!("The video of {who} comes from {address}, where this member receives, and no packet is sent back to where it came from."),
                "Give the two different ports.".into(),
            ),
            Self::WaitingForSwitch => (
                Code::WaitingForKeyframe,
                format!("It is a continuous member, and changes to {who} at that stream's next keyframe."),
                keyframes.into(),
            ),
            Self::NoKeyframe => (
                Code::WaitingForKeyframe,
                format!("The relay has seen no H.264 keyframe from {who} yet, and most players show nothing before one."),
                format!("{keyframes} With another codec or with intra refresh, pass over this."),
            ),
            Self::Throttled(Throttle::Overload) => (
                Code::Overload,
                format!("A worker cannot keep up, and leaves out some or all frames of {who}."),
                "End other transmissions, lower bit rates or add cores. Emergency and imminent peril calls are not shed.".into(),
            ),
            Self::Throttled(Throttle::RateLimit) => (
                Code::RateLimit,
                format!("{who} sends more than its cap allows, and stretches of its frames are left out."),
                "Lower its bit rate, or raise its or the group's `max_kbps`.".into(),
            ),
            Self::SendFailed(to) => (
                Code::SendFailed,
                format!("This host refuses to send the video of {who} to {to}."),
                format!("Check the firewall and `ip route get {}`, and that `video` under [listen] can reach that network: a loopback address cannot.", to.ip()),
            ),
            Self::SendBufferFull(to) => (
                Code::SendBufferFull,
                format!("Packets of {who} for {to} find the send buffer full, and are dropped."),
                "Check that the outgoing link has room and that the members answer ARP, or raise `send_buffer_bytes`.".into(),
            ),
            Self::ReceiverLoss(loss) => (
                Code::ReceiverLoss,
                format!("It reports {:.0}% loss, which counts any loss on the transmitter's uplink.", loss * 100.0),
                "If other members report none, check its own link. Lower the bit rate, or let its player send NACKs.".into(),
            ),
            Self::NoReports => (
                Code::NoReports,
                "This member has not reported on the video in the last 30 s, so the relay cannot tell whether anything arrives.".into(),
                "Check that its player runs. Some players never report, or send their RTCP elsewhere.".into(),
            ),
            Self::Sending(to) => (
                Code::Sending,
                format!("The relay is sending the video of {who} to {to}."),
                "If it sees nothing, check that its player listens there, that no firewall or NAT is in the way, and that its SDP and any key fit the stream.".into(),
            ),
        }
    }
}

fn quoted(id: &MemberId) -> String {
    format!("{:?}", id.as_str())
}

fn decided((member, decision, age): (&MemberId, Decision, Duration)) -> String {
    let (who, age) = (quoted(member), age.as_secs());
    match decision {
        Decision::Rejected(cause) => {
            let why = match cause {
                RejectCause::LimitReached => "the group had its most transmitters",
                RejectCause::OnlyParticipant => "it was the only member",
                RejectCause::ReceiveOnly => "it is receive_only, or a broadcast was running",
                RejectCause::NoResources => "the relay held the most grants it can",
            };
            format!(" {who} was refused {age} s ago: {why}.")
        }
        Decision::Ended(cause) => {
            let why = match cause {
                EndCause::Released => "it gave it up",
                EndCause::Revoked => "it was revoked",
                EndCause::TimeLimit => "it reached `max_duration_s`",
                EndCause::Silence => "it sent nothing for `silence_timeout_s`",
                EndCause::Preempted => "it was pre-empted",
                EndCause::RulesChanged => "the group's rules changed",
                EndCause::NoPermission => "it may no longer transmit",
                EndCause::CutOff => "nodes of the cluster were cut off from one another",
            };
            format!(" The grant of {who} ended {age} s ago: {why}.")
        }
    }
}
