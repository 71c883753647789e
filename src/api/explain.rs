//! `/v1/groups/{group}/members/{member}/explain`.

use std::time::Instant;

use axum::Json;
use axum::extract::State;
use serde::Serialize;
use utoipa::ToSchema;

use super::{NodeState, Problem};
use crate::config::{GroupId, MemberId};
use crate::control::explain::{Code, Finding};

#[derive(Serialize, ToSchema)]
pub(super) struct Explanation {
    /// Whether some video stream gets through the relay to it.
    sending: bool,
    /// At least one, the gravest first.
    findings: Vec<Finding>,
}

/// Say why a member sees nothing
#[utoipa::path(get, path = "/v1/groups/{group}/members/{member}/explain", tag = "members",
    responses((status = OK, description = "What becomes of each stream on its way there", body = Explanation)))]
pub(super) async fn explain_member(
    State(node): NodeState,
    group: GroupId,
    member: MemberId,
) -> Result<Json<Explanation>, Problem> {
    let findings = node.explain(&group, &member, Instant::now())?;
    let sending = findings.iter().any(|finding| finding.code == Code::Sending);
    Ok(Json(Explanation { sending, findings }))
}
