//! A client of one site's API. It never repeats a request, and tells one that was surely not sent
//! from one whose outcome is unknown.

use std::io::{BufRead, BufReader, ErrorKind};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use ureq::http::{Method, Request, Response};

use crate::rig::Namespace;
use crate::rig::sites::{Network, Site};

/// Each site has a loopback of its own.
pub(super) const API: &str = "127.0.0.1:8470";
/// Longer than any pause, so that a relay that is resumed still answers.
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub(super) struct Client {
    site: Site,
    side: Namespace,
    server: String,
    patience: Duration,
}

pub(super) struct Reply {
    pub status: u16,
    /// The nodes named in `Mcrelay-Unreachable`.
    pub unreachable: Vec<Site>,
    /// `Null` if it is not JSON.
    pub body: Value,
}

/// What `/v1/cluster` shows.
#[derive(Deserialize)]
pub(super) struct Overview {
    pub etcd_reachable: bool,
    pub lease_held: bool,
    pub nodes: Vec<Node>,
    pub posts: Vec<Post>,
}

#[derive(Deserialize)]
pub(super) struct Node {
    pub link: String,
}

#[derive(Deserialize)]
pub(super) struct Post {
    pub name: Site,
    pub holder: Site,
    pub epoch: i64,
    pub vacant: bool,
}

impl Overview {
    /// Whether it has etcd and its links, and every node holds its own post.
    pub fn is_whole(&self) -> bool {
        let linked = self.nodes.iter().filter(|node| node.link != "down");
        let held = (self.posts.iter()).filter(|post| post.name == post.holder && !post.vacant);
        self.etcd_reachable && self.lease_held && [linked.count(), held.count()] == [3, 3]
    }
}

impl Client {
    pub fn new(network: &Network, site: Site) -> Self {
        Self {
            site,
            side: network.at(site).clone(),
            server: API.into(),
            patience: PATIENCE,
        }
    }

    /// For another server on the site's loopback.
    pub fn on_port(self, port: u16) -> Self {
        let server = format!("127.0.0.1:{port}");
        Self { server, ..self }
    }

    pub fn within(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    /// `None` if nothing listens. After an error the request may yet be carried out.
    pub fn send(&self, method: Method, path: &str, body: &Value) -> Result<Option<Reply>> {
        let mut response = match self.open(method, path, body) {
            Err(ureq::Error::Io(error)) if error.kind() == ErrorKind::ConnectionRefused => {
                return Ok(None);
            }
            response => response?,
        };
        let mut unreachable = Vec::new();
        for header in response.headers().get_all("mcrelay-unreachable") {
            for name in header.to_str()?.split(',') {
                unreachable.push(Site::named(name.trim())?);
            }
        }
        Ok(Some(Reply {
            status: response.status().as_u16(),
            unreachable,
            body: serde_json::from_slice(&response.body_mut().read_to_vec()?).unwrap_or_default(),
        }))
    }

    /// Fails unless the request succeeds.
    pub fn demand(&self, method: Method, path: &str, body: &Value) -> Result<Reply> {
        let request = format!("{method} {path} at site {}", self.site);
        let reply = (self.send(method, path, body))
            .and_then(|reply| reply.context("nothing listens"))
            .with_context(|| format!("{request} failed"))?;
        let Reply { status, body, .. } = &reply;
        ensure!(*status < 300, "{request} got {status}: {body}");
        Ok(reply)
    }

    pub fn put(&self, path: &str, body: &Value) -> Result<Reply> {
        self.demand(Method::PUT, path, body)
    }

    pub fn delete(&self, path: &str) -> Result<Reply> {
        self.demand(Method::DELETE, path, &Value::Null)
    }

    pub fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        let body = self.demand(Method::GET, path, &Value::Null)?.body;
        T::deserialize(&body).with_context(|| format!("GET {path} gave {body}"))
    }

    pub fn overview(&self) -> Result<Overview> {
        self.get("/v1/cluster")
    }

    /// The events from now on, until the client's patience ends.
    pub fn events(&self) -> Result<impl Iterator<Item = Value> + use<>> {
        let stream = self.open(Method::GET, "/v1/events", &Value::Null)?;
        let lines = BufReader::new(stream.into_body().into_reader()).lines();
        Ok((lines.map_while(Result::ok))
            .filter_map(|line| serde_json::from_str(line.strip_prefix("data:")?).ok()))
    }

    /// Each request has a connection of its own, so one that is refused has reached nobody.
    fn open(
        &self,
        method: Method,
        path: &str,
        body: &Value,
    ) -> Result<Response<ureq::Body>, ureq::Error> {
        let agent: ureq::Agent = (ureq::Agent::config_builder())
            .proxy(None)
            .http_status_as_error(false)
            .timeout_global(Some(self.patience))
            .build()
            .into();
        let head = (Request::builder().method(method)).uri(format!("http://{}{path}", self.server));
        self.side.within(|| match body {
            Value::Null => agent.run(head.body(())?),
            body => agent.run(head.body(body.to_string())?),
        })
    }
}
