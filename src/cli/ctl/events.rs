//! `ctl events`: reads the server-sent events, and resumes where a connection broke off.

use std::io::BufRead;
use std::thread;
use std::time::{Duration, Instant};

use serde_json::Value;

use super::definition::Keys;
use super::{Context, Failure, output};
use crate::cli::http::{ApiError, Client, next_event};
use crate::config::{Fault, GroupId, MemberId};

const RETRY: Duration = Duration::from_millis(500);

#[derive(Debug, clap::Args)]
pub(super) struct Command {
    /// Only the events of this group
    #[arg(long)]
    group: Option<GroupId>,
    /// Only the events for this user
    #[arg(long)]
    user: Option<MemberId>,
    /// Start after the event with this `event_id`, as --json shows it
    #[arg(long, value_name = "ID", value_parser = event_id)]
    after: Option<String>,
    #[command(flatten)]
    bounds: Bounds,
}

/// When a command that follows the events ends.
#[derive(Debug, clap::Args)]
pub(super) struct Bounds {
    /// End after so many have come
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    pub count: Option<u64>,
    /// End after so many seconds
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    seconds: Option<u32>,
}

impl Bounds {
    /// The outcome when the time is up and `seen` of `what` have come.
    pub fn time_is_up(&self, seen: u64, what: &str) -> Result<(), Failure> {
        let Some(count) = self.count else {
            return Ok(());
        };
        let cause = format!("{seen} of {count} {what} came in time");
        let fault = Fault::new("count", cause, "allow more --seconds");
        Err(Failure::Unmet(fault))
    }
}

fn event_id(text: &str) -> Result<String, &'static str> {
    let fits_a_header = text.bytes().all(|byte| byte.is_ascii_graphic());
    (fits_a_header.then(|| text.into())).ok_or("it is not the id of an event")
}

impl Command {
    pub fn run(self, Context { api, out }: &Context) -> Result<(), Failure> {
        let mut follower = Follower {
            group: self.group,
            last_id: self.after,
            ..Follower::new(api, self.user, &self.bounds)
        };
        let (mut stream, mut seen) = (follower.connect()?, 0);
        while Some(seen) != self.bounds.count {
            if let Some(mut event) = next_event(&mut stream, &mut follower.last_id) {
                seen += 1;
                out.text(&if out.json {
                    event.insert("event_id".into(), follower.last_id.clone().into());
                    Value::from(event).to_string()
                } else {
                    line(event)
                })?;
            } else if let Some(resumed) = follower.resume()? {
                stream = resumed;
            } else {
                return self.bounds.time_is_up(seen, "events");
            }
        }
        Ok(())
    }
}

pub(super) struct Follower<'a> {
    api: &'a Client,
    group: Option<GroupId>,
    user: Option<MemberId>,
    pub last_id: Option<String>,
    end: Option<Instant>,
}

impl<'a> Follower<'a> {
    pub fn new(api: &'a Client, user: Option<MemberId>, bounds: &Bounds) -> Self {
        let end = |seconds: u32| Instant::now() + Duration::from_secs(seconds.into());
        Self {
            api,
            group: None,
            user,
            last_id: None,
            end: bounds.seconds.map(end),
        }
    }

    pub fn time_left(&self) -> Option<Duration> {
        (self.end).map(|end| end.saturating_duration_since(Instant::now()))
    }

    pub fn connect(&self) -> Result<Box<dyn BufRead>, ApiError> {
        (self.api).events(
            self.group.as_ref(),
            self.user.as_ref(),
            self.last_id.as_deref(),
            self.time_left(),
        )
    }

    /// Tries until the relay is back. `None` if the stream ended because the time was up.
    pub fn resume(&self) -> Result<Option<Box<dyn BufRead>>, ApiError> {
        if let Some(left) = self.time_left().filter(|&left| left <= RETRY) {
            thread::sleep(left);
            return Ok(None);
        }
        output::remark("the connection broke off; resuming");
        loop {
            thread::sleep(RETRY);
            let error = match self.connect() {
                Ok(stream) => return Ok(Some(stream)),
                Err(error) => error,
            };
            let lasting =
                matches!(&error, ApiError::Refused { status, .. } if status.is_client_error());
            if lasting || self.time_left().is_some_and(|left| left <= RETRY) {
                return Err(error);
            }
        }
    }
}

fn line(mut event: Keys) -> String {
    let mut take = |key| output::cell(&event.remove(key).unwrap_or_default());
    let head = format!("{}  {}", take("time"), take("type"));
    let rest = Value::from(event);
    let mut pairs = output::pairs(&rest);
    pairs.sort_by_key(|(key, _)| (key != "group", key != "member"));
    let pairs = (pairs.iter()).map(|(key, value)| format!("  {key}={}", output::cell(value)));
    head + &pairs.collect::<String>()
}
