//! `/v1/groups/{group}/transmissions`.

use std::time::Instant;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::extract::{Body, SMALL_BODY_BYTES, definition};
use super::{NodeState, Problem, problem};
use crate::call::{Outcome, RejectCause, Request};
use crate::config::{Fault, GroupId, MemberId, Priority};
use crate::control::Group;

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
}

#[derive(Clone, Copy, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum TransmissionState {
    Granted,
    Queued,
    Rejected,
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
}

const REPORTED_KEYS: [&str; 5] = ["member", "state", "position", "standing", "elapsed_ms"];

impl Transmission {
    fn new(request: &Request, position: Option<usize>, now: Instant) -> Self {
        Self {
            member: request.member.clone(),
            state: position.map_or(TransmissionState::Granted, |_| TransmissionState::Queued),
            priority: request.priority(),
            position,
            standing: request.is_standing(),
            elapsed_ms: now.duration_since(request.since).as_millis() as u64,
        }
    }

    fn find(group: &Group, member: &MemberId, now: Instant) -> Result<Json<Self>, Problem> {
        group.member(member)?;
        let Some((request, position)) = group.arbiter.request_of(member) else {
            let cause = format!("member {:?} neither transmits nor waits", member.as_str());
            let fault = Fault::new("member", cause, "ask to transmit with PUT");
            return Err(Problem::new(StatusCode::NOT_FOUND, fault));
        };
        Ok(Json(Self::new(request, position, now)))
    }
}

#[derive(Serialize, ToSchema)]
pub(super) struct TransmissionList {
    /// In the order they were granted.
    transmitters: Vec<Transmission>,
    /// In the order they will be served.
    queue: Vec<Transmission>,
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
            "the member is receive_only",
            r#"set its `role` to "both" or "send_only""#,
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
    let arbiter = &registry.group(&group)?.arbiter;
    let granted = |request| Transmission::new(request, None, now);
    let queued = |(request, position)| Transmission::new(request, Some(position), now);
    Ok(Json(TransmissionList {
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
        (status = CONFLICT, description = "Rejected", body = Rejection, content_type = "application/problem+json"),
    ))]
pub(super) async fn request_transmission(
    State(node): NodeState,
    group: GroupId,
    member: MemberId,
    body: Body<SMALL_BODY_BYTES>,
) -> Result<Response, Problem> {
    let id = member.as_str();
    let request: TransmissionRequest = definition(id, body.object(id)?, &REPORTED_KEYS)?;
    let (mut registry, now) = (node.registry(), Instant::now());
    let status = match registry.request(&group, &member, request.priority, now)? {
        Outcome::Granted => StatusCode::OK,
        Outcome::Queued => StatusCode::ACCEPTED,
        Outcome::Rejected(cause) => return Ok(rejection(member, cause)),
    };
    Ok((
        status,
        Transmission::find(registry.group(&group)?, &member, now)?,
    )
        .into_response())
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
    node.registry().release(&group, &member, Instant::now())?;
    Ok(StatusCode::NO_CONTENT)
}
