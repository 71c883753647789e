//! `/v1/data/messages` and `/v1/data/files`.

use axum::body::HttpBody;
use axum::extract::{RawQuery, Request, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::{IntoParams, ToSchema};

use crate::api::auth::Caller;
use crate::api::extract::{Body, parameters};
use crate::api::server::Activity;
use crate::api::{NodeState, Problem, problem};
use crate::config::{Alias, Fault, GroupId, MemberId, Reference, from_keys};
use crate::control::{DataRefusal, Sent, Upload};
use crate::data::{Content, Envelope, Indication, Rejection, Target};

/// Holds the longest text that a profile can allow, with every character escaped.
const MESSAGE_BODY_BYTES: usize = 512 << 10;
const MAX_NAME_BYTES: usize = 1024;

/// Short data for a `group`, or `to` one user.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct MessageRequest {
    from: MemberId,
    group: Option<GroupId>,
    to: Option<MemberId>,
    text: String,
    /// An active functional alias of the sender's.
    alias: Option<Alias>,
    /// Default: a new UUID.
    conversation: Option<Reference>,
    /// A sender's transaction is delivered once. Default: a new UUID.
    transaction: Option<Reference>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct FileRequest {
    from: MemberId,
    /// Give this or `to`.
    group: Option<GroupId>,
    to: Option<MemberId>,
    /// What recipients see the file as: up to 1,024 bytes.
    name: String,
    /// Whether recipients have to download it.
    mandatory: Option<bool>,
    /// An active functional alias of the sender's.
    alias: Option<Alias>,
    /// Default: a new UUID.
    conversation: Option<Reference>,
    /// A sender's transaction is delivered once. Default: a new UUID.
    transaction: Option<Reference>,
}

/// Data that is on the disk and on its recipients' lists.
#[derive(Serialize, ToSchema)]
struct DataReceipt {
    id: String,
    conversation: Reference,
    transaction: Reference,
    /// How many users it goes to.
    recipients: usize,
    /// Whether the request had to wait for other uploads.
    queued: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    size: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    sha256: Option<String>,
}

/// A refusal of data. Those of transmission control have an `indication`.
#[derive(Serialize, ToSchema)]
struct DataProblem {
    #[serde(flatten)]
    problem: Problem,
    #[serde(skip_serializing_if = "Option::is_none")]
    indication: Option<Indication>,
    /// The closest code of TS 24.282.
    #[serde(skip_serializing_if = "Option::is_none")]
    warning_code: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    conversation: Option<Reference>,
    #[serde(skip_serializing_if = "Option::is_none")]
    transaction: Option<Reference>,
}

fn target(from: &MemberId, group: Option<GroupId>, to: Option<MemberId>) -> Result<Target, Fault> {
    let fix = "give either `group` or `to`";
    match (group, to) {
        (Some(group), None) => Ok(Target::Group(group)),
        (None, Some(to)) if to != *from => Ok(Target::User(to)),
        (None, Some(_)) => Err(Fault::new("to", "is the sender", "name another user")),
        (None, None) => Err(Fault::new("group", "there is no recipient", fix)),
        (Some(_), Some(_)) => Err(Fault::new("to", "is given together with `group`", fix)),
    }
}

fn accepted(sent: Sent) -> Response {
    let (item, envelope) = (&sent.item, &sent.item.envelope);
    let (size, sha256) = match &item.content {
        Content::File { size, sha256, .. } => (Some(*size), Some(sha256.clone())),
        Content::Message { .. } => (None, None),
    };
    let receipt = DataReceipt {
        id: item.id.to_string(),
        conversation: envelope.conversation.clone(),
        transaction: envelope.transaction.clone(),
        recipients: item.recipients,
        queued: sent.was_queued,
        size,
        sha256,
    };
    let status = if sent.is_repeat {
        StatusCode::OK
    } else {
        StatusCode::CREATED
    };
    (status, Json(receipt)).into_response()
}

fn refused(refusal: DataRefusal, envelope: Option<Envelope>) -> Response {
    let (indication, warning_code) = match &refusal {
        DataRefusal::Rejected(it) => (Some(it.indication), Some(it.warning_code)),
        _ => (None, None),
    };
    let (conversation, transaction) = envelope.map(|it| (it.conversation, it.transaction)).unzip();
    let body = DataProblem {
        problem: refusal.into(),
        indication,
        warning_code,
        conversation,
        transaction,
    };
    problem::respond(body.problem.status(), body)
}

/// Send a short message
#[utoipa::path(post, path = "/v1/data/messages", tag = "data", request_body = MessageRequest,
    responses(
        (status = CREATED, description = "It is stored and on its way", body = DataReceipt),
        (status = OK, description = "The transaction was delivered before", body = DataReceipt),
        (status = BAD_REQUEST, description = "The body is wrong"),
        (status = FORBIDDEN, description = "`no_permission` or `no_affiliated_members`", body = DataProblem,
            content_type = "application/problem+json"),
        (status = NOT_FOUND, description = "No such group or user"),
        (status = PAYLOAD_TOO_LARGE, description = "`size_exceeded`", body = DataProblem,
            content_type = "application/problem+json"),
        (status = SERVICE_UNAVAILABLE, description = "The relay has no store, or its disk fails"),
        (status = INSUFFICIENT_STORAGE, description = "The store or its disk is full"),
    ))]
