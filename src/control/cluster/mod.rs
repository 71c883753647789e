//! A node's part in its cluster.

pub(crate) mod catalogue;
mod copy;
pub(crate) mod homes;
pub(crate) mod membership;
pub(crate) mod mesh;
mod start;

use std::sync::Arc;

pub(crate) use self::start::JoinError;
use super::Node;
use crate::cluster::{Secret, etcd};
use crate::config::ClusterSettings;

pub(crate) struct Cluster {
    pub settings: ClusterSettings,
    pub etcd: etcd::Client,
    /// For the links of other nodes. It does not block.
    pub listener: Arc<std::net::TcpListener>,
    pub secret: Secret,
    /// The secret comes from a file, so what it seals cannot be read with etcd alone.
    pub is_secret_private: bool,
    copy: copy::LocalCopy,
    pub membership: membership::Membership,
    pub catalogue: catalogue::Catalogue,
    pub mesh: mesh::Mesh,
    pub homes: homes::Homes,
}

impl Node {
    /// Runs for as long as the runtime lives. Requests that other nodes pass on go to `router`.
    pub async fn attend_cluster(self: &Arc<Self>, router: axum::Router) {
        let Some(cluster) = self.cluster() else {
            return std::future::pending().await;
        };
        tokio::select! {
            () = self.attend_membership(cluster) => {}
            () = self.attend_catalogue(cluster) => {}
            () = self.attend_mesh(cluster, router) => {}
            () = self.attend_homes(cluster) => {}
        }
    }
}
