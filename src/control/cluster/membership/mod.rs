//! The lease, and the posts held under it.

mod attend;
mod directory;
mod lease;
mod moves;
mod plan;
#[cfg(test)]
mod tests;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio::time::sleep;

use self::directory::{Directory, Presence, Process};
use self::lease::{Applicant, Keeper, Standing};
use self::plan::Seat;
use crate::cluster::etcd::{self, Client, Renewed};
use crate::cluster::{Agreed, Map, Site};
use crate::config::{ClusterSettings, NodeName};

const POLL: Duration = Duration::from_millis(100);

pub(crate) struct Membership {
    applicant: Applicant,
    site: Site,
    standing: Arc<watch::Sender<Standing>>,
    keeper: Option<Keeper>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum EntryError {
    #[error(transparent)]
    Etcd(#[from] etcd::Error),
    #[error(
        "another node is running as \"{0}\", at {1}; stop it, or change `node` under [cluster]"
    )]
    NameTaken(NodeName, SocketAddr),
}

impl Membership {
    pub(super) fn new(
        settings: &ClusterSettings,
        etcd: Client,
        secret: Agreed,
        site: Site,
    ) -> Self {
        Self {
            applicant: Applicant {
                etcd,
                name: settings.node.clone(),
                process: Process::this(),
                secret,
                period: settings.lease,
            },
            site,
            standing: Arc::new(watch::Sender::new(Standing::new(Instant::now()))),
            keeper: None,
        }
    }

    /// Until when this node's posts cannot have gone to another.
    pub fn lease_until(&self) -> Option<Instant> {
        self.standing.borrow().until
    }

    pub fn is_etcd_reachable(&self) -> bool {
        let heard = self.standing.borrow().heard;
        heard.is_some_and(|heard| heard.elapsed() < self.applicant.period)
    }

    /// Takes a lease, the node's name, and its post unless another has that. Returns the map that
    /// follows `before`.
    pub(super) async fn enter(&self, before: &Map) -> Result<Map, EntryError> {
        let Applicant { etcd, period, .. } = &self.applicant;
        // By then the lease of a node that has died is over, even one lengthened by an election.
        let deadline = Instant::now() + *period * 2 + Duration::from_secs(1);
        let mut renewed = self.applicant.acquire().await?;
        loop {
            let directory = Directory::read(etcd).await?;
            let seat = self.seat(&directory, renewed);
            if let Some(rival) = seat.rival() {
                if Instant::now() >= deadline {
                    let link = rival.site.addresses.link;
                    return Err(EntryError::NameTaken(seat.name.clone(), link));
                }
                sleep(POLL).await;
                renewed = etcd.keep_alive(renewed.lease).await?;
            } else if let Some(step) = seat.own_step() {
                let (compares, ops) = seat.transaction(&step);
                etcd.txn(&compares, &ops).await?;
            } else {
                let (map, now) = (directory.map(before), Instant::now());
                self.standing.send_modify(|standing| {
                    standing.renew(renewed, now);
                    // The others may be starting too.
                    if map.posts.values().any(|post| post.is_vacant) {
                        standing.calm(now + renewed.ttl * 3 / 2);
                    }
                });
                self.note_entry(&directory);
                return Ok(map);
            }
        }
    }

    /// Renews the lease, or tries to get one, from now on.
    pub(super) fn keep(&mut self) -> io::Result<()> {
        if self.standing.borrow().heard.is_none() {
            // So that the first contact counts as the end of an outage.
            let long_ago = Instant::now().checked_sub(self.applicant.period);
            self.standing.send_modify(|it| it.heard = long_ago);
        }
        let standing = self.standing.clone();
        self.keeper = Some(Keeper::start(self.applicant.clone(), standing)?);
        Ok(())
    }

    fn seat<'a>(&'a self, directory: &'a Directory, renewed: Renewed) -> Seat<'a> {
        Seat {
            name: &self.applicant.name,
            presence: Presence {
                site: self.site.clone(),
                process: self.applicant.process.clone(),
                term: renewed.term,
                ttl_s: renewed.ttl.as_secs(),
            },
            lease: renewed.lease,
            directory,
        }
    }

    /// Call it only once the map is as new as `directory`.
    fn note_entry(&self, directory: &Directory) {
        let entry = directory.nodes.get(&self.applicant.name);
        let entry = entry.filter(|it| it.value.process == self.applicant.process);
        let entered = entry.map(|it| (it.lease, it.value.term));
        self.quietly(|standing| standing.enter(entered));
    }

    /// For the control thread, which is the only one to wait for changes.
    fn quietly(&self, change: impl FnOnce(&mut Standing)) {
        self.standing.send_if_modified(|standing| {
            change(standing);
            false
        });
    }

    fn want_lease_for(&self, time: Duration) {
        self.quietly(|standing| standing.wanted_until = Instant::now() + time);
    }
}
