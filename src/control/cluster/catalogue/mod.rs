//! The definitions that the nodes share in etcd.

use std::sync::Arc;

use super::Cluster;
use crate::control::Node;

#[derive(Default)]
pub(crate) struct Catalogue {}

impl Catalogue {
    /// The revision of the last change of a definition that is in force here.
    pub fn applied(&self) -> i64 {
        0
    }

    pub async fn wait_applied(&self, _revision: i64) {}
}

impl Node {
    pub(super) async fn attend_catalogue(self: &Arc<Self>, _cluster: &Cluster) {
        std::future::pending().await
    }
}
