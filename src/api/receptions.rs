//! `/v1/groups/{group}/receptions`: which streams a member gets.

use std::time::Instant;

use axum::Json;
use axum::extract::{FromRequestParts, State};
use axum::http::StatusCode;
use axum::http::request::Parts;
use serde::Serialize;
use utoipa::ToSchema;

use super::call::denied;
use super::extract::path_parameter;
use super::{NodeState, Problem};
use crate::config::{GroupId, MemberId};

pub(super) struct Transmitter(MemberId);

impl<S: Sync> FromRequestParts<S> for Transmitter {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        Ok(Self(path_parameter(parts, "transmitter")?))
    }
}

#[derive(Serialize, ToSchema)]
pub(super) struct ReceptionList {
    /// The transmitters whose streams the member gets.
    receiving: Vec<MemberId>,
    /// Those whose streams it does not.
    available: Vec<MemberId>,
}

/// List the streams that a member gets, and those that it could ask for
#[utoipa::path(get, path = "/v1/groups/{group}/receptions/{member}", tag = "transmissions",
    responses((status = OK, description = "The streams", body = ReceptionList)))]
pub(super) async fn list_receptions(
    State(node): NodeState,
    group: GroupId,
    member: MemberId,
) -> Result<Json<ReceptionList>, Problem> {
    let registry = node.registry();
    let group = registry.group(&group)?;
    let member = group.member(&member)?;
    let others = || {
        group
            .call
            .streams()
            .iter()
            .filter(|stream| stream.member != member.id)
    };
    let [receiving, available] = [true, false].map(|gets| {
        let streams = others().filter(|stream| group.call.receives(member, stream) == gets);
        streams.map(|stream| stream.member.clone()).collect()
    });
    Ok(Json(ReceptionList {
        receiving,
        available,
    }))
}

/// Ask for a stream on a member's behalf
#[utoipa::path(put, path = "/v1/groups/{group}/receptions/{member}/{transmitter}", tag = "transmissions",
    responses(
        (status = NO_CONTENT, description = "The member gets the stream"),
        (status = CONFLICT, description = "`cause` is `not_transmitting`, `send_only` or `stream_limit`"),
    ))]
pub(super) async fn start_reception(
    State(node): NodeState,
    group: GroupId,
    member: MemberId,
    Transmitter(transmitter): Transmitter,
) -> Result<StatusCode, Problem> {
    let done = node
        .registry()
        .turn_of(&group, &member, Instant::now(), |turn, member| {
            turn.start_reception(member, &transmitter)
        })?;
    done.map_err(denied)?;
    node.saved().await;
    Ok(StatusCode::NO_CONTENT)
}

/// Stop a stream to one member, for the rest of that transmission
#[utoipa::path(delete, path = "/v1/groups/{group}/receptions/{member}/{transmitter}", tag = "transmissions",
    responses((status = NO_CONTENT, description = "The member does not get the stream")))]
pub(super) async fn end_reception(
    State(node): NodeState,
    group: GroupId,
    member: MemberId,
    Transmitter(transmitter): Transmitter,
) -> Result<StatusCode, Problem> {
    node.registry()
        .turn_of(&group, &member, Instant::now(), |turn, member| {
            turn.end_reception(member, &transmitter);
        })?;
    node.saved().await;
    Ok(StatusCode::NO_CONTENT)
}
