//! MCData: `/v1/data` for senders, and `/v1/users/{user}/deferred` for recipients.

mod deferred;
pub(super) mod download;
mod elsewhere;
mod send;

use std::sync::Arc;

use axum::http::StatusCode;
use axum::middleware::from_fn_with_state;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::Problem;
use crate::config::Fault;
use crate::control::{DataRefusal, Node};
use crate::data::{Indication, Unanswerable};

pub(super) fn routes(node: &Arc<Node>) -> OpenApiRouter<Arc<Node>> {
    let items = OpenApiRouter::new()
        .routes(routes!(deferred::download_item, deferred::refuse_item))
        .routes(routes!(deferred::confirm_item))
        .routes(routes!(deferred::defer_item))
        .route_layer(from_fn_with_state(node.clone(), elsewhere::to_holder));
    OpenApiRouter::new()
        .routes(routes!(send::send_message))
        .routes(routes!(send::send_file))
        .routes(routes!(deferred::list_deferred))
        .merge(items)
}

impl From<DataRefusal> for Problem {
    fn from(refusal: DataRefusal) -> Self {
        let (status, fault) = match refusal {
            DataRefusal::Rejected(rejection) => match rejection.indication {
                Indication::SizeExceeded => (StatusCode::PAYLOAD_TOO_LARGE, rejection.fault),
                Indication::TimeExceeded => (StatusCode::REQUEST_TIMEOUT, rejection.fault),
                _ => (StatusCode::FORBIDDEN, rejection.fault),
            },
            DataRefusal::Unanswerable(why) => unanswerable(&why),
            DataRefusal::NoUser(fault) => (StatusCode::NOT_FOUND, fault),
            DataRefusal::Full(fault) => (StatusCode::INSUFFICIENT_STORAGE, fault),
            DataRefusal::Unavailable(fault) => (StatusCode::SERVICE_UNAVAILABLE, fault),
            DataRefusal::Broken(fault) => (StatusCode::BAD_REQUEST, fault),
            DataRefusal::Reused(fault) => (StatusCode::CONFLICT, fault),
            DataRefusal::Other(refusal) => return refusal.into(),
        };
        Self::new(status, fault)
    }
}

fn unanswerable(why: &Unanswerable) -> (StatusCode, Fault) {
    let (status, cause, fix) = match why {
        Unanswerable::NotListed => (
            StatusCode::NOT_FOUND,
            "is not on this user's deferred list",
            "read the list again: the item may have been confirmed or refused",
        ),
        Unanswerable::Expired => (
            StatusCode::NOT_FOUND,
            "has expired and is not available to download any more",
            "ask the sender to send it again",
        ),
        Unanswerable::Mandatory => (
            StatusCode::CONFLICT,
            "is a file with mandatory download, which cannot be deferred or refused",
            "download it, then confirm it",
        ),
    };
    (status, Fault::new("id", cause, fix))
}