pub(super) async fn send_message(
    State(node): NodeState,
    caller: Caller,
    body: Result<Body<MESSAGE_BODY_BYTES>, Problem>,
) -> Result<Response, Problem> {
    let body = match body {
        Err(problem) if problem.status() == StatusCode::PAYLOAD_TOO_LARGE => {
            return Ok(refused(
                Rejection::oversized(MESSAGE_BODY_BYTES).into(),
                None,
            ));
        }
        other => other?,
    };
    let mut keys = body.object("")?;
    keys.remove("id");
    let request: MessageRequest = from_keys(keys)?;
    caller.acts_as(&request.from)?;
    let envelope = Envelope {
        target: target(&request.from, request.group, request.to)?,
        from: request.from,
        alias: request.alias,
        conversation: request.conversation.unwrap_or_else(Reference::random),
        transaction: request.transaction.unwrap_or_else(Reference::random),
    };
    let sent = node.send_message(&envelope, request.text).await;
    Ok(sent.map_or_else(|refusal| refused(refusal, Some(envelope)), accepted))
}

/// A parameter without a value counts as left out.
fn file_request(query: &str) -> Result<FileRequest, Problem> {
    let given = (parameters(query)?.into_iter()).filter(|(_, text)| !text.is_empty());
    let keys = given.map(|(key, text)| match (key.as_str(), text.parse()) {
        ("mandatory", Ok(flag)) => (key, Value::Bool(flag)),
        _ => (key, text.into()),
    });
    let request: FileRequest = from_keys(keys.collect())?;
    if request.name.len() > MAX_NAME_BYTES {
        let cause = format!("is longer than {MAX_NAME_BYTES} bytes");
        return Err(Fault::new("name", cause, "give a shorter name").into());
    }
    Ok(request)
}

/// Send a file
#[utoipa::path(post, path = "/v1/data/files", tag = "data", params(FileRequest),
    request_body(description = "The file", content_type = "application/octet-stream"),
    responses(
        (status = CREATED, description = "It is stored and offered", body = DataReceipt),
        (status = OK, description = "The transaction was delivered before", body = DataReceipt),
        (status = FORBIDDEN, description = "`no_permission` or `no_affiliated_members`", body = DataProblem,
            content_type = "application/problem+json"),
        (status = NOT_FOUND, description = "No such group or user"),
        (status = REQUEST_TIMEOUT, description = "`time_exceeded`", body = DataProblem,
            content_type = "application/problem+json"),
        (status = PAYLOAD_TOO_LARGE, description = "`size_exceeded`", body = DataProblem,
            content_type = "application/problem+json"),
        (status = SERVICE_UNAVAILABLE, description = "The queue is full, the relay has no store, or its disk fails"),
        (status = INSUFFICIENT_STORAGE, description = "The store or its disk is full"),
    ))]
pub(super) async fn send_file(
    State(node): NodeState,
    caller: Caller,
    Extension(activity): Extension<Activity>,
    RawQuery(query): RawQuery,
    http: Request,
) -> Result<Response, Problem> {
    let request = file_request(&query.unwrap_or_default())?;
    caller.acts_as(&request.from)?;
    let envelope = Envelope {
        target: target(&request.from, request.group, request.to)?,
        from: request.from,
        alias: request.alias,
        conversation: request.conversation.unwrap_or_else(Reference::random),
        transaction: request.transaction.unwrap_or_else(Reference::random),
    };
    let upload = Upload {
        name: request.name,
        mandatory: request.mandatory.unwrap_or(false),
        announced: http.body().size_hint().exact(),
        awaits_continue: http.headers().contains_key(header::EXPECT),
        body: http.into_body().into_data_stream(),
    };
    let _transfer = activity.transfer();
    let sent = node.send_file(&envelope, upload).await;
    Ok(sent.map_or_else(|refusal| refused(refusal, Some(envelope)), accepted))
}
