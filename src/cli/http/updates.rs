//! The routes of adaptation, which `ctl` and `client` both use.

use serde_json::{Value, json};
use ureq::http::Method;

use super::{ApiError, Client};
use crate::config::{GroupId, MemberId};

/// The parameter updates of one group.
pub(crate) struct Updates<'a>(pub &'a Client, pub &'a GroupId);

impl Updates<'_> {
    fn path(&self) -> [&str; 4] {
        ["v1", "groups", self.1.as_str(), "parameter-updates"]
    }

    pub fn status(&self) -> Result<Value, ApiError> {
        self.0.get(&self.path())
    }

    /// Waits for the result. A failed update is a refusal.
    pub fn request(&self, from: &MemberId, sdp: &str) -> Result<Value, ApiError> {
        let request = self.0.request(Method::POST, &self.path());
        let body = json!({"from": from, "sdp": sdp});
        request.json(&body).send()?.json()
    }

    pub fn respond(&self, update: u64, from: &MemberId, accepts: bool) -> Result<(), ApiError> {
        let update = update.to_string();
        let path = [&self.path()[..], &[&update, "responses", from.as_str()]].concat();
        let body = json!({"result": if accepts { "success" } else { "failure" }});
        let request = self.0.request(Method::PUT, &path);
        request.json(&body).send().map(drop)
    }
}
