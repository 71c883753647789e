//! What the clients at each site do, and how a site's view is read.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use fastrand::Rng;
use serde_json::{Value, json};
use ureq::http::Method;

use super::history::{Action, Call, Outcome};
use crate::cluster::cast::Cast;
use crate::cluster::client::Client;
use crate::cluster::crowd::Clock;
use crate::rig::sites::Site;

/// The group whose members come and go.
pub(super) const ROSTER: &str = "/v1/groups/roster";

/// The collections that are written to, each with the key that holds a definition's version.
const COLLECTIONS: [(&str, &str); 3] = [
    ("/v1/groups", "max_kbps"),
    ("/v1/groups/roster/members", "ssrc"),
    ("/v1/users", "max_file_bytes"),
];
const NAME_PREFIX: &str = "defined-";
/// A name is written to about this often, by any site, and then left as it is for good.
const WRITES_PER_NAME: u64 = 3;
const NAMES_IN_USE: u64 = 6;

/// What one client is concerned with.
#[derive(Clone, Copy)]
pub(super) enum Job {
    Group(usize),
    /// The same for its own site's cameras alone, and with a request as its last call. Both sides
    /// of a cut then come to its healing with grants that nobody has revoked.
    OwnCameras(usize),
    Definitions,
}

/// What all clients share.
pub(super) struct Clients<'a> {
    cast: &'a Cast,
    clock: Clock,
    /// By camera, whether it has asked since it was last revoked. It only steers the clients.
    has_asked: Vec<AtomicBool>,
    last_version: AtomicU64,
}

impl<'a> Clients<'a> {
    pub fn new(cast: &'a Cast, clock: Clock) -> Self {
        Self {
            cast,
            clock,
            has_asked: cast.cameras.iter().map(|_| false.into()).collect(),
            last_version: AtomicU64::new(0),
        }
    }

    /// Makes one call after another until `stop` is set, and then one more.
    pub fn work(
        &self,
        client: &Client,
        site: Site,
        job: Job,
        mut random: Rng,
        stop: &AtomicBool,
    ) -> Vec<Call> {
        let mut calls = Vec::new();
        let mut is_last = false;
        while !is_last {
            thread::sleep(Duration::from_millis(random.u64(50..400)));
            is_last = stop.load(Relaxed);
            calls.push(match job {
                Job::Definitions => self.define(client, site, &mut random),
                Job::Group(group) | Job::OwnCameras(group) => {
                    let keeps_to_site = matches!(job, Job::OwnCameras(_));
                    let any_site = !keeps_to_site && random.bool();
                    let cameras: Vec<_> = (self.cast.cameras_of(group))
                        .filter(|&camera| any_site || self.cast.cameras[camera].site == site)
                        .collect();
                    let camera = cameras[random.usize(..cameras.len())];
                    // Now and then it repeats a request or a revocation.
                    let revokes = self.has_asked[camera].load(Relaxed) != (random.u8(..8) == 0);
                    self.arbitrate(client, site, camera, revokes && !(is_last && keeps_to_site))
                }
            });
        }
        calls
    }

    fn arbitrate(&self, client: &Client, site: Site, camera: usize, revokes: bool) -> Call {
        let (action, method, body) = match revokes {
            true => (Action::Revoke(camera), Method::DELETE, Value::Null),
            false => (Action::Request(camera), Method::PUT, json!({})),
        };
        let call = self.call(
            client,
            site,
            action,
            method,
            &self.cast.transmission_path(camera),
            &body,
        );
        if matches!(
            call.outcome,
            Outcome::Acknowledged { .. } | Outcome::Unknown { .. }
        ) {
            self.has_asked[camera].store(!revokes, Relaxed);
        }
        call
    }

    fn define(&self, client: &Client, site: Site, random: &mut Rng) -> Call {
        let version = self.last_version.fetch_add(1, Relaxed) + 1;
        let name = version / WRITES_PER_NAME + random.u64(..NAMES_IN_USE);
        let (collection, key) = COLLECTIONS[name as usize % COLLECTIONS.len()];
        let path = format!("{collection}/{NAME_PREFIX}{name}");
        let version = (random.u8(..3) > 0).then_some(version);
        let (method, mut body) = match version {
            Some(version) => (Method::PUT, json!({key: version})),
            None => (Method::DELETE, Value::Null),
        };
        if version.is_some() && collection.starts_with(ROSTER) {
            body["video"] = format!("{}:{}", site.host(200), 2000 + 2 * name).into();
        }
        let action = Action::Define {
            path: path.clone(),
            version,
        };
        self.call(client, site, action, method, &path, &body)
    }

    fn call(
        &self,
        client: &Client,
        site: Site,
        action: Action,
        method: Method,
        path: &str,
        body: &Value,
    ) -> Call {
        let start = self.clock.now();
        let outcome = match client.send(method, path, body) {
            Ok(None) => Outcome::NotSent,
            Ok(Some(reply)) => match reply.status {
                status @ ..300 => Outcome::Acknowledged {
                    status,
                    unreachable: reply.unreachable,
                },
                _ if reply.body["cause"] == "cut_off" => Outcome::CutOff,
                status @ 400..500 => Outcome::Refused { status },
                status => Outcome::Unknown {
                    why: format!("{status}: {}", reply.body["detail"]),
                },
            },
            Err(error) => Outcome::Unknown {
                why: format!("{error:#}"),
            },
        };
        Call {
            site,
            action,
            start,
            end: self.clock.now(),
            outcome,
        }
    }
}

/// The version of everything that the clients have defined, by its path.
pub(super) fn definitions(client: &Client) -> Result<BTreeMap<String, u64>> {
    let mut versions = BTreeMap::new();
    for (collection, key) in COLLECTIONS {
        let list: Value = client.get(collection)?;
        let field = collection.rsplit('/').next().unwrap_or_default();
        for entry in list[field]
            .as_array()
            .with_context(|| format!("{collection} has no list"))?
        {
            if let Some(id) = entry["id"]
                .as_str()
                .filter(|id| id.starts_with(NAME_PREFIX))
            {
                // No call writes version 0.
                versions.insert(
                    format!("{collection}/{id}"),
                    entry[key].as_u64().unwrap_or(0),
                );
            }
        }
    }
    Ok(versions)
}
