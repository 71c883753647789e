//! The links to the other nodes.

use std::sync::Arc;

use super::Cluster;
use crate::config::NodeName;
use crate::control::Node;

#[derive(Default)]
pub(crate) struct Mesh {}

#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub(crate) enum Message {
    Call(super::homes::CallMessage),
}

impl Mesh {
    pub fn send(&self, _to: &NodeName, _message: &Message) {}

    pub fn broadcast(&self, _message: &Message) {}

    pub fn is_linked(&self, _peer: &NodeName) -> bool {
        false
    }

    /// Waits until the other nodes have handled all that was sent before, and have applied the
    /// definitions up to `revision`. Returns those that did not confirm it.
    pub async fn barrier(&self, _revision: Option<i64>) -> Vec<NodeName> {
        Vec::new()
    }

    /// Has another node answer a request of the API, as from the same caller.
    pub async fn request(
        &self,
        _to: &NodeName,
        _request: axum::extract::Request,
    ) -> std::io::Result<axum::response::Response> {
        todo!()
    }
}

/// An extension of the requests that another node has passed on. They are not passed on again.
#[derive(Clone, Debug)]
pub(crate) struct PassedOn(pub NodeName);

impl Node {
    pub(super) async fn attend_mesh(self: &Arc<Self>, _cluster: &Cluster, _router: axum::Router) {
        std::future::pending().await
    }
}
