//! What etcd checks before it takes a home's calls.

use crate::call::Tenure;
use crate::cluster::Map;
use crate::cluster::etcd::{self, Client, Compare, Op};
use crate::config::NodeName;

/// A node writes this key to void those of its commits that may still be on their way.
pub(in crate::control::cluster) fn fence_key(node: &NodeName) -> String {
    format!("fences/{node}")
}

pub(super) enum Commit {
    Made,
    /// The tenure is over.
    Deposed,
    /// It was made from what etcd has changed since, and may be tried again.
    Outdated,
}

/// The revision of the node's key. It is forgotten when a commit goes unanswered, since etcd may
/// take that one later, and would put an old call in the place of a newer one.
#[derive(Default)]
pub(super) struct Fence(Option<i64>);

impl Fence {
    /// Makes `puts` if the tenure lasts and `compares` hold. It adds two comparisons.
    pub async fn commit(
        &mut self,
        etcd: &Client,
        node: &NodeName,
        tenure: &Tenure,
        mut compares: Vec<Compare>,
        puts: &[Op],
    ) -> Result<Commit, etcd::Error> {
        let (key, post) = (fence_key(node), Map::post_key(&tenure.post));
        let revision = match self.0.take() {
            Some(revision) => revision,
            None => raise(etcd, &key).await?,
        };
        compares.push(Compare::Modified(key.clone(), revision));
        compares.push(Compare::Modified(post.clone(), tenure.epoch.0));
        if etcd.txn(&compares, puts).await?.is_some() {
            self.0 = Some(revision);
            return Ok(Commit::Made);
        }
        let (revision, epoch) = tokio::try_join!(modified(etcd, &key), modified(etcd, &post))?;
        self.0 = Some(revision);
        Ok(match epoch == tenure.epoch.0 {
            true => Commit::Outdated,
            false => Commit::Deposed,
        })
    }
}

async fn modified(etcd: &Client, key: &str) -> Result<i64, etcd::Error> {
    Ok(etcd.get(key).await?.map_or(0, |entry| entry.modified))
}

async fn raise(etcd: &Client, key: &str) -> Result<i64, etcd::Error> {
    loop {
        // This write can arrive late too, and must then do nothing.
        let unchanged = Compare::Modified(key.into(), modified(etcd, key).await?);
        let put = Op::Put(key.into(), Vec::new());
        if let Some(revision) = etcd.txn(&[unchanged], &[put]).await? {
            return Ok(revision);
        }
    }
}
