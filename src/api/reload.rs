//! `/v1/reload`, and the metrics of reloads and of the log.

use std::fmt;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::DescriptorEncoder;
use prometheus_client::metrics::MetricType::{Counter, Gauge};
use serde::Serialize;
use utoipa::ToSchema;

use super::metrics::count;
use super::{NodeState, Problem, problem};
use crate::config::Fault;
use crate::control::{Node, Reload};
use crate::log;

/// A problem that also has the outcome's keys.
#[derive(Serialize, ToSchema)]
struct RefusedReload {
    #[serde(flatten)]
    problem: Problem,
    #[serde(flatten)]
    reload: Reload,
}

/// Apply the config file as it is now
///
/// Does what SIGHUP does, and answers once the changes are in force.
#[utoipa::path(post, path = "/v1/reload", tag = "relay",
    responses(
        (status = OK, description = "Applied", body = Reload),
        (status = CONFLICT, description = "The file is refused, and nothing has changed",
            body = RefusedReload, content_type = "application/problem+json"),
        (status = SERVICE_UNAVAILABLE, description = "An upgrade is under way"),
    ))]
pub(super) async fn reload_config(State(node): NodeState) -> Response {
    if node.reloads().is_upgrading() {
        let cause = "an upgrade is under way, and the new process may have read the file already";
        let fault = Fault::new("", cause, "reload when the upgrade has ended");
        return Problem::new(StatusCode::SERVICE_UNAVAILABLE, fault).into_response();
    }
    let reload = node.reload().await;
    if reload.ok {
        return Json(reload).into_response();
    }
    let faults = reload.faults.iter().map(|fault| fault.placed()).collect();
    let problem = Problem::of_all(StatusCode::CONFLICT, faults);
    problem::respond(problem.status(), RefusedReload { problem, reload })
}

#[derive(Debug)]
pub(super) struct Reading {
    results: [(&'static str, u64); 2],
    is_last_applied: bool,
    log: log::Losses,
}

impl Reading {
    pub fn of(node: &Node) -> Self {
        let history = node.reloads().history();
        Self {
            results: [("success", history.applied), ("failure", history.refused)],
            is_last_applied: history.last.as_ref().is_none_or(|last| last.ok),
            log: log::losses(),
        }
    }
}

impl Collector for Reading {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let help = "Reloads of the config file, by result.";
        let mut family = encoder.encode_descriptor("config_reloads", help, None, Counter)?;
        for (result, total) in self.results {
            count(family.encode_family(&[("result", result)])?, total)?;
        }
        let help = "0 if the last reload was refused.";
        encoder
            .encode_descriptor("config_last_reload_successful", help, None, Gauge)?
            .encode_gauge(&u32::from(self.is_last_applied))?;
        for (name, help, total) in [
            (
                "log_lines_suppressed",
                "Log lines that the rate limit held back.",
                self.log.suppressed,
            ),
            (
                "log_lines_dropped",
                "Log lines that standard error did not take.",
                self.log.dropped,
            ),
        ] {
            count(encoder.encode_descriptor(name, help, None, Counter)?, total)?;
        }
        Ok(())
    }
}
