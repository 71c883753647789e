//! Reads `/v1/events`.

use std::io::{BufRead, Read};
use std::time::Duration;

use serde_json::{Map, Value};
use ureq::http::Method;

use super::{ApiError, Client};
use crate::config::{GroupId, MemberId};

/// Far above any event.
const MAX_LINE_BYTES: u64 = 1 << 20;

impl Client {
    /// Opens the stream for [`next_event`]. It ends after `limit`, if there is one.
    pub(crate) fn events(
        &self,
        group: Option<&GroupId>,
        user: Option<&MemberId>,
        after: Option<&str>,
        limit: Option<Duration>,
    ) -> Result<Box<dyn BufRead>, ApiError> {
        let request = (self.request(Method::GET, &["v1", "events"]))
            .query("group", group)
            .query("user", user)
            .header("last-event-id", after)
            .within(limit);
        Ok(Box::new(request.send()?.stream("text/event-stream")?))
    }
}

/// `None` once the stream ends or breaks. `last_id` moves only past whole events, so that one that
/// was cut short comes again.
pub(crate) fn next_event(
    stream: &mut impl BufRead,
    last_id: &mut Option<String>,
) -> Option<Map<String, Value>> {
    let (mut id, mut event) = (None, None);
    loop {
        let mut line = String::new();
        stream.take(MAX_LINE_BYTES).read_line(&mut line).ok()?;
        let line = line.strip_suffix('\n')?.trim_end();
        if let Some(text) = line.strip_prefix("id:") {
            id = Some(text.trim().to_owned());
        } else if let Some(data) = line.strip_prefix("data:") {
            event = serde_json::from_str(data).ok();
        } else if line.is_empty() {
            *last_id = id.take().or(last_id.take());
            if event.is_some() {
                return event;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_place_moves_past_keep_alives_but_not_past_half_an_event() {
        let text = "id: 1\ndata: {\"n\":1}\n\n: keep-alive\nid: 2\n\nid: 3\ndata: {\"n\":3}\n";
        let (mut stream, mut last_id) = (text.as_bytes(), None);
        assert_eq!(next_event(&mut stream, &mut last_id).unwrap()["n"], 1);
        assert_eq!(last_id.as_deref(), Some("1"));
        assert_eq!(next_event(&mut stream, &mut last_id), None);
        assert_eq!(last_id.as_deref(), Some("2"));
    }
}
