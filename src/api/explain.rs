//! `/v1/groups/{group}/members/{member}/explain`.

use std::time::{Duration, Instant};

use axum::Json;
use axum::body::{Body, to_bytes};
use axum::extract::{Request, State};
use axum::http::request::Parts;
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;
use utoipa::ToSchema;

use super::{NodeState, Problem};
use crate::config::{GroupId, MemberId, NodeName};
use crate::control::Node;
use crate::control::cluster::mesh::PassedOn;
use crate::control::explain::{Code, Finding};

/// How long another node may take to say what it knows.
const PATIENCE: Duration = Duration::from_secs(2);
const MAX_REPLY_BYTES: usize = 4 << 20;

#[derive(Serialize, Deserialize, ToSchema)]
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
    request: Parts,
) -> Result<Json<Explanation>, Problem> {
    let mut findings = node.explain(&group, &member, Instant::now())?;
    if request.extensions.get::<PassedOn>().is_none() {
        let witnesses = node.witnesses(&group, &member);
        let asked = witnesses.server.iter().chain(&witnesses.others);
        let answers = join_all(asked.map(|other| ask(&node, other, &request))).await;
        let (mut answers, mut upstream) = (answers.into_iter(), Vec::new());
        if let Some(server) = &witnesses.server {
            (findings, upstream) = match answers.next().flatten() {
                Some(served) => (served, findings),
                None => (vec![Finding::unanswered(server)], findings),
            };
        }
        upstream.extend(answers.flatten().flatten());
        findings = Finding::merge(findings, upstream);
    }
    let sending = findings.iter().any(|finding| finding.code == Code::Sending);
    Ok(Json(Explanation { sending, findings }))
}

/// What another node knows, if it answers.
async fn ask(node: &Node, other: &NodeName, request: &Parts) -> Option<Vec<Finding>> {
    let answer = async {
        let request = Request::from_parts(request.clone(), Body::empty());
        let reply = node.cluster()?.mesh.request(other, request).await.ok()?;
        let body = to_bytes(reply.into_body(), MAX_REPLY_BYTES).await.ok()?;
        serde_json::from_slice::<Explanation>(&body).ok()
    };
    Some(timeout(PATIENCE, answer).await.ok()??.findings)
}
