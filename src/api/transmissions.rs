//! `/v1/groups/{group}/transmissions`.

use std::time::{Duration, Instant};

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::auth::Caller;
use super::call::denied;
use super::extract::{Body, SMALL_BODY_BYTES, definition};
use super::{NodeState, Problem, problem};
use crate::call::{Ask, CallType, Denial, EndCause, Outcome, RejectCause, Request, Urgency};
use crate::config::{Fault, GroupId, MemberId, Priority};
use crate::control::{Group, Node, Registry};
use crate::direct::Device;
use crate::direct::floor::{Permission, Transmitter};
use crate::wire::{MediaKind, Ssrc};

/// How long a request waits for an off-network group's answer, and how often it looks.
const ARBITRATION_PATIENCE: Duration = Duration::from_secs(2);
const ARBITRATION_POLL: Duration = Duration::from_millis(5);

/// A request to transmit.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct TransmissionRequest {
    /// The reader adds the path's identifier to every body.
    #[serde(rename = "id")]
    #[schema(ignore, value_type = String)]
    _id: IgnoredAny,
    /// Capped by the member's `priority`, which is also the default.
    priority: Option<Priority>,
    /// Upgrades the call in the member's name first.
    #[serde(rename = "type")]
    call_type: Option<CallType>,
    /// The member who asks on its behalf, and needs `may_request_remote`.
    by: Option<MemberId>,
    /// In an off-network group, transmit even if refused.
    #[serde(default)]
    anyway: bool,
}

#[derive(Clone, Copy, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(super) enum TransmissionState {
    Granted,
    Queued,
    Rejected,
}

impl TransmissionState {
    /// That of a request with this place in the queue, or with none.
    pub fn at(position: Option<usize>) -> Self {
        position.map_or(Self::Granted, |_| Self::Queued)
    }
}

/// A request that is granted or waits.
#[derive(Serialize, ToSchema)]
pub(super) struct Transmission {
    member: MemberId,
    state: TransmissionState,
    /// The priority in effect.
    priority: Priority,
    /// Its place in the queue, from 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    position: Option<usize>,
    /// Whether the member is defined with `granted`.
    standing: bool,
    /// How long it has been in this state.
    elapsed_ms: u64,
    /// What the member has declared, which outranks any priority.
    urgency: Urgency,
    /// How long the grant has left, unless it has no limit.
    #[serde(skip_serializing_if = "Option::is_none")]
    remaining_ms: Option<u64>,
    /// It has been pre-empted and is in its grace period.
    revoking: bool,
    /// Whether its media has come in the last second or so.
    flowing: bool,
    /// The only video SSRC that is admitted, if there is one.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<u32>, format = Int64)]
    ssrc: Option<Ssrc>,
    /// Likewise for audio.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<u32>, format = Int64)]
    audio_ssrc: Option<Ssrc>,
}

const REPORTED_KEYS: [&str; 11] = [
    "member",
    "state",
    "position",
    "standing",
    "elapsed_ms",
    "urgency",
    "remaining_ms",
    "revoking",
    "flowing",
    "ssrc",
    "audio_ssrc",
];

impl Transmission {
    pub fn new(group: &Group, request: &Request, position: Option<usize>, now: Instant) -> Self {
        let stream = group.call.stream_of(&request.member);
        let ssrc = |kind| stream?.required_ssrc(group.member(&request.member).ok()?, kind);
        let expires = stream.and_then(|stream| stream.expires);
        Self {
            urgency: request.urgency(),
            remaining_ms: expires.map(|at| at.duration_since(now).as_millis() as u64),
            revoking: request.revoked_until.is_some(),
            flowing: stream.is_some_and(|stream| stream.is_flowing()),
            ssrc: ssrc(MediaKind::Video),
            audio_ssrc: ssrc(MediaKind::Audio),
            member: request.member.clone(),
            state: TransmissionState::at(position),
            priority: request.priority(),
            position,
            standing: request.is_standing(),
            elapsed_ms: now.duration_since(request.since).as_millis() as u64,
        }
    }

