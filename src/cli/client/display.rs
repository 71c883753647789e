//! The client's output: a line for each change, as `event key=value ...` or as JSON.

use std::io::{self, Write};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;
use std::time::Duration;

use serde_json::{Value, json};

use super::args::Path;
use super::tally::Tally;
use crate::call::participant::{Reception, State, Stop, Stream};
use crate::wire::mcv::Indicator;

/// Lines that wait for a slow reader. Further ones are lost, and the next says how many.
const BACKLOG: usize = 1024;
const LAST_CHANCE: Duration = Duration::from_secs(2);

/// Writes on a thread of its own, so that a full pipe does not stop the video.
pub(super) struct Display {
    json: bool,
    lines: SyncSender<String>,
    written: Receiver<()>,
    missed: u64,
}

impl Display {
    pub fn open(json: bool) -> io::Result<Self> {
        let (lines, backlog) = mpsc::sync_channel(BACKLOG);
        let (writing, written) = mpsc::channel();
        thread::Builder::new().spawn(move || {
            let _ = (backlog.iter()).try_for_each(|line| writeln!(io::stdout(), "{line}"));
            drop(writing);
        })?;
        Ok(Self {
            json,
            lines,
            written,
            missed: 0,
        })
    }

    pub fn ready(&mut self, Path { own, relay }: Path) {
        self.show("ready", json!({"control": own, "relay_control": relay}));
    }

    pub fn state(&mut self, state: State) {
        match state {
            State::Idle(stop) => self.show("idle", stop.map(why).unwrap_or_default()),
            State::Requesting => self.show("requesting", Value::Null),
            State::Queued(position) => self.show("queued", json!({"position": position})),
            State::Granted(grant) => self.show(
                "granted",
                json!({
                    "video_ssrc": grant.ssrcs.video,
                    "audio_ssrc": grant.ssrcs.audio,
                    "duration_s": grant.duration_s,
                    "type": grant.indicator.map(call_type),
                }),
            ),
            State::Ending(stop) => self.show("ending", why(stop)),
        }
    }

    pub fn stream(&mut self, stream: &Stream) {
        let (state, cause) = match stream.reception {
            Reception::Offered => ("offered", None),
            Reception::Requesting => ("requesting", None),
            Reception::Receiving => ("receiving", None),
            Reception::Refused(cause) => ("refused", cause),
            Reception::Releasing => ("releasing", None),
            Reception::Ended => ("ended", None),
        };
        let details = json!({
            "member": stream.user,
            "state": state,
            "cause_code": cause,
            "video_ssrc": stream.ssrcs.video,
        });
        self.show("stream", details);
    }

    pub fn close(mut self, tally: &Tally) {
        self.show("stopped", json!(tally));
        drop(self.lines);
        let _ = self.written.recv_timeout(LAST_CHANCE);
    }

    pub fn show(&mut self, event: &str, mut details: Value) {
        details["missed"] = json!((self.missed > 0).then_some(self.missed));
        let fields = details.as_object().into_iter().flatten();
        let fields = fields.filter(|(_, value)| !value.is_null());
        let line = if self.json {
            let fields: String =
                (fields.map(|(key, value)| format!(",\"{key}\":{value}"))).collect();
            format!("{{\"event\":\"{event}\"{fields}}}")
        } else {
            let fields: String = fields.map(|(key, value)| pairs(key, value)).collect();
            format!("{event}{fields}")
        };
        self.missed = match self.lines.try_send(line) {
            Ok(()) => 0,
            Err(_) => self.missed + 1,
        };
    }
}

fn pairs(key: &str, value: &Value) -> String {
    let is_plain = |c: char| c.is_ascii_graphic() && c != '"';
    match value {
        Value::Object(inner) => (inner.iter())
            .map(|(name, value)| pairs(&format!("{key}.{name}"), value))
            .collect(),
        Value::String(text) if text.chars().all(is_plain) => format!(" {key}={text}"),
        Value::String(text) => format!(" {key}={text:?}"),
        _ => format!(" {key}={value}"),
    }
}

fn why(stop: Stop) -> Value {
    let (reason, code) = match stop {
        Stop::Ended => ("ended", None),
        Stop::Rejected(code) => ("rejected", Some(code)),
        Stop::Revoked(code) => ("revoked", Some(code)),
        Stop::Cancelled => ("cancelled", None),
        Stop::NoAnswer => ("no_answer", None),
        Stop::Unwanted => ("unwanted", None),
    };
    json!({"reason": reason, "cause": stop.cause(), "cause_code": code})
}

fn call_type(indicator: Indicator) -> &'static str {
    let types = [
        (Indicator::EMERGENCY, "emergency"),
        (Indicator::IMMINENT_PERIL, "imminent_peril"),
        (Indicator::BROADCAST, "broadcast"),
        (Indicator::SYSTEM, "system"),
    ];
    let found = types.into_iter().find(|&(bit, _)| indicator.contains(bit));
    found.map_or("normal", |(_, name)| name)
}
