//! mcrelay's HTTP API, as far as the harness uses it.

use std::io::Read;
use std::net::SocketAddr;

use anyhow::{Context, Result, bail};
use mcrelay::cli::http::{ApiError, Client, Endpoint};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{GroupPlan, Topology};
use crate::rig::Namespace;

/// Works from any thread and either side of a rig. Transmitters are named by their place in
/// [`GroupPlan::transmitters`].
pub struct Api {
    client: Client,
    side: Namespace,
}

#[derive(Deserialize)]
pub(super) struct Status {
    pub version: String,
    pub engine: String,
    pub engine_reason: String,
    pub cores: Vec<usize>,
    pub listen: Listeners,
}

#[derive(Deserialize)]
pub(super) struct Listeners {
    pub video: Vec<SocketAddr>,
    #[serde(default)]
    pub control: Vec<SocketAddr>,
}

impl Api {
    pub(super) fn new(authority: &str, token: Option<String>, side: Namespace) -> Self {
        let client = Client::new(authority, token);
        Self { client, side }
    }

    pub(super) fn at(endpoint: &Endpoint, token: Option<String>, side: Namespace) -> Self {
        let client = Client::at(endpoint, token);
        Self { client, side }
    }

    /// Returns once the grant is in force. A group has one at a time, so revoke the other first.
    pub fn grant(&self, group: &str, transmitter: usize) -> Result<()> {
        let member = transmitter_id(transmitter);
        let path = ["v1", "groups", group, "transmissions", &member];
        let reply: Value = self.call(|client| client.put(&path, &json!({})))?;
        if reply["state"] != "granted" {
            bail!("{member} of group {group} was not granted: {reply}");
        }
        Ok(())
    }

    pub fn revoke(&self, group: &str, transmitter: usize) -> Result<()> {
        let member = transmitter_id(transmitter);
        let path = ["v1", "groups", group, "transmissions", &member];
        Ok(self.call(|client| client.delete(&path))?)
    }

    pub fn set_max_transmitters(&self, group: &str, most: usize) -> Result<()> {
        let body = json!({"max_transmitters": most});
        self.call(|client| client.put::<serde::de::IgnoredAny>(&["v1", "groups", group], &body))?;
        Ok(())
    }

    /// On behalf of the group's first transmitter.
    pub fn declare_emergency(&self, group: &str) -> Result<()> {
        let body = json!({"type": "emergency", "by": transmitter_id(0)});
        let path = ["v1", "groups", group, "call"];
        self.call(|client| client.put::<serde::de::IgnoredAny>(&path, &body))?;
        Ok(())
    }

    /// The text of `/metrics`.
    pub fn metrics(&self) -> Result<String> {
        Ok(self.call(|client| client.get_text(&["metrics"]))?)
    }

    /// One sample of `/metrics`, by its name and labels as printed.
    pub fn metric(&self, series: &str) -> Result<f64> {
        let metrics = self.metrics()?;
        let mut lines = metrics.lines();
        let value = lines.find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
        Ok(value.with_context(|| format!("no {series}"))?.parse()?)
    }

    pub(crate) fn add_receiver(&self, group: &str, video: SocketAddr) -> Result<()> {
        let body = json!({"video": video, "role": "receive_only"});
        let path = ["v1", "groups", group, "members", &video.to_string()];
        self.call(|client| client.put::<serde::de::IgnoredAny>(&path, &body))?;
        Ok(())
    }

    /// Removes the group's first receiver, and adds one named `id` at its address.
    pub(crate) fn replace_first_receiver(&self, group: &GroupPlan, id: &str) -> Result<()> {
        let path = ["v1", "groups", &group.id, "members", &receiver_id(0)];
        self.call(|client| client.delete(&path))?;
        self.define(group, vec![json!({"id": id, "video": group.receivers[0]})])
    }

    pub(crate) fn show(&self, path: &[&str]) -> Result<Value> {
        Ok(self.call(|client| client.get(path))?)
    }

    /// Sends a file from the group's first transmitter, and returns its id.
    pub fn send_file(&self, group: &str, size: u64, content: &mut dyn Read) -> Result<String> {
        let from = transmitter_id(0);
        let query = [("from", &*from), ("group", group), ("name", "bench")];
        let reply = self.call(|client| client.send_file(&query, Some(size), content))?;
        Ok(reply["id"].as_str().context("the file got no id")?.into())
    }

    /// The file, as a group's first receiver gets it.
    pub fn download(&self, id: &str) -> Result<impl Read + use<>> {
        Ok(self
            .call(|client| client.download(&receiver_id(0), id, 0))?
            .content)
    }

    pub(super) fn status(&self) -> Result<Status> {
        Ok(self.call(|client| client.get(&["v1", "status"]))?)
    }

    /// Fails if a group of `topology` exists, since a `PUT` would change someone else's.
    pub(super) fn check_absent(&self, topology: &Topology) -> Result<()> {
        for GroupPlan { id, .. } in &topology.groups {
            match self.call(|client| client.get_text(&["v1", "groups", id])) {
                Err(ApiError::Refused { status, .. }) if status == 404 => {}
                Err(error) => return Err(error.into()),
                Ok(_) => bail!("the relay already has a group {id:?}; remove it if it is unused"),
            }
        }
        Ok(())
    }

    pub(crate) fn create(&self, group: &GroupPlan) -> Result<()> {
        self.define(group, members(group))
    }

    /// Gives each member a `control` address, made from its `video`, and ends the standing grant.
    pub(crate) fn hand_to_wire(
        &self,
        group: &GroupPlan,
        control_of: fn(SocketAddr) -> SocketAddr,
    ) -> Result<()> {
        // First, or the new participant would be told of that grant.
        self.revoke(&group.id, 0)?;
        let mut members = members(group);
        let addresses = group.transmitters.iter().chain(&group.receivers);
        for (member, &video) in members.iter_mut().zip(addresses) {
            member["control"] = json!(control_of(video));
            member["granted"] = json!(false);
        }
        self.define(group, members)
    }

    /// Where the relay speaks TS 24.581.
    pub(crate) fn control_address(&self) -> Result<SocketAddr> {
        let first = self.status()?.listen.control.first().copied();
        first.context("the relay has no control address")
    }

    fn define(&self, group: &GroupPlan, members: Vec<Value>) -> Result<()> {
        let body = json!({"members": members});
        let path = ["v1", "groups", &group.id];
        self.call(|client| client.put::<serde::de::IgnoredAny>(&path, &body))?;
        Ok(())
    }

    pub(crate) fn remove(&self, group: &str) -> Result<(), ApiError> {
        self.call(|client| client.delete(&["v1", "groups", group]))
    }

    fn call<T>(&self, request: impl FnOnce(&Client) -> T) -> T {
        self.side.within(|| request(&self.client))
    }
}

/// The transmitters, then the receivers.
pub(super) fn members(group: &GroupPlan) -> Vec<Value> {
    let transmitters = group.transmitters.iter().enumerate().map(|(index, video)| {
        let id = transmitter_id(index);
        json!({"id": id, "video": video, "role": "send_only", "granted": index == 0})
    });
    let receivers = group.receivers.iter().enumerate().map(
        |(index, video)| json!({"id": receiver_id(index), "video": video, "role": "receive_only"}),
    );
    transmitters.chain(receivers).collect()
}

fn receiver_id(index: usize) -> String {
    format!("receiver-{index}")
}

fn transmitter_id(index: usize) -> String {
    format!("transmitter-{index}")
}
