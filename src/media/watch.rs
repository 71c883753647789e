//! Notices when each stream starts, changes its SSRC or source, and falls silent.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::clock::Time;
use super::notice::{Notice, Notifier};
use crate::policy::{GrantId, MAX_GRANTS, Route};
use crate::wire::{MediaKind, Ssrc};

const SILENCE: Duration = Duration::from_secs(1);
const SCAN_INTERVAL: Duration = Duration::from_millis(250);

/// A stream, and what the control plane has been told of it. A notice that finds the queue full is
/// tried again.
#[derive(Clone, Copy)]
struct Stream {
    grant: GrantId,
    kind: MediaKind,
    last_packet: Time,
    is_flowing: bool,
    /// With the second in which it was told.
    origin: Option<((Ssrc, SocketAddr), u32)>,
}

pub(super) struct Watch {
    /// By [`Route::stream`]. It grows within its capacity.
    streams: Vec<Option<Stream>>,
    /// `None` while nothing flows, so that an idle worker sleeps.
    next_scan: Option<Time>,
}

impl Watch {
    pub fn new() -> Self {
        Self {
            streams: Vec::with_capacity(MediaKind::ALL.len() * MAX_GRANTS),
            next_scan: None,
        }
    }

    pub fn packet(
        &mut self,
        route: &Route,
        from: SocketAddr,
        local: IpAddr,
        ssrc: Ssrc,
        notifier: &mut Notifier,
        now: Time,
    ) {
        if route.stream() >= self.streams.len() {
            self.streams.resize(route.stream() + 1, None);
        }
        let (grant, kind, slot) = (route.grant, route.kind, &mut self.streams[route.stream()]);
        slot.take_if(|stream| stream.grant != grant);
        let stream = slot.get_or_insert(Stream {
            grant,
            kind,
            last_packet: now,
            is_flowing: false,
            origin: None,
        });
        stream.last_packet = now;
        // A sender that changes its SSRC with every packet gets one notice a second.
        let is_known = stream
            .origin
            .is_some_and(|(known, at)| known == (ssrc, from) || at == now.second());
        if !is_known
            && notifier.send(Notice::StreamStarted {
                grant,
                kind,
                ssrc,
                from,
                local,
                worker: notifier.worker,
            })
        {
            stream.origin = Some(((ssrc, from), now.second()));
        }
        if !stream.is_flowing {
            stream.is_flowing = notifier.send(Notice::Flowing { grant, kind });
            self.next_scan.get_or_insert(now + SCAN_INTERVAL);
        }
    }

    /// Reports the streams that have fallen silent if it is time to look, and returns when it next is.
    pub fn scan(&mut self, notifier: &mut Notifier, now: Time) -> Option<Time> {
        if self.next_scan.take_if(|at| *at <= now).is_some() {
            for stream in self
                .streams
                .iter_mut()
                .flatten()
                .filter(|stream| stream.is_flowing)
            {
                let (grant, kind) = (stream.grant, stream.kind);
                let quiet = now.since(stream.last_packet);
                stream.is_flowing =
                    quiet < SILENCE || !notifier.send(Notice::Silent { grant, kind, quiet });
                if stream.is_flowing {
                    self.next_scan = Some(now + SCAN_INTERVAL);
                } else {
                    // It may come back after a time on another worker.
                    stream.origin = None;
                }
            }
        }
        self.next_scan
    }
}
