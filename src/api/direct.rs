//! `/v1/groups/{group}/direct`: the controls of an off-network group's user.

use std::time::Instant;

use axum::Json;
use axum::extract::{RawQuery, State};
use axum::http::StatusCode;
use serde::Deserialize;
use serde::de::IgnoredAny;
use utoipa::ToSchema;

use super::extract::{Body, SMALL_BODY_BYTES, definition, query_definition};
use super::{NodeState, Problem};
use crate::config::{Fault, GroupId};
use crate::control::Node;
use crate::direct::{
    CallType, Command, Device, Location, Refusal, Status, Urgency, VideoIndication,
};

type Shown = Result<Json<Status>, Problem>;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct DirectStart {
    /// The reader adds the path's identifier to every body.
    #[serde(rename = "id")]
    #[schema(ignore, value_type = String)]
    _id: IgnoredAny,
    #[serde(rename = "type", default)]
    call_type: CallType,
    /// Everyone who joins must answer.
    #[serde(default)]
    confirm: bool,
    video: Option<VideoIndication>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct DirectUrgency {
    #[serde(rename = "id")]
    #[schema(ignore, value_type = String)]
    _id: IgnoredAny,
    #[serde(rename = "type")]
    urgency: Urgency,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct DirectAlertRequest {
    #[serde(rename = "id")]
    #[schema(ignore, value_type = String)]
    _id: IgnoredAny,
    location: Option<Location>,
}

fn refused(refusal: Refusal) -> Problem {
    use Refusal::*;
    let status = match refusal {
        NotUrgent | BadLocation => StatusCode::BAD_REQUEST,
        NotAuthorised => StatusCode::FORBIDDEN,
        _ => StatusCode::CONFLICT,
    };
    let look = "see the group's off-network status";
    let (name, field, fix) = match refusal {
        NoCall => ("no_call", "call", "start one first"),
        InCall => ("in_call", "call", "upgrade it, or leave it first"),
        NotOffered => ("not_offered", "call", look),
        NotUrgent => ("not_urgent", "type", "name one of the two"),
        AlreadyUrgent => ("already_urgent", "type", look),
        OtherType => ("other_type", "type", look),
        NotAuthorised => ("not_authorised", "may_cancel", "ask that user to cancel it"),
        NoAlert => ("no_alert", "alert", look),
        NoEmergency => ("no_emergency", "emergency", look),
        BadLocation => ("bad_location", "location", "give both in degrees"),
    };
    Problem::new(status, Fault::new(field, refusal.to_string(), fix)).with_cause(name)
}

fn with_device<T>(
    node: &Node,
    group: &GroupId,
    act: impl FnOnce(&mut Device, Instant) -> T,
) -> Result<T, Problem> {
    let now = Instant::now();
    let outcome = (node.registry()).with_device(group, now, |device| act(device, now))?;
    outcome.ok_or_else(|| {
        let cause = format!("group {:?} is not an off-network group", group.as_str());
        let fix = "define it in the config file with a [group.direct] table";
        Problem::new(StatusCode::NOT_FOUND, Fault::new("group", cause, fix))
            .with_cause("not_direct")
    })
}

fn show(node: &Node, group: &GroupId) -> Shown {
    with_device(node, group, |device, _| Json(device.status()))
}

fn obey(node: &Node, group: &GroupId, command: Command) -> Result<StatusCode, Problem> {
    with_device(node, group, |device, now| device.command(command, now))?.map_err(refused)?;
    Ok(StatusCode::NO_CONTENT)
}

fn obey_and_show(node: &Node, group: &GroupId, command: Command) -> Shown {
    obey(node, group, command)?;
    show(node, group)
}

/// Show the off-network call, its transmitters and the alerts
#[utoipa::path(get, path = "/v1/groups/{group}/direct", tag = "off-network",
    responses((status = OK, description = "What this node knows", body = Status)))]
pub(super) async fn get_direct(State(node): NodeState, group: GroupId) -> Shown {
    show(&node, &group)
}

/// Join the off-network call, or start it if there is none
///
/// The reply does not wait for the link: `state` is `probing` until then.
#[utoipa::path(put, path = "/v1/groups/{group}/direct/call", tag = "off-network",
    request_body = Option<DirectStart>,
    responses(
        (status = OK, description = "Under way", body = Status),
        (status = CONFLICT, description = "The node is in the call already"),
    ))]
