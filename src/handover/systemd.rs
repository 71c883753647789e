//! What the relay tells systemd, and the sockets that systemd keeps for it (`sd_notify(3)`).
//! Without `NOTIFY_SOCKET` nothing is sent.

use std::collections::HashSet;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::Once;
use std::time::Duration;

use sd_notify::NotifyState;
use tokio::time::{Interval, MissedTickBehavior, interval, sleep};
use tracing::warn;

use crate::relay::Prepared;
use crate::sys::inventory::Inventory;
use crate::{Config, Relay, StartError};

/// systemd does not say when it has closed a socket.
const CLOSE_WAIT: Duration = Duration::from_millis(250);
const PINGS_PER_PERIOD: u32 = 4;

fn notify(state: &[NotifyState], descriptors: &[BorrowedFd]) {
    static WARNING: Once = Once::new();
    let sent = match descriptors {
        [] => sd_notify::notify(state),
        _ => sd_notify::notify_with_fds(state, descriptors),
    };
    if let Err(error) = sent {
        WARNING.call_once(|| warn!("cannot notify systemd at NOTIFY_SOCKET: {error}"));
    }
}

/// A line break in it would start another assignment.
fn one_line(status: &str) -> String {
    let shown = status.chars().take(500);
    shown
        .map(|c| if c.is_control() { ' ' } else { c })
        .collect()
}

/// This process runs the service, and has finished starting, reloading or trying an upgrade.
pub(crate) fn ready(status: &str) {
    let (pid, status) = (NotifyState::MainPid(std::process::id()), one_line(status));
    notify(
        &[pid, NotifyState::Ready, NotifyState::Status(&status)],
        &[],
    );
}

/// [`ready`] must follow.
pub(crate) fn reloading(status: &str) {
    let mut state = vec![NotifyState::Reloading, NotifyState::Status(status)];
    state.extend(NotifyState::monotonic_usec_now());
    notify(&state, &[]);
}

/// The old process says it too, or systemd could see its exit first and end the service.
pub(crate) fn handed_over(pid: u32) {
    notify(&[NotifyState::MainPid(pid)], &[]);
}

pub(crate) fn stopping() {
    notify(
        &[NotifyState::Stopping, NotifyState::Status("stopping")],
        &[],
    );
}

pub(super) fn names(sockets: &[(String, OwnedFd)]) -> Vec<String> {
    sockets.iter().map(|(name, _)| name.clone()).collect()
}

fn remove(name: &str) {
    notify(
        &[NotifyState::FdStoreRemove, NotifyState::FdName(name)],
        &[],
    );
}

/// Has systemd keep the relay's sockets, and close those of `earlier` that are no longer among
/// them. It takes a socket that it has already only once.
pub(crate) fn keep_sockets(relay: &Relay, earlier: &[String]) {
    let in_use: HashSet<_> = relay.sockets().iter().map(|(name, _)| name).collect();
    for name in earlier.iter().filter(|it| !in_use.contains(it.as_str())) {
        remove(name);
    }
    for (name, socket) in relay.sockets().iter() {
        // Otherwise systemd would wait on each socket, which makes every send dearer.
        let unwatched = NotifyState::Custom("FDPOLL=0");
        let state = [NotifyState::FdStore, NotifyState::FdName(name), unwatched];
        notify(&state, &[socket]);
    }
}

/// Starts a relay on the `sockets` that systemd has kept, and also returns their names. Its
/// control plane waits for [`Relay::open_control`].
pub(crate) async fn start(
    mut config: Config,
    sockets: Vec<(String, OwnedFd)>,
) -> Result<(Relay, Vec<String>), StartError> {
    let mut kept = names(&sockets);
    let prepared = match Prepared::open(&mut config, Inventory::inherit(sockets)) {
        Err(error) if error.is_address_in_use() && !kept.is_empty() => {
            warn!("closing the sockets that systemd has kept, as one may be in the way: {error}");
            kept.drain(..).for_each(|name| remove(&name));
            sleep(CLOSE_WAIT).await;
            Prepared::open(&mut config, Inventory::default())
        }
        other => other,
    };
    let relay = prepared?.load(config, None)?;
    relay.open_media(Default::default());
    Ok((relay, kept))
}

pub(crate) struct Watchdog(Option<Interval>);

impl Watchdog {
    pub fn of_this_process() -> Self {
        let period = sd_notify::watchdog_enabled().filter(|period| !period.is_zero());
        Self(period.map(|period| {
            let mut ticks = interval(period / PINGS_PER_PERIOD);
            ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
            ticks
        }))
    }

    /// Resolves when it is time for [`feed`](Self::feed), and never if there is no watchdog.
    pub async fn due(&mut self) {
        match &mut self.0 {
            Some(ticks) => drop(ticks.tick().await),
            None => std::future::pending().await,
        }
    }

    /// Pings systemd once the relay has answered that it is well.
    pub fn feed(relay: &Relay) {
        let is_well = relay.check_health();
        tokio::spawn(async {
            if is_well.await {
                notify(&[NotifyState::Watchdog], &[]);
            }
        });
    }
}