    fn find(group: &Group, member: &MemberId, now: Instant) -> Result<Json<Self>, Problem> {
        group.member(member)?;
        let Some((request, position)) = group.call.arbiter().request_of(member) else {
            let cause = format!("member {:?} neither transmits nor waits", member.as_str());
            let fault = Fault::new("member", cause, "ask to transmit with PUT");
            return Err(Problem::new(StatusCode::NOT_FOUND, fault));
        };
        Ok(Json(Self::new(group, request, position, now)))
    }
}

#[derive(Serialize, ToSchema)]
pub(super) struct TransmissionList {
    /// In the order they were granted.
    transmitters: Vec<Transmission>,
    /// In the order they will be served.
    queue: Vec<Transmission>,
    /// In an off-network group, the other nodes that transmit.
    #[serde(skip_serializing_if = "Option::is_none")]
    off_network: Option<Vec<Transmitter>>,
}

/// A problem whose `cause` is `limit_reached`, `receive_only` or `no_resources`.
#[derive(Serialize, ToSchema)]
struct Rejection {
    #[serde(flatten)]
    problem: Problem,
    member: MemberId,
    state: TransmissionState,
    /// The reject cause of TS 24.581: 1, 5 or 6.
    cause_code: u16,
}

fn rejection(member: MemberId, cause: RejectCause) -> Response {
    let (name, field, wording, fix) = match cause {
        RejectCause::LimitReached => (
            "limit_reached",
            "max_transmitters",
            "the group has its most transmitters and no queueing",
            "ask again when a transmission has ended",
        ),
        RejectCause::ReceiveOnly => (
            "receive_only",
            "role",
            "the member is receive_only, or another member's broadcast is running",
            r#"set its `role` to "both" or "send_only", or cancel the broadcast"#,
        ),
        RejectCause::OnlyParticipant => (
            "only_participant",
            "member",
            "the group has no other member",
            "add one",
        ),
        RejectCause::NoResources => (
            "no_resources",
            "relay",
            "the relay holds the most grants it can",
            "ask again when a transmission in any group has ended",
        ),
    };
    let status = StatusCode::CONFLICT;
    let rejection = Rejection {
        problem: Problem::new(status, Fault::new(field, wording, fix)).with_cause(name),
        member,
        state: TransmissionState::Rejected,
        cause_code: cause as u16,
    };
    problem::respond(status, rejection)
}

/// List who transmits and who waits
#[utoipa::path(get, path = "/v1/groups/{group}/transmissions", tag = "transmissions",
    responses((status = OK, description = "Transmitters and queue", body = TransmissionList)))]
pub(super) async fn list_transmissions(
    State(node): NodeState,
    group: GroupId,
) -> Result<Json<TransmissionList>, Problem> {
    let (registry, now) = (node.registry(), Instant::now());
    let group = registry.group(&group)?;
    let arbiter = group.call.arbiter();
    let off_network = registry
        .direct(&group.settings.id)
        .map(Device::transmitters);
    let granted = |request| Transmission::new(group, request, None, now);
    let queued = |(request, position)| Transmission::new(group, request, Some(position), now);
    Ok(Json(TransmissionList {
        off_network,
        transmitters: arbiter.transmitters().iter().map(granted).collect(),
        queue: arbiter.queue().iter().zip(1..).map(queued).collect(),
    }))
}

/// Show where a member's request stands
#[utoipa::path(get, path = "/v1/groups/{group}/transmissions/{member}", tag = "transmissions",
    responses(
        (status = OK, description = "Granted or queued", body = Transmission),
        (status = NOT_FOUND, description = "No such group or member, or it neither transmits nor waits"),
    ))]
pub(super) async fn get_transmission(
    State(node): NodeState,
    group: GroupId,
    member: MemberId,
) -> Result<Json<Transmission>, Problem> {
    Transmission::find(node.registry().group(&group)?, &member, Instant::now())
}

