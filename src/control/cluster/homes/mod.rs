//! Who arbitrates for each shared group, and how the other nodes follow.

use std::sync::Arc;

use super::Cluster;
use crate::config::NodeName;
use crate::control::Node;

#[derive(Default)]
pub(crate) struct Homes {}

#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub(crate) enum CallMessage {}

impl Node {
    pub(super) async fn attend_homes(self: &Arc<Self>, _cluster: &Cluster) {
        std::future::pending().await
    }

    /// Called after each [`Registry::set_map`](crate::control::Registry::set_map).
    pub(super) fn on_map_changed(&self) {}

    pub(super) fn on_link(&self, _peer: &NodeName, _is_up: bool) {}

    /// A link's next message waits for this.
    pub(super) async fn on_call_message(self: &Arc<Self>, _from: &NodeName, _message: CallMessage) {
    }

    /// Stops deciding for a post's groups, and commits their calls.
    pub(super) async fn yield_post(&self, _post: &NodeName) {}
}
