//! `/v1/groups/{group}/parameter-updates`: our transport for adaptation (TS 23.281, 7.17).

use std::time::Instant;

use axum::Json;
use axum::extract::{FromRequestParts, State};
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::Response;
use axum::response::Result as Either;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::json;
use utoipa::ToSchema;

use super::auth::Caller;
use super::extract::{Body, SMALL_BODY_BYTES, definition, path_parameter};
use super::{NodeState, Problem, problem};
use crate::call::adaptation::{Conclusion, MAX_WAITING, Obstacle, Request, Status, UpdateResult};
use crate::config::{Fault, GroupId, MemberId};
use crate::wire::sdp::{VideoParameters, without_keys};

const MAX_SDP_BYTES: usize = 16 << 10;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct UpdateRequest {
    /// The reader adds the path's identifier to every body.
    #[serde(rename = "id")]
    #[schema(ignore, value_type = String)]
    _id: IgnoredAny,
    /// The transmitter, or a member that receives it.
    from: MemberId,
    /// Gives a codec, resolution, frame rate or bit rate. At most 16 KiB.
    sdp: String,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct UpdateResponse {
    #[serde(rename = "id")]
    #[schema(ignore, value_type = String)]
    _id: IgnoredAny,
    result: UpdateResult,
}

pub(super) struct UpdateNumber(u64);

impl std::str::FromStr for UpdateNumber {
    type Err = Fault;

    fn from_str(text: &str) -> Result<Self, Fault> {
        let fix = "write the `update` of the event";
        (text.parse().map(Self)).map_err(|_| Fault::new("update", "is not a number", fix))
    }
}

impl<S: Sync> FromRequestParts<S> for UpdateNumber {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        Ok(path_parameter(parts, "update")?)
    }
}

fn explain(obstacle: Obstacle) -> (StatusCode, Problem) {
    let too_many = format!("{MAX_WAITING} requests wait already");
    let (field, cause, fix) = match obstacle {
        Obstacle::NotAuthorised => (
            "may_update_parameters",
            "the member may not ask for updates",
            "act as another member, or change this one's definition",
        ),
        Obstacle::NotAParty => (
            "member",
            "the member neither transmits nor receives the video",
            "act as the transmitter or one of its receivers",
        ),
        Obstacle::NoTransmitter => ("group", "nobody transmits", "ask during a transmission"),
        Obstacle::SeveralTransmitters => (
            "group",
            "several members transmit, and adaptation is defined for one",
            "ask when only one does",
        ),
        Obstacle::TooManyRequests => ("group", &*too_many, "ask again after the next update"),
        Obstacle::Superseded => (
            "from",
            "a newer request of the member has replaced this one",
            "see the reply to that",
        ),
        Obstacle::TransmissionEnded => (
            "group",
            "the transmission ended first",
            "ask again during the next",
        ),
        Obstacle::TransmitterRefused => ("sdp", "the transmitter refused", "ask for other values"),
        Obstacle::ReceiversRefused => ("sdp", "too many receivers refused", "ask for other values"),
        Obstacle::TransmitterSilent => (
            "update_timeout_ms",
            "the transmitter did not respond in time",
            "check that its client follows the events, or allow more time",
        ),
        Obstacle::NotPending => (
            "update",
            "this update has ended, or never was",
            "respond within the group's `update_timeout_ms`",
        ),
        Obstacle::AlreadyAnswered => (
            "result",
            "the member has responded otherwise, or asked for these values",
            "ask for a new update",
        ),
    };
    let status = match obstacle {
        Obstacle::NotAuthorised | Obstacle::NotAParty => StatusCode::FORBIDDEN,
        Obstacle::NotPending => StatusCode::NOT_FOUND,
        Obstacle::TooManyRequests => StatusCode::TOO_MANY_REQUESTS,
        _ => StatusCode::CONFLICT,
    };
    let problem = Problem::new(status, Fault::new(field, cause, fix));
    let name = json!(obstacle);
    (
        status,
        problem.with_cause(name.as_str().unwrap_or_default()),
    )
}

/// A problem with the result, and with the rest of the conclusion if there was an update.
fn failure(obstacle: Obstacle, conclusion: Option<Conclusion>) -> Response {
    let (status, problem) = explain(obstacle);
    let mut body = conclusion.map_or(json!({"result": UpdateResult::Failure}), |it| json!(it));
    for (key, value) in json!(problem).as_object().into_iter().flatten() {
        body[key] = value.clone();
    }
    problem::respond(status, body)
}