/// Ask to transmit
///
/// Asking again keeps the grant or the time of arrival, and replaces the priority.
#[utoipa::path(put, path = "/v1/groups/{group}/transmissions/{member}", tag = "transmissions",
    request_body = Option<TransmissionRequest>,
    responses(
        (status = OK, description = "Granted", body = Transmission),
        (status = ACCEPTED, description = "Queued", body = Transmission),
        (status = FORBIDDEN, description = "`type` or `by` needs a right that the member lacks"),
        (status = CONFLICT, description = "Rejected", body = Rejection, content_type = "application/problem+json"),
    ))]
pub(super) async fn request_transmission(
    State(node): NodeState,
    group: GroupId,
    member: MemberId,
    caller: Caller,
    body: Body<SMALL_BODY_BYTES>,
) -> Result<Response, Problem> {
    let id = member.as_str();
    let request: TransmissionRequest = definition(id, body.object(id)?, &REPORTED_KEYS)?;
    caller.acts_as(request.by.as_ref().unwrap_or(&member))?;
    let outcome = decide(&mut node.registry(), &group, &member, &request)?;
    if outcome == Outcome::Queued {
        arbitration(&node, &group).await;
    }
    let response = match outcome {
        Outcome::Rejected(cause) => rejection(member, cause),
        _ => standing(node.registry().group(&group)?, member),
    };
    node.saved().await;
    Ok(response)
}

fn decide(
    registry: &mut Registry,
    group: &GroupId,
    id: &MemberId,
    request: &TransmissionRequest,
) -> Result<Outcome, Problem> {
    if let Some(by) = request.by.as_ref().filter(|by| *by != id)
        && !registry.group(group)?.member(by)?.may_request_remote
    {
        return Err(denied(Denial::Needs("may_request_remote")));
    }
    let outcome = registry.turn_of(group, id, Instant::now(), |turn, member| {
        turn.upgrade(member, request.call_type.unwrap_or(CallType::Normal))?;
        let outcome = turn.request(
            member,
            Ask {
                priority: request.priority,
                assign_ssrcs: false,
            },
        );
        turn.insist(id, request.anyway);
        Ok(outcome)
    })?;
    outcome.map_err(denied)
}

/// Waits while an off-network group has yet to answer.
async fn arbitration(node: &Node, group: &GroupId) {
    let deadline = Instant::now() + ARBITRATION_PATIENCE;
    let is_pending =
        || node.registry().direct(group).map(Device::permission) == Some(Permission::Pending);
    while is_pending() && Instant::now() < deadline {
        tokio::time::sleep(ARBITRATION_POLL).await;
    }
}

/// Where a request that was not rejected here now stands. Only an off-network group can have
/// refused it since.
fn standing(group: &Group, member: MemberId) -> Response {
    let Some((request, position)) = group.call.arbiter().request_of(&member) else {
        return rejection(member, RejectCause::LimitReached);
    };
    let status = position.map_or(StatusCode::OK, |_| StatusCode::ACCEPTED);
    (
        status,
        Json(Transmission::new(group, request, position, Instant::now())),
    )
        .into_response()
}

/// End a transmission or cancel a request
///
/// No packet that arrives after the reply is relayed under the grant.
#[utoipa::path(delete, path = "/v1/groups/{group}/transmissions/{member}", tag = "transmissions",
    responses((status = NO_CONTENT, description = "The member neither transmits nor waits now")))]
pub(super) async fn end_transmission(
    State(node): NodeState,
    group: GroupId,
    member: MemberId,
) -> Result<StatusCode, Problem> {
    node.registry()
        .turn_of(&group, &member, Instant::now(), |turn, member| {
            turn.release(member, EndCause::Revoked)
        })?;
    node.saved().await;
    Ok(StatusCode::NO_CONTENT)
}
