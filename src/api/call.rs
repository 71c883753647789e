//! `/v1/groups/{group}/call`: the call's type.

use std::collections::BTreeMap;
use std::time::Instant;

use axum::Json;
use axum::extract::{RawQuery, State};
use axum::http::StatusCode;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::extract::{Body, SMALL_BODY_BYTES, definition, query_definition};
use super::{NodeState, Problem};
use crate::call::{CallType, Denial, Urgency};
use crate::config::{Fault, GroupId, MemberId};
use crate::control::Node;

#[derive(Serialize, ToSchema)]
pub(super) struct CallView {
    /// The gravest of the types that hold.
    #[serde(rename = "type")]
    call_type: CallType,
    /// The initiator of a broadcast, who alone may transmit.
    #[serde(skip_serializing_if = "Option::is_none")]
    broadcaster: Option<MemberId>,
    /// The members in imminent peril or in an emergency.
    #[schema(value_type = BTreeMap<String, Urgency>)]
    declared: BTreeMap<MemberId, Urgency>,
    /// The DSCP that the group's packets now carry.
    dscp: u8,
}

impl CallView {
    fn of(node: &Node, group: &GroupId) -> Result<Json<Self>, Problem> {
        let registry = node.registry();
        let group = registry.group(group)?;
        Ok(Json(Self {
            call_type: group.call.call_type(),
            broadcaster: group.call.broadcaster().cloned(),
            declared: group.call.declared().clone(),
            dscp: group.dscp().get(),
        }))
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Upgrade {
    /// The reader adds the path's identifier to every body.
    #[serde(rename = "id")]
    #[schema(ignore, value_type = String)]
    _id: IgnoredAny,
    #[serde(rename = "type")]
    call_type: CallType,
    /// The initiator.
    by: MemberId,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Cancel {
    #[serde(rename = "id")]
    _id: IgnoredAny,
    #[serde(rename = "type")]
    call_type: Option<CallType>,
    by: Option<MemberId>,
}

pub(super) fn denied(denial: Denial) -> Problem {
    let conflict = |field, cause, fix| (StatusCode::CONFLICT, Fault::new(field, cause, fix));
    let (name, (status, fault)) = match denial {
        Denial::Needs(key) => {
            let cause = format!("the member's `{key}` does not allow this");
            let fault = Fault::new(
                key,
                cause,
                "act as another member, or change this one's definition",
            );
            ("not_authorised", (StatusCode::FORBIDDEN, fault))
        }
        Denial::Broadcasting => (
            "broadcasting",
            conflict(
                "type",
                "another member's broadcast is running",
                "cancel it first",
            ),
        ),
        Denial::NotTransmitting => (
            "not_transmitting",
            conflict(
                "transmitter",
                "no other member of that name transmits",
                "see the group's transmissions",
            ),
        ),
        Denial::SendOnly => (
            "send_only",
            conflict("role", "the member is send_only", "change its `role`"),
        ),
        Denial::StreamLimit => (
            "stream_limit",
            conflict(
                "max_streams",
                "the member receives its most streams",
                "end one of its receptions first",
            ),
        ),
    };
    Problem::new(status, fault).with_cause(name)
}

/// Show the call's type
#[utoipa::path(get, path = "/v1/groups/{group}/call", tag = "transmissions",
    responses((status = OK, description = "The call", body = CallView)))]
pub(super) async fn get_call(
    State(node): NodeState,
    group: GroupId,
) -> Result<Json<CallView>, Problem> {
    CallView::of(&node, &group)
}

/// Start a broadcast, or declare imminent peril or an emergency
#[utoipa::path(put, path = "/v1/groups/{group}/call", tag = "transmissions",
    request_body = Upgrade,
    responses(
        (status = OK, description = "The call", body = CallView),
        (status = FORBIDDEN, description = "The member may not"),
        (status = CONFLICT, description = "Another member's broadcast is running"),
    ))]
pub(super) async fn upgrade_call(
    State(node): NodeState,
    group: GroupId,
    body: Body<SMALL_BODY_BYTES>,
) -> Result<Json<CallView>, Problem> {
    let Upgrade { call_type, by, .. } =
        definition(group.as_str(), body.object(group.as_str())?, &[])?;
    let done =
        node.registry()
            .turn_of(&group, &by, Instant::now(), |turn, by| match call_type {
                CallType::Normal => turn.cancel(Some(by), None),
                _ => turn.upgrade(by, call_type),
            })?;
    done.map_err(denied)?;
    node.saved().await;
    CallView::of(&node, &group)
}

/// Cancel a broadcast, imminent peril or emergency
#[utoipa::path(delete, path = "/v1/groups/{group}/call", tag = "transmissions",
    params(
        ("type" = Option<CallType>, Query, description = "The type to cancel; by default all"),
        ("by" = Option<String>, Query, description = "The member who cancels; by default the operator"),
    ),
    responses(
        (status = NO_CONTENT, description = "Cancelled"),
        (status = FORBIDDEN, description = "The member neither began it nor has `may_cancel_emergency`"),
    ))]
pub(super) async fn cancel_call(
    State(node): NodeState,
    group: GroupId,
    RawQuery(query): RawQuery,
) -> Result<StatusCode, Problem> {
    let Cancel { call_type, by, .. } = query_definition(group.as_str(), query)?;
    let now = Instant::now();
    let done = match by {
        Some(by) => node.registry().turn_of(&group, &by, now, |turn, by| {
            turn.cancel(Some(by), call_type)
        }),
        None => node
            .registry()
            .turn(&group, now, |turn, _| turn.cancel(None, call_type)),
    };
    done?.map_err(denied)?;
    node.saved().await;
    Ok(StatusCode::NO_CONTENT)
}