fn read(from: MemberId, sdp: &str, sends: bool) -> Result<Request, Fault> {
    if sdp.len() > MAX_SDP_BYTES {
        let cause = format!("is longer than {MAX_SDP_BYTES} bytes");
        return Err(Fault::new("sdp", cause, "send only its video section"));
    }
    let parameters = VideoParameters::from_sdp(sdp, sends).map_err(|error| {
        let fix = "write lines such as a=rtpmap:96 H264/90000, a=framesize:96 640-360, \
                   a=framerate:15 and b=AS:500";
        Fault::new("sdp", error.to_string(), fix)
    })?;
    Ok(Request {
        from,
        // Every reader of the events will see it.
        sdp: without_keys(sdp),
        parameters,
    })
}

/// Show the video's parameters, and the update under way
#[utoipa::path(get, path = "/v1/groups/{group}/parameter-updates", tag = "adaptation",
    responses((status = OK, description = "Where adaptation stands", body = Status)))]
pub(super) async fn get_parameter_updates(
    State(node): NodeState,
    group: GroupId,
) -> Result<Json<Status>, Problem> {
    let registry = node.registry();
    let status = registry.group(&group)?.adaptation_status(Instant::now());
    Ok(Json(status))
}

/// Ask for new video parameters
///
/// The reply waits until the other parties have responded, or for the group's `update_timeout_ms`.
#[utoipa::path(post, path = "/v1/groups/{group}/parameter-updates", tag = "adaptation",
    request_body = UpdateRequest,
    responses(
        (status = OK, description = "The update succeeded. If requests were merged, `parameters` may be another member's", body = Conclusion),
        (status = FORBIDDEN, description = "`cause` is `not_authorised` or `not_a_party`"),
        (status = CONFLICT, description = "There is not exactly one transmitter, or the update failed; see `cause`"),
        (status = TOO_MANY_REQUESTS, description = "Too many requests wait in this group"),
    ))]
pub(super) async fn request_parameter_update(
    State(node): NodeState,
    group: GroupId,
    caller: Caller,
    body: Body<SMALL_BODY_BYTES>,
) -> Either<Json<Conclusion>> {
    let submit = || -> Result<_, Problem> {
        let id = group.as_str();
        let UpdateRequest { from, sdp, .. } = definition(id, body.object(id)?, &[])?;
        caller.acts_as(&from)?;
        let mut registry = node.registry();
        let sends = registry.group(&group)?.call.stream_of(&from).is_some();
        Ok(registry.request_update(&group, read(from, &sdp, sends)?, Instant::now())?)
    };
    let reply = match submit()? {
        Ok(reply) => reply.await.unwrap_or(Err(Obstacle::TransmissionEnded)),
        Err(obstacle) => Err(obstacle),
    };
    let conclusion = reply.map_err(|obstacle| failure(obstacle, None))?;
    match conclusion.cause {
        None => Ok(Json(conclusion)),
        Some(obstacle) => Err(failure(obstacle, Some(conclusion)).into()),
    }
}

/// Accept or refuse a parameter update
#[utoipa::path(put, path = "/v1/groups/{group}/parameter-updates/{update}/responses/{member}", tag = "adaptation",
    request_body = UpdateResponse,
    responses(
        (status = NO_CONTENT, description = "The response counts"),
        (status = FORBIDDEN, description = "The member is no party to the update"),
        (status = NOT_FOUND, description = "No such group or member, or the update is not pending"),
        (status = CONFLICT, description = "The member has responded otherwise"),
    ))]
pub(super) async fn respond_to_parameter_update(
    State(node): NodeState,
    group: GroupId,
    UpdateNumber(update): UpdateNumber,
    member: MemberId,
    body: Body<SMALL_BODY_BYTES>,
) -> Result<StatusCode, Problem> {
    let id = group.as_str();
    let UpdateResponse { result, .. } = definition(id, body.object(id)?, &[])?;
    let now = Instant::now();
    let done = (node.registry()).respond_to_update(&group, update, &member, result, now)?;
    done.map_err(|obstacle| explain(obstacle).1)?;
    Ok(StatusCode::NO_CONTENT)
}
