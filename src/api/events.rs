//! `/v1/events`, as server-sent events.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::Extension;
use axum::body::Body;
use axum::extract::{RawQuery, State};
use axum::http::{HeaderMap, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use tokio::time::timeout;

use super::auth::Caller;
use super::extract::parameters;
use super::server::Endless;
use super::{NodeState, Problem};
use crate::config::{Fault, MemberId};
use crate::control::Node;
use crate::control::events::{
    Entry, EventId, Filter, MAX_READERS, MAX_READERS_OF_A_USER, MAX_USER_READERS, Reader,
};

/// Keeps proxies from giving up. It is also how a reader that has gone is noticed.
const KEEP_ALIVE: Duration = Duration::from_secs(5);

/// Follow every change of state
///
/// Each event's data is a JSON object with `type`, `time` and, where they apply, `group` and
/// `member`. After a `missed` event, read the state afresh.
#[utoipa::path(get, path = "/v1/events", tag = "relay",
    params(
        ("group" = Option<String>, Query, description = "Only the events of this group, which need not exist yet"),
        ("user" = Option<String>, Query, description = "Only this user's events, which is all that a user's token gives"),
        ("Last-Event-ID" = Option<String>, Header, description = "Resume after this event"),
    ),
    responses(
        (status = OK, description = "Server-sent events, without end", body = String, content_type = "text/event-stream"),
        (status = SERVICE_UNAVAILABLE, description = "There are too many readers"),
    ))]
pub(super) async fn get_events(
    State(node): NodeState,
    caller: Caller,
    method: Method,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let mut filter = filter(&query.unwrap_or_default())?;
    if let Caller::User(own) = &caller {
        caller.acts_as(filter.user.get_or_insert_with(|| own.clone()))?;
    }
    let user = filter.user.clone();
    let Some(reader) = node.events().reader(last_event_id(&headers)?, filter) else {
        let cause = match user {
            None => format!("the events have {MAX_READERS} readers already"),
            Some(_) => format!(
                "this user's events have {MAX_READERS_OF_A_USER} readers already, \
                 or all users' have {MAX_USER_READERS}"
            ),
        };
        let fault = Fault::new("path", cause, "close one, and try again in 10 seconds");
        return Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, fault));
    };
    let opening = stream::iter([keep_alive(&reader)]);
    let rest = stream::unfold((reader, node, user), |(mut reader, node, user)| async {
        let text = match timeout(KEEP_ALIVE, next(&mut reader, &node, user.as_ref())).await {
            Ok(entries) => entries.iter().map(|entry| frame(entry)).collect(),
            Err(_) => keep_alive(&reader),
        };
        Some((text, (reader, node, user)))
    });
    let headers = [
        (header::CONTENT_TYPE, "text/event-stream"),
        (header::CACHE_CONTROL, "no-store"),
        // Or nginx, as the TLS proxy, holds events back.
        (header::HeaderName::from_static("x-accel-buffering"), "no"),
    ];
    let body = Body::from_stream(opening.chain(rest).map(Ok::<_, Infallible>));
    let endless = (method != Method::HEAD).then_some(Extension(Endless));
    Ok((headers, endless, body).into_response())
}

/// The next events, without those for the members of groups that `user` is not in.
async fn next(reader: &mut Reader, node: &Node, user: Option<&MemberId>) -> Vec<Arc<Entry>> {
    loop {
        let mut entries = reader.next().await;
        entries.retain(|entry| {
            let membership = entry.for_members_of().zip(user);
            membership.is_none_or(|(group, user)| node.registry().is_member(group, user))
        });
        if !entries.is_empty() {
            return entries;
        }
    }
}

fn frame(Entry { id, name, json, .. }: &Entry) -> String {
    format!("id: {id}\nevent: {name}\ndata: {json}\n\n")
}

/// An `id` without data is no event, but lets a reader that has seen none resume.
fn keep_alive(reader: &Reader) -> String {
    format!(": keep-alive\nid: {}\n\n", reader.place())
}

fn filter(query: &str) -> Result<Filter, Fault> {
    let mut filter = Filter::default();
    for (key, value) in parameters(query)? {
        let named = |fault| Fault {
            field: key.clone(),
            ..fault
        };
        match key.as_str() {
            "group" => filter.group = Some(value.parse().map_err(named)?),
            "user" => filter.user = Some(value.parse().map_err(named)?),
            _ => {
                return Err(Fault::new(
                    &key,
                    "unknown parameter",
                    "use `group` or `user`",
                ));
            }
        }
    }
    Ok(filter)
}

fn last_event_id(headers: &HeaderMap) -> Result<Option<EventId>, Fault> {
    let Some(value) = headers.get("last-event-id").filter(|id| !id.is_empty()) else {
        return Ok(None);
    };
    let id = value.to_str().ok().and_then(|text| text.parse().ok());
    let fix = "send an event's `id` as it was, or leave the header out";
    id.map(Some)
        .ok_or_else(|| Fault::new("Last-Event-ID", "is not the id of an event", fix))
}
