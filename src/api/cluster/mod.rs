//! What the API does differently in a cluster.

mod barrier;

use axum::http::HeaderValue;
use axum::response::Response;

use crate::config::NodeName;

pub(super) use barrier::settle;

/// Names the nodes that a reply does not speak for.
pub(crate) const UNREACHABLE: &str = "mcrelay-unreachable";

pub(super) fn name_unreachable(response: &mut Response, nodes: &[NodeName]) {
    let names = Vec::from_iter(nodes.iter().map(NodeName::as_str)).join(", ");
    if let Ok(names) = HeaderValue::try_from(names)
        && !names.is_empty()
    {
        response.headers_mut().insert(UNREACHABLE, names);
    }
}
