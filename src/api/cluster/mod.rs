//! What the API does differently in a cluster.

mod barrier;
pub(super) mod metrics;
pub(super) mod nodes;
pub(super) mod view;

use axum::http::HeaderValue;
use axum::response::Response;

use crate::config::NodeName;

pub(super) use barrier::settle;

/// Names the nodes that a reply does not speak for.
pub(crate) const UNREACHABLE: &str = "mcrelay-unreachable";

pub(super) fn name_unreachable(response: &mut Response, nodes: &[NodeName]) {
    if let Ok(names) = HeaderValue::try_from(listed(nodes))
        && !names.is_empty()
    {
        response.headers_mut().insert(UNREACHABLE, names);
    }
}

pub(super) fn listed<'a>(nodes: impl IntoIterator<Item = &'a NodeName>) -> String {
    Vec::from_iter(nodes.into_iter().map(NodeName::as_str)).join(", ")
}
