//! The lease, and the posts held under it.

use std::sync::Arc;

use super::Cluster;
use crate::control::Node;

#[derive(Default)]
pub(crate) struct Membership {}

impl Membership {
    /// Until when etcd cannot have given this node's posts to another.
    pub fn lease_until(&self) -> Option<std::time::Instant> {
        todo!()
    }

    pub fn is_etcd_reachable(&self) -> bool {
        todo!()
    }
}

impl Node {
    pub(super) async fn attend_membership(self: &Arc<Self>, _cluster: &Cluster) {
        std::future::pending().await
    }
}
