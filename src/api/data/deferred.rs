//! `/v1/users/{user}/deferred`: what waits for a user, and its answers.

use axum::body::Body;
use axum::extract::{FromRequestParts, RawQuery, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use futures_util::StreamExt;

use super::download::{self, Wanted};
use super::elsewhere;
use crate::api::cluster::name_unreachable;
use crate::api::extract::{UserId, parameters, path_parameter};
use crate::api::server::Activity;
use crate::api::{NodeState, Problem};
use crate::config::Fault;
use crate::control::DeferredList;
use crate::data::{Answer, ItemId};

impl<S: Sync> FromRequestParts<S> for ItemId {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        path_parameter(parts, "id").map_err(|fault| Problem::new(StatusCode::NOT_FOUND, fault))
    }
}

/// List the messages and files that wait for a user
#[utoipa::path(get, path = "/v1/users/{user}/deferred", tag = "data",
    params(("after" = Option<String>, Query, description = "The `next` of the page before")),
    responses((status = OK, description = "The deferred list", body = DeferredList)))]
pub(super) async fn list_deferred(
    State(node): NodeState,
    UserId(user): UserId,
    RawQuery(query): RawQuery,
    request: Parts,
) -> Result<Response, Problem> {
    let mut keys = parameters(&query.unwrap_or_default())?;
    let after = keys.remove("after").map(|after| after.parse()).transpose();
    let after = after.map_err(|fault| Fault {
        field: "after".into(),
        ..fault
    })?;
    if let Some(key) = keys.keys().next() {
        let fix = "remove it; the only key here is `after`";
        return Err(Fault::new(&format!("{key:.64}"), "unknown key", fix).into());
    }
    let list = elsewhere::gather(&node, &user, &request, node.deferred_list(&user, after)).await?;
    let mut response = Json(&list).into_response();
    name_unreachable(&mut response, &list.unreachable);
    Ok(response)
}

/// Download a file or a message's text. It stays on the list
#[utoipa::path(get, path = "/v1/users/{user}/deferred/{id}", tag = "data",
    params(
        ("Range" = Option<String>, Header, description = "One range of bytes"),
        ("If-Range" = Option<String>, Header, description = "The `ETag` of an earlier reply"),
    ),
    responses(
        (status = OK, description = "All of it", content_type = "application/octet-stream"),
        (status = PARTIAL_CONTENT, description = "The range", content_type = "application/octet-stream"),
        (status = NOT_FOUND, description = "It is not on the list, or has expired"),
        (status = RANGE_NOT_SATISFIABLE, description = "The range starts past the end"),
        (status = SERVICE_UNAVAILABLE, description = "Too many downloads, or the disk fails"),
    ))]
pub(super) async fn download_item(
    State(node): NodeState,
    UserId(user): UserId,
    id: ItemId,
    Extension(activity): Extension<Activity>,
    request: HeaderMap,
) -> Result<Response, Problem> {
    let item = node.deferred_item(&user, id)?;
    let size = item.content.size();
    let (status, range, content_range) = match download::wanted(&request, &item) {
        Wanted::Whole => (StatusCode::OK, 0..size, None),
        Wanted::Part(range) => {
            let place = format!("bytes {}-{}/{size}", range.start, range.end - 1);
            let place = [(header::CONTENT_RANGE, place)];
            (StatusCode::PARTIAL_CONTENT, range, Some(place))
        }
        Wanted::PastTheEnd => {
            let cause = format!("holds none of the {size} bytes");
            let fault = Fault::new("Range", cause, "ask for a range within them");
            let problem = Problem::new(StatusCode::RANGE_NOT_SATISFIABLE, fault);
            let place = [(header::CONTENT_RANGE, format!("bytes */{size}"))];
            return Ok((place, problem).into_response());
        }
    };
    let (headers, transfer) = (download::headers(&item, &range), activity.transfer());
    let pieces = node.download(&item, range).await?.inspect(move |_| {
        let _lasts_as_long_as_the_body = &transfer;
    });
    Ok((status, content_range, headers, Body::from_stream(pieces)).into_response())
}

/// Confirm that the user has an item, which takes it off the list
#[utoipa::path(post, path = "/v1/users/{user}/deferred/{id}/confirm", tag = "data",
    responses(
        (status = NO_CONTENT, description = "It is off the list"),
        (status = NOT_FOUND, description = "It is not on the list, or has expired"),
    ))]
pub(super) async fn confirm_item(
    State(node): NodeState,
    UserId(user): UserId,
    id: ItemId,
) -> Result<StatusCode, Problem> {
    node.answer_item(user, id, Answer::Confirm).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Put an item off. It stays on the list, marked `deferred`
#[utoipa::path(post, path = "/v1/users/{user}/deferred/{id}/defer", tag = "data",
    responses(
        (status = NO_CONTENT, description = "It is marked"),
        (status = NOT_FOUND, description = "It is not on the list, or has expired"),
        (status = CONFLICT, description = "Its download is mandatory"),
    ))]
pub(super) async fn defer_item(
    State(node): NodeState,
    UserId(user): UserId,
    id: ItemId,
) -> Result<StatusCode, Problem> {
    node.answer_item(user, id, Answer::Defer).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Refuse an item
#[utoipa::path(delete, path = "/v1/users/{user}/deferred/{id}", tag = "data",
    responses(
        (status = NO_CONTENT, description = "It is off the list"),
        (status = NOT_FOUND, description = "It is not on the list, or has expired"),
        (status = CONFLICT, description = "Its download is mandatory"),
    ))]
pub(super) async fn refuse_item(
    State(node): NodeState,
    UserId(user): UserId,
    id: ItemId,
) -> Result<StatusCode, Problem> {
    node.answer_item(user, id, Answer::Refuse).await?;
    Ok(StatusCode::NO_CONTENT)
}
