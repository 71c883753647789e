//! `/v1/events`, as server-sent events.

use std::convert::Infallible;
use std::time::Duration;

use axum::Extension;
use axum::body::Body;
use axum::extract::{RawQuery, State};
use axum::http::{HeaderMap, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use tokio::time::timeout;

use super::extract::parameters;
use super::server::Endless;
use super::{NodeState, Problem};
use crate::config::Fault;
use crate::control::events::{Entry, EventId, Filter, MAX_READERS, Reader};

/// Keeps proxies from giving up. It is also how a reader that has gone is noticed.
const KEEP_ALIVE: Duration = Duration::from_secs(5);

/// Follow every change of state
///
/// Each event's data is a JSON object with `type`, `time` and, where they apply, `group` and
/// `member`. After a `missed` event, read the state afresh.
#[utoipa::path(get, path = "/v1/events", tag = "relay",
    params(
        ("group" = Option<String>, Query, description = "Only the events of this group, which need not exist yet"),
        ("Last-Event-ID" = Option<String>, Header, description = "Resume after this event"),
    ),
    responses(
        (status = OK, description = "Server-sent events, without end", body = String, content_type = "text/event-stream"),
        (status = SERVICE_UNAVAILABLE, description = "There are too many readers"),
    ))]
pub(super) async fn get_events(
    State(node): NodeState,
    method: Method,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let filter = filter(&query.unwrap_or_default())?;
    let Some(reader) = node.events().reader(last_event_id(&headers)?, filter) else {
        let cause = format!("the events have {MAX_READERS} readers already");
        let fault = Fault::new("path", cause, "close one, and try again in 10 seconds");
        return Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, fault));
    };
    let opening = stream::iter([keep_alive(&reader)]);
    let rest = stream::unfold(reader, |mut reader| async {
        let text = match timeout(KEEP_ALIVE, reader.next()).await {
            Ok(entries) => entries.iter().map(|entry| frame(entry)).collect(),
            Err(_) => keep_alive(&reader),
        };
        Some((text, reader))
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
        if key != "group" {
            return Err(Fault::new(&key, "unknown parameter", "use `group`"));
        }
        let group = value.parse().map_err(|fault| Fault {
            field: key,
            ..fault
        })?;
        filter.group = Some(group);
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
