//! A user's deferred list, and what a recipient does with an item of it.

use std::collections::BTreeSet;
use std::path::Path;

use serde::Deserialize;
use serde_json::{Value, json};
use ureq::http::Method;

use super::save::{self, Offer};
use crate::cli::ctl::output::{self, cell};
use crate::cli::ctl::{Context, Failure, user};
use crate::cli::http::ApiError;
use crate::config::{Fault, MemberId};

/// The words of TS 23.282.
pub(super) const EXPIRED: &str = "Data expired and not available to download anymore";

pub(super) struct Inbox<'a> {
    pub context: &'a Context,
    pub user: MemberId,
}

#[derive(Deserialize)]
struct Page {
    items: Vec<Value>,
    next: Option<String>,
    expired: Vec<Value>,
    #[serde(default)]
    unreachable: BTreeSet<String>,
}

/// What became of an item.
#[derive(Clone, Copy)]
pub(super) enum Outcome<'a> {
    Read,
    Saved(&'a Path),
    Offered,
    Expired,
}

pub(super) fn id_of(item: &Value) -> String {
    cell(&item["id"])
}

impl Inbox<'_> {
    /// Every page, as one.
    pub fn list(&self) -> Result<Value, ApiError> {
        let path = user::path(&self.user, &["deferred"]);
        let (mut items, mut unreachable, mut after) = (Vec::new(), BTreeSet::new(), None);
        loop {
            let request = self.context.api.request(Method::GET, &path);
            let page: Page = request.query("after", after).send()?.json()?;
            items.extend(page.items);
            unreachable.extend(page.unreachable);
            after = page.next;
            if after.is_none() {
                let mut list = json!({"items": items, "expired": page.expired});
                if !unreachable.is_empty() {
                    list["unreachable"] = json!(unreachable);
                }
                return Ok(list);
            }
        }
    }

    pub fn find(&self, id: &str) -> Result<Value, Failure> {
        let list = self.list()?;
        let among = |key| (output::items(&list[key]).iter()).find(|item| id_of(item) == id);
        among("items").cloned().ok_or_else(|| {
            Failure::Unmet(match among("expired") {
                Some(_) => Fault::new(id, EXPIRED, "ask the sender to send it again"),
                None => {
                    let cause = format!("does not wait for {}", self.user);
                    Fault::new(id, cause, "`data list` shows what does")
                }
            })
        })
    }

    pub fn post(&self, id: &str, action: &str) -> Result<(), ApiError> {
        let path = user::path(&self.user, &["deferred", id, action]);
        let request = self.context.api.request(Method::POST, &path);
        request.send()?.text().map(drop)
    }

    pub fn refuse(&self, id: &str) -> Result<(), ApiError> {
        (self.context.api).delete(&user::path(&self.user, &["deferred", id]))
    }

    /// Confirms last, so that whatever goes wrong leaves the item on the list.
    pub fn take(&self, item: &Value, directory: &Path) -> Result<(), Failure> {
        self.deliver(item, directory)?;
        Ok(self.post(&id_of(item), "confirm")?)
    }

    /// Prints a message, or saves a file.
    pub fn deliver(&self, item: &Value, directory: &Path) -> Result<(), Failure> {
        if item["kind"] == "message" {
            return self.report(item, Outcome::Read);
        }
        let offer = Offer::deserialize(item).map_err(|cause| {
            let request = format!("the list of {}", self.user);
            ApiError::Unexpected { request, cause }
        })?;
        let (api, id) = (&self.context.api, id_of(item));
        let fetch = |offset| api.download(self.user.as_str(), &id, offset);
        self.report(item, Outcome::Saved(&save::save(&offer, directory, fetch)?))
    }

    /// Prints one line.
    pub fn report(&self, item: &Value, outcome: Outcome) -> Result<(), Failure> {
        let file = || format!("{} ({} bytes)", cell(&item["name"]), cell(&item["size"]));
        let mut shown = item.clone();
        let (word, rest) = match outcome {
            Outcome::Read => ("read", cell(&item["text"])),
            Outcome::Saved(path) => {
                shown["path"] = path.to_string_lossy().into();
                ("saved", format!("{} as {}", file(), cell(&shown["path"])))
            }
            Outcome::Offered => ("offered", file()),
            Outcome::Expired => ("expired", EXPIRED.into()),
        };
        let out = self.context.out;
        if out.json {
            shown["outcome"] = word.into();
            return out.text(&shown.to_string());
        }
        let origin: String = (["from", "alias", "group"].iter())
            .filter(|&key| !item[key].is_null())
            .map(|key| format!("  {key}={}", cell(&item[key])))
            .collect();
        out.text(&format!("{word}  {}{origin}  {rest}", id_of(item)))
    }
}
