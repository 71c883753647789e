//! `/v1/status` and `/healthz`.

use std::net::SocketAddr;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::Serialize;
use utoipa::ToSchema;

use super::{NodeState, Problem};
use crate::config::{Fault, GroupId, MemberId};
use crate::control::{Durable, Reload};
use crate::store::WriteError;

/// What runs, and where.
#[derive(Serialize, ToSchema)]
pub(super) struct Status {
    version: &'static str,
    /// The process, which changes with an upgrade.
    pid: u32,
    uptime_seconds: u64,
    /// `io_uring` or `sockets`.
    engine: &'static str,
    /// Why that engine runs.
    engine_reason: String,
    /// Whether segmented sends are in use.
    segmentation: bool,
    /// How many workers were started.
    workers: usize,
    /// The core of each worker.
    cores: Vec<usize>,
    /// What this host lacks, as logged at the start.
    warnings: Vec<String>,
    listen: Listeners,
    groups: usize,
    members: usize,
    transmitters: usize,
    /// Absent with `persist = false`.
    #[serde(skip_serializing_if = "Option::is_none")]
    store: Option<StoreStatus>,
    /// The last reload. Absent before the first.
    #[serde(skip_serializing_if = "Option::is_none")]
    reload: Option<Reload>,
}

/// The most definitions that `set_aside` lists.
const MOST_LISTED: usize = 1000;

#[derive(Serialize, ToSchema)]
struct StoreStatus {
    path: String,
    /// `ok`, or after a write that did not succeed `full`, `failing` or `stuck`.
    state: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
    /// The first 1,000 stored definitions that the configuration has no place for.
    set_aside: Vec<SetAsideView>,
}

#[derive(Serialize, ToSchema)]
struct SetAsideView {
    group: GroupId,
    /// Absent if it is the whole group.
    #[serde(skip_serializing_if = "Option::is_none")]
    member: Option<MemberId>,
    cause: String,
}

impl StoreStatus {
    fn of(durable: &Durable) -> Option<Self> {
        let (store, set_aside) = (durable.store()?, durable.set_aside());
        let trouble = store.condition().trouble;
        let listed = set_aside.iter().take(MOST_LISTED);
        let views = listed.map(|(group, member, cause)| SetAsideView {
            group: group.clone(),
            member: member.cloned(),
            cause: cause.into(),
        });
        Some(Self {
            path: store.path().display().to_string(),
            state: match trouble {
                None => "ok",
                Some(WriteError::Full(_)) => "full",
                Some(WriteError::Stuck) => "stuck",
                Some(WriteError::Failed(_) | WriteError::Stopped) => "failing",
            },
            error: trouble.map(|error| error.to_string()),
            set_aside: views.collect(),
        })
    }
}

/// The addresses as bound. RTCP is on the port above each media address.
#[derive(Serialize, ToSchema)]
struct Listeners {
    #[schema(value_type = Vec<String>)]
    video: Vec<SocketAddr>,
    #[schema(value_type = Vec<String>)]
    audio: Vec<SocketAddr>,
    #[schema(value_type = Vec<String>)]
    control: Vec<SocketAddr>,
    #[schema(value_type = String)]
    api: SocketAddr,
}

/// Show the version, engine and addresses
#[utoipa::path(get, path = "/v1/status", tag = "relay",
    responses((status = OK, description = "The relay's status", body = Status)))]
pub(super) async fn get_status(State(node): NodeState) -> Json<Status> {
    let (registry, workers) = (node.registry(), node.workers());
    let (report, listen, totals) = (workers.engine(), registry.listen(), registry.totals());
    let cores = workers.cores();
    Json(Status {
        version: env!("CARGO_PKG_VERSION"),
        pid: std::process::id(),
        uptime_seconds: node.uptime().as_secs(),
        engine: report.engine.as_str(),
        engine_reason: report.reason.clone(),
        segmentation: report.segmentation,
        workers: cores.len(),
        cores,
        warnings: workers.warnings().to_vec(),
        listen: Listeners {
            video: listen.video.clone(),
            audio: listen.audio.clone(),
            control: listen.control.clone(),
            api: listen.api,
        },
        groups: totals.groups,
        members: totals.members,
        transmitters: totals.transmitters,
        store: StoreStatus::of(node.durable()),
        reload: node.reloads().history().last.clone(),
    })
}

#[derive(Serialize, ToSchema)]
pub(super) struct Health {
    #[schema(example = "ok")]
    status: &'static str,
}

/// Check that every worker runs
#[utoipa::path(get, path = "/healthz", tag = "relay",
    responses(
        (status = OK, description = "Every worker runs", body = Health),
        (status = SERVICE_UNAVAILABLE, description = "A worker has stopped or hangs"),
    ))]
pub(super) async fn get_health(State(node): NodeState) -> Result<Json<Health>, Problem> {
    if node.workers().all_running() {
        return Ok(Json(Health { status: "ok" }));
    }
    let fault = Fault::new(
        "workers",
        "a worker has stopped or hangs",
        "see the log, and restart the relay",
    );
    Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, fault))
}