pub(super) async fn start_direct_call(
    State(node): NodeState,
    group: GroupId,
    body: Body<SMALL_BODY_BYTES>,
) -> Shown {
    let start: DirectStart = definition(group.as_str(), body.object(group.as_str())?, &[])?;
    let command = Command::Start {
        call_type: start.call_type,
        confirm: start.confirm,
        video: start.video,
    };
    obey_and_show(&node, &group, command)
}

/// Leave the off-network call, or decline it
#[utoipa::path(delete, path = "/v1/groups/{group}/direct/call", tag = "off-network",
    responses(
        (status = NO_CONTENT, description = "Left"),
        (status = CONFLICT, description = "There is no call"),
    ))]
pub(super) async fn leave_direct_call(
    State(node): NodeState,
    group: GroupId,
) -> Result<StatusCode, Problem> {
    obey(&node, &group, Command::Leave)
}

/// Accept the off-network call that is on offer
#[utoipa::path(put, path = "/v1/groups/{group}/direct/acceptance", tag = "off-network",
    responses(
        (status = OK, description = "Joined", body = Status),
        (status = CONFLICT, description = "No call is on offer"),
    ))]
pub(super) async fn accept_direct_call(State(node): NodeState, group: GroupId) -> Shown {
    obey_and_show(&node, &group, Command::Accept)
}

/// Upgrade the off-network call to imminent peril or an emergency
#[utoipa::path(put, path = "/v1/groups/{group}/direct/urgency", tag = "off-network",
    request_body = DirectUrgency,
    responses(
        (status = OK, description = "Upgraded", body = Status),
        (status = CONFLICT, description = "There is no call, or it is that urgent already"),
    ))]
pub(super) async fn upgrade_direct_call(
    State(node): NodeState,
    group: GroupId,
    body: Body<SMALL_BODY_BYTES>,
) -> Shown {
    let DirectUrgency { urgency, .. } =
        definition(group.as_str(), body.object(group.as_str())?, &[])?;
    obey_and_show(&node, &group, Command::Upgrade(urgency))
}

/// Cancel the off-network call's imminent peril or emergency
#[utoipa::path(delete, path = "/v1/groups/{group}/direct/urgency", tag = "off-network",
    params(("type" = Urgency, Query, description = "The type to cancel")),
    responses(
        (status = NO_CONTENT, description = "Cancelled"),
        (status = FORBIDDEN, description = "The user neither declared it nor is in `may_cancel`"),
        (status = CONFLICT, description = "There is no call of that type"),
    ))]
pub(super) async fn cancel_direct_urgency(
    State(node): NodeState,
    group: GroupId,
    RawQuery(query): RawQuery,
) -> Result<StatusCode, Problem> {
    let DirectUrgency { urgency, .. } = query_definition(group.as_str(), query)?;
    obey(&node, &group, Command::Cancel(urgency))
}

/// Raise an emergency alert, or update its location
#[utoipa::path(put, path = "/v1/groups/{group}/direct/alert", tag = "off-network",
    request_body = Option<DirectAlertRequest>,
    responses((status = OK, description = "Raised", body = Status)))]
pub(super) async fn raise_alert(
    State(node): NodeState,
    group: GroupId,
    body: Body<SMALL_BODY_BYTES>,
) -> Shown {
    let DirectAlertRequest { location, .. } =
        definition(group.as_str(), body.object(group.as_str())?, &[])?;
    obey_and_show(&node, &group, Command::Alert { location })
}

/// Cancel the user's alert, and with it the emergency state
#[utoipa::path(delete, path = "/v1/groups/{group}/direct/alert", tag = "off-network",
    responses(
        (status = NO_CONTENT, description = "Cancelled"),
        (status = CONFLICT, description = "The user has no alert"),
    ))]
pub(super) async fn cancel_alert(
    State(node): NodeState,
    group: GroupId,
) -> Result<StatusCode, Problem> {
    obey(&node, &group, Command::CancelAlert)
}

/// Clear the user's emergency state, and with it any alert
#[utoipa::path(delete, path = "/v1/groups/{group}/direct/emergency", tag = "off-network",
    responses(
        (status = NO_CONTENT, description = "Cleared"),
        (status = CONFLICT, description = "The user is not in the emergency state"),
    ))]
pub(super) async fn clear_emergency(
    State(node): NodeState,
    group: GroupId,
) -> Result<StatusCode, Problem> {
    obey(&node, &group, Command::ClearEmergency)
}
