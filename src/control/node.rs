//! The running node: the registry, the workers, and the chores that connect them.

use std::io;
use std::ops::{Deref, DerefMut};
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::io::unix::AsyncFd;
use tokio::sync::watch;
use tokio::time::{MissedTickBehavior, interval, sleep_until};
use tracing::error;

use super::Links;
use super::events::Events;
use super::{Bookmarks, Data, Durable, Port, Registry, Reloads};
use crate::media::Workers;
use crate::store::{OpenError, Store};
use crate::sys::Doorbell;

const TICK: Duration = Duration::from_secs(1);
/// Notices handled before API requests get their turn.
const NOTICES_PER_TURN: usize = 64;

pub(crate) struct Node {
    /// Only the control thread takes this lock, and never across an `await`. It is here because
    /// the HTTP framework wants state that could be shared.
    registry: Mutex<Registry>,
    workers: Workers,
    durable: Durable,
    data: Data,
    port: Port,
    links: Links,
    reloads: Reloads,
    cluster: Option<super::cluster::Cluster>,
    events: Events,
    /// When the registry next has a timer to run.
    deadline: watch::Sender<Option<Instant>>,
    started: Instant,
}

/// Access to the registry. What is done through it goes out when this is dropped.
pub(crate) struct RegistryGuard<'a> {
    node: &'a Node,
    registry: MutexGuard<'a, Registry>,
}

impl Deref for RegistryGuard<'_> {
    type Target = Registry;

    fn deref(&self) -> &Registry {
        &self.registry
    }
}

impl DerefMut for RegistryGuard<'_> {
    fn deref_mut(&mut self) -> &mut Registry {
        &mut self.registry
    }
}

impl Drop for RegistryGuard<'_> {
    fn drop(&mut self) {
        self.node.flush(&mut self.registry);
    }
}

impl Node {
    pub fn new(
        registry: Registry,
        workers: Workers,
        durable: Durable,
        data: Data,
        port: Port,
        links: Links,
        reloads: Reloads,
    ) -> Self {
        Self {
            registry: Mutex::new(registry),
            workers,
            durable,
            data,
            port,
            links,
            reloads,
            cluster: None,
            events: Events::default(),
            deadline: watch::Sender::new(None),
            started: Instant::now(),
        }
    }

    pub fn in_cluster(mut self, cluster: Option<super::cluster::Cluster>) -> Self {
        self.cluster = cluster;
        self
    }

    // A request that panicked must not take the control of every other group with it.
    pub fn registry(&self) -> RegistryGuard<'_> {
        let registry = self.registry.lock().unwrap_or_else(PoisonError::into_inner);
        RegistryGuard {
            node: self,
            registry,
        }
    }

    /// Saves, sends and reports what the registry's operations have left. Saving comes first, so
    /// that nobody is told of an end that a restart could undo.
    fn flush(&self, registry: &mut Registry) {
        self.durable.save_calls(registry);
        if let Some(cluster) = &self.cluster {
            cluster.flush_calls(registry);
        }
        self.port.flush(registry);
        self.links.flush(registry);
        registry.send_feedback(&self.workers, Instant::now());
        for report in registry.take_reports() {
            let (group, member) = (Some(&report.group), report.member.as_ref());
            report.by.record(report.name, group, member, &report.data);
            self.events.publish(report.name, group, member, report.data);
        }
        let deadline = [registry.deadline(), registry.feedback().deadline()];
        let deadline = deadline.into_iter().flatten().min();
        self.deadline
            .send_if_modified(|known| std::mem::replace(known, deadline) != deadline);
    }

    /// Frees the store for another process.
    pub fn close_store(&mut self) {
        self.durable.close();
    }

    pub fn reopen_store(&mut self, path: &Path) -> Result<(), OpenError> {
        let registry = self.registry.lock().unwrap_or_else(PoisonError::into_inner);
        self.durable.reopen(path, &registry)
    }

    /// Continues the continuous streams, without yet sending what the start has to tell members.
    pub fn open_at(&self, bookmarks: Bookmarks) {
        let registry = self.registry.lock().unwrap_or_else(PoisonError::into_inner);
        registry.open_at(bookmarks);
    }

    pub fn cluster(&self) -> Option<&super::cluster::Cluster> {
        self.cluster.as_ref()
    }

    pub fn workers(&self) -> &Workers {
        &self.workers
    }

    pub fn events(&self) -> &Events {
        &self.events
    }

    pub fn durable(&self) -> &Durable {
        &self.durable
    }

    pub fn data(&self) -> &Data {
        &self.data
    }

    pub fn port(&self) -> &Port {
        &self.port
    }

    pub fn links(&self) -> &Links {
        &self.links
    }

    pub fn reloads(&self) -> &Reloads {
        &self.reloads
    }

    pub fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    /// Registers the workers' doorbell with the current runtime.
    pub fn doorbell(&self) -> io::Result<AsyncFd<OwnedFd>> {
        Doorbell::watch(self.workers.doorbell())
    }

    /// Handles the workers' notices and the periodic chores for as long as the runtime lives.
    pub async fn attend(&self, doorbell: AsyncFd<OwnedFd>) {
        let mut ticks = interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut all_running = true;
        let mut deadlines = self.deadline.subscribe();
        loop {
            let deadline = *deadlines.borrow_and_update();
            tokio::select! {
                _ = deadlines.changed() => {}
                () = sleep_until(deadline.unwrap_or(self.started).into()), if deadline.is_some() => {}
                Ok(mut rung) = doorbell.readable() => rung.clear_ready(),
                _ = ticks.tick() => {
                    self.registry().collect();
                    // Asking is what gets a stuck disk into the log.
                    self.durable.store().map(Store::condition);
                    let were_running = std::mem::replace(&mut all_running, self.workers.all_running());
                    if were_running && !all_running {
                        error!("a worker has stopped or hangs, and its streams are lost; restart the relay");
                    }
                }
            }
            while self.handle_notices() >= NOTICES_PER_TURN
                || self.registry().on_timeout(Instant::now())
            {
                tokio::task::yield_now().await;
            }
        }
    }

    fn handle_notices(&self) -> usize {
        let (mut registry, workers, now) = (self.registry(), self.workers(), Instant::now());
        workers.top_up_caches();
        let mut handled = 0;
        while handled < NOTICES_PER_TURN {
            // The start of the stream that it is about may be among the notices that came before it.
            let rtcp = workers.next_rtcp();
            let notices = std::iter::from_fn(|| workers.next_notice()).take(NOTICES_PER_TURN);
            handled += notices.map(|notice| registry.notice(notice, now)).count();
            let Some(rtcp) = rtcp else { break };
            registry.receive_rtcp(&rtcp, now);
            handled += 1;
        }
        handled
    }
}
