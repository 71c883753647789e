//! `ctl data receive`: the MCData client's side of automatic reception.
//!
//! An event only says that the list has changed. Working from the list alone treats the backlog,
//! what is new and what came during a broken connection alike.

use std::collections::HashSet;
use std::iter;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::Value;
use ureq::http::StatusCode;

use super::inbox::{Inbox, Outcome, id_of};
use super::save;
use crate::cli::ctl::events::{Bounds, Follower};
use crate::cli::ctl::{Context, Failure, output};
use crate::cli::http::{ApiError, next_event};
use crate::config::MemberId;

#[derive(Debug, clap::Args)]
pub(in crate::cli::ctl) struct Command {
    user: MemberId,
    /// Where mandatory files are saved
    #[arg(long, value_name = "DIRECTORY", default_value = ".")]
    into: PathBuf,
    #[command(flatten)]
    bounds: Bounds,
}

impl Command {
    pub fn run(self, context: &Context) -> Result<(), Failure> {
        save::check_directory(&self.into)?;
        let mut follower = Follower::new(&context.api, Some(self.user.clone()), &self.bounds);
        let mut receiver = Receiver {
            inbox: Inbox {
                context,
                user: self.user,
            },
            directory: &self.into,
            shown: HashSet::new(),
            lapsed: HashSet::new(),
            count: 0,
            wanted: self.bounds.count,
        };
        // Before the list is read, so that nothing falls between the two.
        let mut stream = follower.connect()?;
        loop {
            let connected = match receiver.sweep(&follower) {
                Ok(()) if Some(receiver.count) == receiver.wanted => return Ok(()),
                Ok(()) => iter::from_fn(|| next_event(&mut stream, &mut follower.last_id))
                    .any(|event| event.get("type").is_some_and(concerns_the_list)),
                Err(Failure::Api(
                    error @ (ApiError::Transport { .. }
                    | ApiError::Refused {
                        status: StatusCode::SERVICE_UNAVAILABLE,
                        ..
                    }),
                )) => {
                    output::remark(&error.to_string());
                    false
                }
                Err(failure) => return Err(failure),
            };
            if !connected {
                match follower.resume()? {
                    Some(resumed) => stream = resumed,
                    None => return self.bounds.time_is_up(receiver.count, "items"),
                }
            }
        }
    }
}

fn concerns_the_list(event_type: &Value) -> bool {
    (event_type.as_str()).is_some_and(|name| name.starts_with("data_") || name == "missed")
}

struct Receiver<'a> {
    inbox: Inbox<'a>,
    directory: &'a Path,
    /// The listed items that have been printed.
    shown: HashSet<String>,
    /// The same for those that have expired.
    lapsed: HashSet<String>,
    count: u64,
    wanted: Option<u64>,
}

impl Receiver<'_> {
    fn sweep(&mut self, follower: &Follower) -> Result<(), Failure> {
        let list = self.inbox.list()?;
        let ids = |key| -> HashSet<_> { output::items(&list[key]).iter().map(id_of).collect() };
        for item in output::items(&list["expired"]) {
            if self.lapsed.insert(id_of(item)) {
                self.inbox.report(item, Outcome::Expired)?;
            }
        }
        self.lapsed = ids("expired");
        self.shown = &self.shown & &ids("items");
        let mut items: Vec<_> = output::items(&list["items"]).iter().collect();
        // No message waits for a download.
        items.sort_by_key(|item| item["mandatory"] == true && item["kind"] == "file");
        for item in items {
            if Some(self.count) == self.wanted || follower.time_left() == Some(Duration::ZERO) {
                break;
            }
            match self.receive(item) {
                // It has expired since, or another client of this user has taken it.
                Err(Failure::Api(ApiError::Refused {
                    status: StatusCode::NOT_FOUND | StatusCode::GONE,
                    ..
                })) => {}
                outcome => outcome?,
            }
        }
        Ok(())
    }

    fn receive(&mut self, item: &Value) -> Result<(), Failure> {
        let id = id_of(item);
        let automatic = item["kind"] == "message" || item["mandatory"] == true;
        if !self.shown.contains(&id) {
            match automatic {
                true => self.inbox.deliver(item, self.directory)?,
                false => self.inbox.report(item, Outcome::Offered)?,
            }
            self.shown.insert(id.clone());
            self.count += 1;
        }
        if automatic {
            self.inbox.post(&id, "confirm")?;
        }
        Ok(())
    }
}
