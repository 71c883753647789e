//! The control port: carries TS 24.581 messages between members and their calls.

mod counts;
mod gate;
mod indices;
mod protection;
mod serve;
mod shared_indices;
mod sockets;
#[cfg(test)]
mod tests;

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use tokio::sync::Notify;

use super::Registry;
use super::outbox::Outgoing;
use crate::config::ControlSettings;
use crate::wire::mcv::VideoSsrcField;
pub(crate) use counts::Counts;
use counts::Dropped;
use gate::Gate;
pub(crate) use sockets::Sockets;

pub(crate) struct Port {
    sockets: Sockets,
    /// Like the registry, only for the control thread. Taken after the registry, never before.
    gate: Mutex<Gate>,
    indices_low: Notify,
    indices_renewed: Notify,
}

impl Port {
    pub fn new(sockets: Sockets, settings: &ControlSettings) -> Self {
        let field = VideoSsrcField::try_from(settings.video_ssrc_field).unwrap_or_default();
        Self {
            sockets,
            gate: Mutex::new(Gate::new(field)),
            indices_low: Notify::new(),
            indices_renewed: Notify::new(),
        }
    }

    fn gate(&self) -> MutexGuard<'_, Gate> {
        self.gate.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn counts(&self) -> Counts {
        let mut counts = self.gate().counts;
        counts.add(Dropped::SocketOverflow, self.sockets.overflows());
        counts
    }

    /// Sends what the calls have to say. It never waits.
    pub(super) fn flush(&self, registry: &mut Registry) {
        let (mut gate, now) = (self.gate(), Instant::now());
        for Outgoing { group, to, message } in registry.take_messages() {
            let Some(&address) = to.control.as_deref() else {
                continue;
            };
            // It would take this node's present indices for replays, and is greeted once they are higher.
            let arrived = &registry.around.sharing.arrived;
            if to.control_key.is_some() && arrived.contains(&(group.clone(), to.id.clone())) {
                gate.counts.add(Dropped::NoIndex, 1);
                continue;
            }
            let local = gate.local((&group, &to), address);
            let sent = gate
                .seal((&group, &to), registry.members_at(address), message, now)
                .and_then(|datagram| self.sockets.send(&datagram, address, local));
            match sent {
                Ok(()) => gate.counts.sent += 1,
                Err(reason) => gate.counts.add(reason, 1),
            }
        }
        if gate.protection.indices.wants_block() {
            self.indices_low.notify_one();
        }
        gate.sweep(registry.groups_after(None).flat_map(|group| {
            let members = group.members().iter();
            members.map(|member| (&group.settings.id, member))
        }));
    }
}
