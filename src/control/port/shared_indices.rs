//! SRTCP indices in a cluster, where a member takes its key from node to node.
//!
//! etcd hands out ranges that no two nodes share, each above all earlier ones. A node cuts its
//! range into blocks through its store, so that it can start again without etcd.

use std::ops::Range;
use std::time::{Duration, SystemTime};

use tokio::time::timeout;

use super::indices::clock_floor;
use super::serve::INDEX_COUNTER;
use crate::cluster::etcd::{self, Client, Compare, Op};
use crate::control::Node;
use crate::control::cluster::Cluster;
use crate::store::WriteError;

const RANGE: u64 = 1 << 16;
const BLOCK: u64 = 1 << 12;
/// In etcd: the first index of the next range.
const KEY: &str = "srtcp-index";
/// In the store: the part of the node's range that it has not used.
const NEXT: &str = "cluster_srtcp_next";
const END: &str = "cluster_srtcp_end";
/// How long members that have come to this node wait to be greeted with a new range.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
pub(super) enum ReserveError {
    #[error(transparent)]
    Store(#[from] WriteError),
    #[error("{0}")]
    Etcd(#[from] etcd::Error),
    #[error("this node's range is used up, and etcd does not answer")]
    UsedUp,
}

async fn take_range(etcd: &Client, at_least: u64) -> Result<Range<u64>, etcd::Error> {
    loop {
        let entry = etcd.get(KEY).await?;
        let next = entry
            .as_ref()
            .and_then(|it| serde_json::from_slice(&it.value).ok());
        // The keys may have served a relay without a store, whose indices follow the clock.
        let start = at_least.max(next.unwrap_or_else(|| clock_floor(SystemTime::now())));
        let unchanged = Compare::Modified(KEY.into(), entry.map_or(0, |it| it.modified));
        let put = Op::Put(KEY.into(), (start + RANGE).to_string().into());
        if etcd.txn(&[unchanged], &[put]).await?.is_some() {
            return Ok(start..start + RANGE);
        }
    }
}

impl Node {
    /// Moves on to indices above all that other nodes have used, or members would take this node's
    /// messages for replays. If etcd is slow, that is done later.
    pub(in crate::control) async fn renew_indices(&self) {
        let renewed = self.port().indices_renewed.notified();
        self.port().gate().protection.indices.is_outdated = true;
        self.port().indices_low.notify_one();
        let _ = timeout(PATIENCE, renewed).await;
    }

    pub(super) async fn reserve_shared(&self, cluster: &Cluster) -> Result<(), ReserveError> {
        let position = async |name| self.reserve(name, 0).await.map(|it| it.start);
        let (next, end) = (position(NEXT).await?, position(END).await?);
        let is_outdated = || self.port().gate().protection.indices.is_outdated;
        let mut range = next..end;
        // Half of the range is kept for a time without etcd.
        if (is_outdated() || end < next + RANGE / 2) && cluster.membership.is_etcd_reachable() {
            let single = position(INDEX_COUNTER).await?;
            match take_range(&cluster.etcd, next.max(end).max(single)).await {
                Ok(new) => {
                    // The node may leave the cluster, and go on with the same keys.
                    self.reserve(INDEX_COUNTER, new.end - single).await?;
                    // In this order, a crash leaves an empty range and not another node's.
                    self.reserve(NEXT, new.start - next).await?;
                    self.reserve(END, new.end - end).await?;
                    range = new;
                }
                Err(error) if range.is_empty() => return Err(error.into()),
                Err(_) => {}
            }
        }
        let is_new = range.end != end;
        if is_new || self.port().gate().protection.indices.is_low() {
            if range.is_empty() {
                return Err(ReserveError::UsedUp);
            }
            let block = self.reserve(NEXT, BLOCK).await?;
            // A failing disk makes the counters jump.
            if block.end > range.end {
                return Err(ReserveError::UsedUp);
            }
            self.port().gate().protection.indices.add_shared(block);
        }
        if is_new {
            self.port().gate().protection.indices.is_outdated = false;
            self.port().indices_renewed.notify_waiters();
        }
        Ok(())
    }
}
