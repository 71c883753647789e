//! Keeping the lease. It has a thread of its own, so that neither a large change on the control
//! thread nor a handover costs the node its posts.

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use tokio::sync::{oneshot, watch};
use tokio::time::sleep_until;
use tracing::{error, info, warn};

use super::directory::{Leased, Presence, Process, node_key};
use crate::cluster::etcd::{self, Client, Error, LeaseId, Renewed};
use crate::cluster::{Agreed, SecretError};
use crate::config::NodeName;

/// How long the lease outlasts a control thread that hangs.
pub(super) const STALL: Duration = Duration::from_secs(10);
/// How long it is kept without a control thread, as during a start or a handover.
pub(super) const INTERLUDE: Duration = Duration::from_secs(60);
const RETRY: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug)]
pub(super) struct Standing {
    pub renewed: Option<Renewed>,
    /// The lease and the term in this node's entry, as etcd has reported it back.
    entered: Option<(LeaseId, i64)>,
    pub until: Option<Instant>,
    pub heard: Option<Instant>,
    /// When the term of `renewed` was first seen.
    pub term_since: Instant,
    /// Until then other nodes may be missing for the reason that this one was.
    pub calm_until: Instant,
    pub wanted_until: Instant,
    /// The node is stopping, and takes no further lease or post.
    pub is_leaving: bool,
}

impl Standing {
    pub fn new(now: Instant) -> Self {
        Self {
            renewed: None,
            entered: None,
            until: None,
            heard: None,
            term_since: now,
            calm_until: now,
            wanted_until: now + INTERLUDE,
            is_leaving: false,
        }
    }

    pub fn calm(&mut self, until: Instant) {
        self.calm_until = self.calm_until.max(until);
    }

    pub fn renew(&mut self, renewed: Renewed, now: Instant) {
        let ttl = renewed.ttl;
        let silence = self.heard.map(|heard| now.saturating_duration_since(heard));
        let is_same_lease = self.renewed.is_some_and(|it| it.lease == renewed.lease);
        match silence {
            // That was more than an election.
            Some(silence) if silence > ttl * 2 || !is_same_lease => self.calm(now + ttl * 3 / 2),
            Some(silence) if silence > ttl / 2 => self.calm(now + ttl / 2),
            _ => {}
        }
        // A member that lags reports an old term.
        let known = self.renewed.filter(|_| is_same_lease).map(|it| it.term);
        if known < Some(renewed.term) {
            self.term_since = now;
        }
        let term = renewed.term.max(known.unwrap_or_default());
        (self.renewed, self.heard) = (Some(Renewed { term, ..renewed }), Some(now));
        self.enter(self.entered);
    }

    /// A renewal counts only once this node's entry has its lease and its term. The first ensures
    /// that the map shows what was lost with an earlier lease. The second lets others evict a node
    /// whose entry stays behind.
    pub fn enter(&mut self, entered: Option<(LeaseId, i64)>) {
        self.entered = entered;
        self.until = match (self.renewed, entered) {
            (Some(renewed), Some((lease, term))) if renewed.lease == lease => (term
                >= renewed.term)
                .then_some(renewed.until)
                .or(self.until),
            _ => None,
        };
    }

    pub fn lose(&mut self) {
        (self.renewed, self.until) = (None, None);
    }
}

/// All that it takes to get a lease.
#[derive(Clone)]
pub(super) struct Applicant {
    pub etcd: Client,
    pub name: NodeName,
    pub process: Process,
    pub secret: Agreed,
    pub period: Duration,
}

impl Applicant {
    /// The lease of the process that this one succeeds, or a new one.
    pub async fn acquire(&self) -> Result<Renewed, Error> {
        let entry = self.etcd.get(&node_key(&self.name)).await?;
        let earlier = entry.as_ref().and_then(Leased::<Presence>::read);
        if let Some(earlier) = earlier.filter(|it| self.process.succeeds(&it.value.process)) {
            match self.etcd.keep_alive(earlier.lease).await {
                Err(Error::LeaseGone) => {}
                outcome => return outcome,
            }
        }
        self.etcd.lease_grant().await
    }

    async fn renew(&self, held: Option<Renewed>, has_failed: bool) -> Result<Renewed, SecretError> {
        if let Some(held) = held {
            return Ok(match has_failed {
                false => self.etcd.keep_alive(held.lease).await?,
                true => self.etcd.keep_alive_anywhere(held.lease).await?,
            });
        }
        // The node may have started without etcd, or etcd without its data.
        self.secret.confirm(&self.etcd).await?;
        Ok(self.acquire().await?)
    }

    async fn keep(&self, standing: &watch::Sender<Standing>) {
        let (mut complaint, mut has_failed) = (None, false);
        loop {
            let (began, before) = (Instant::now(), *standing.borrow());
            if before.is_leaving || began >= before.wanted_until {
                sleep_until((began + RETRY).into()).await;
                continue;
            }
            let mut pause = RETRY;
            let outcome = self.renew(before.renewed, has_failed).await;
            has_failed = outcome.is_err();
            match outcome {
                Ok(renewed) => {
                    standing.send_modify(|standing| standing.renew(renewed, Instant::now()));
                    if complaint.take().is_some() {
                        info!("etcd answers again");
                    }
                    pause = self.period / 4;
                }
                Err(SecretError::Etcd(Error::LeaseGone)) => {
                    standing.send_modify(Standing::lose);
                    if !standing.borrow().is_leaving {
                        warn!("this node's lease has ended, and with it its posts; it joins again");
                    }
                }
                Err(cause) => {
                    let is_verdict = !matches!(cause, SecretError::Etcd(Error::Unreachable(_)));
                    let is_over = before.renewed.is_none_or(|it| it.until <= Instant::now());
                    if is_over && complaint.replace(is_verdict) != Some(is_verdict) {
                        match is_verdict {
                            true => error!("this node is out of the cluster: {cause}"),
                            false => warn!("{cause}; running streams go on"),
                        }
                    }
                    if is_verdict && is_over {
                        pause = self.period;
                    }
                }
            }
            sleep_until((began + pause).into()).await;
        }
    }
}

/// Dropping it stops the renewals, and leaves the lease to run out or to a successor.
pub(super) struct Keeper(Option<(oneshot::Sender<()>, JoinHandle<()>)>);

impl Keeper {
    pub fn start(applicant: Applicant, standing: Arc<watch::Sender<Standing>>) -> io::Result<Self> {
        let (running, stopped) = oneshot::channel();
        let keep = async move {
            tokio::select! {
                () = applicant.keep(&standing) => {}
                _ = stopped => {}
            }
        };
        let thread = thread::Builder::new().name("lease".into()).spawn(|| {
            if let Err(cause) = etcd::run(keep) {
                error!("cannot keep a lease: {cause}; restart the relay");
            }
        })?;
        Ok(Self(Some((running, thread))))
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        if let Some((running, thread)) = self.0.take() {
            drop(running);
            // A panic there has been reported already.
            let _ = thread.join();
        }
    }
}
