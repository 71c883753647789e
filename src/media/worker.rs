//! One core's loop: receive, admit, batch, replicate. Both engines run this same code.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;

use super::batcher::{Batcher, Run};
use super::clock::{Clock, Time};
use super::counters::Counters;
use super::fan_out::{Audience, Content, Delivery, FanOut, Share};
use super::ingress::{Admitted, Ingress};
use super::mailbox::Mailbox;
use super::overload::{Gate, Gauge, Governor, Verdict};
use super::repair::{Repair, Tools};
use super::residence::Recorder;
use super::split::Splitter;
use super::{DropReason, Notice};
use crate::policy::Route;
use crate::sys::{BufferPool, Datagram, Engine, MAX_ARRIVALS};
use crate::wire::MediaKind;
use crate::wire::rtp::Header;

pub(super) struct Worker<'a, E> {
    pub pool: BufferPool,
    pub ingress: Ingress,
    pub gauge: Gauge,
    pub governor: Governor,
    pub gate: Gate,
    pub batcher: Batcher,
    pub fan_out: FanOut<'a, E>,
    pub splitter: Splitter,
    pub repair: Repair,
    pub mailbox: &'a Mailbox,
    pub residence: Recorder,
    pub counters: &'a Counters,
    pub clock: Clock,
}

impl<E: Engine> Worker<'_, E> {
    /// Relays until `stop` is set and the doorbell rung, or the engine breaks.
    pub fn run(mut self, stop: &AtomicBool) -> io::Result<()> {
        let mut arrivals = Vec::with_capacity(MAX_ARRIVALS);
        let mut wake_at: Option<Time> = None;
        while !stop.load(Ordering::Acquire) {
            if self.mailbox.brake.is_applied() {
                self.pause(stop, &mut arrivals)?;
                wake_at = Some(self.clock.now());
                continue;
            }
            let timeout = wake_at.map(|at| at.since(self.clock.now()));
            let engine = &mut self.fan_out.link.engine;
            engine.receive(&mut self.pool, timeout, &mut arrivals)?;
            self.counters.receive_rearms.set(engine.rearms());

            let now = self.clock.now();
            self.gauge.begin_turn(&arrivals);
            self.send_borrowed()?;
            for mut datagram in arrivals.drain(..) {
                self.relay(&mut datagram, now)?;
                self.pool.release(datagram.bytes);
            }
            let next_run = self.batcher.close_due(now);
            self.send_ready()?;
            self.splitter.reclaim(&mut self.pool, &mut self.residence);
            let chores = [
                self.tend_caches()?,
                self.govern(now),
                self.ingress.report(now),
                self.splitter.next_reclaim(now),
                self.residence.post(now),
            ];
            wake_at = chores.into_iter().flatten().chain(next_run).min();
        }
        self.batcher.close_all();
        self.send_ready()
    }

    pub(super) fn relay(&mut self, datagram: &mut Datagram, now: Time) -> io::Result<()> {
        self.counters.received.add(1);
        self.counters.received_bytes.add(datagram.bytes.len());
        let port = self.fan_out.link.ports.port(datagram.socket);
        let admitted = match self.ingress.trunk_header(datagram, port) {
            Ok(None) => self.ingress.admit(datagram, port, now),
            Ok(Some(header)) => {
                self.counters.trunk_received.add(1);
                self.counters.trunk_received_bytes.add(datagram.bytes.len());
                self.ingress.admit_from_trunk(header, datagram, port, now)
            }
            Err(reason) => Err(reason),
        };
        let admitted = match admitted {
            Ok(admitted) => admitted,
            Err(reason) => {
                self.counters.dropped(reason).add(1);
                return Ok(());
            }
        };
        let (from, content) = match admitted {
            Admitted::Media(_) => (datagram.from, Content::Rtp),
            Admitted::SenderReport(sender, channel) => (sender, Content::Rtcp(channel)),
            Admitted::Feedback => {
                self.counters.feedback_packets.add(1);
                return Ok(());
            }
        };
        if let Admitted::Media(header) = &admitted
            && let Some(reason) = self.throttle(header, datagram.bytes.len(), now)?
        {
            self.counters.dropped(reason).add(1);
            return Ok(());
        }
        // It goes on even without an audience, into the cache for the first receiver to come.
        match self
            .ingress
            .routes
            .iter()
            .any(|route| route.has_audience(from))
        {
            true => self.counters.relayed.add(1),
            false => self.counters.dropped(DropReason::NoReceivers).add(1),
        }
        while let Some(route) = self.ingress.routes.pop() {
            match &admitted {
                Admitted::Media(header) => {
                    self.batcher
                        .push(route, from, header, datagram.bytes.clone(), now);
                    self.send_ready()?;
                }
                _ => {
                    self.batcher.close(&route);
                    self.send_ready()?;
                    let packets = std::slice::from_ref(&datagram.bytes);
                    self.send(&route, from, content, packets, &[], &[now])?;
                }
            }
        }
        Ok(())
    }

    pub(super) fn send_ready(&mut self) -> io::Result<()> {
        while let Some(Run {
            route,
            from,
            mut storage,
            ..
        }) = self.batcher.next_ready()
        {
            self.send(
                &route,
                from,
                Content::Rtp,
                &storage.packets,
                &storage.headers,
                &storage.arrivals,
            )?;
            storage
                .packets
                .drain(..)
                .for_each(|packet| self.pool.release(packet));
            self.batcher.recycle(storage);
            // Other workers' groups must not wait for the whole of this one's backlog.
            self.send_borrowed()?;
        }
        Ok(())
    }

    fn send(
        &mut self,
        route: &Arc<Route>,
        from: SocketAddr,
        content: Content,
        packets: &[Bytes],
        headers: &[Header],
        arrivals: &[Time],
    ) -> io::Result<()> {
        self.splitter.reclaim(&mut self.pool, &mut self.residence);
        let share = Share {
            index: 0,
            of: self.splitter.shares(route),
        };
        let mut tools = Tools {
            fan_out: &mut self.fan_out,
            pool: &mut self.pool,
            notifier: &mut self.ingress.notifier,
            now: self.clock.now(),
        };
        let joining = match content {
            Content::Rtp => self
                .repair
                .record(&mut tools, route, from, packets, headers)?,
            Content::Rtcp(_) => {
                self.repair
                    .report(&mut tools, route, from, content, &packets[0])?;
                &[]
            }
        };
        let now = tools.now;
        let audience = Audience::Direct { share, joining };
        let delivery = Delivery {
            route,
            from,
            content,
            packets,
            headers: &[],
            audience,
        };
        let loan = match share.of {
            1 => None,
            _ => self.splitter.lend(delivery, arrivals, self.counters),
        };
        if route.tag.is_some() {
            // First, since a whole site's fan-out waits for each.
            let audience = Audience::Trunks { joining };
            self.fan_out.deliver(
                Delivery {
                    audience,
                    ..delivery
                },
                now,
            )?;
        }
        self.fan_out.deliver(delivery, now)?;
        let sent = self.clock.now();
        match loan {
            Some(loan) => loan.finish_share(sent),
            None => arrivals
                .iter()
                .for_each(|&arrival| self.residence.record(arrival, sent)),
        }
        Ok(())
    }

    /// Takes out the routes on which this packet's frame is left out, and says why if that is all.
    fn throttle(
        &mut self,
        header: &Header,
        len: usize,
        now: Time,
    ) -> io::Result<Option<DropReason>> {
        let (level, mut reason) = (self.governor.level(), None);
        for index in (0..self.ingress.routes.len()).rev() {
            let route = &self.ingress.routes[index];
            let grant = route.grant;
            if route.is_urgent {
                self.governor.guard(now);
            }
            match self.gate.judge(route, header, len, level, now) {
                Verdict::Resume if route.kind == MediaKind::Video => {
                    // What is still gathered belongs before the gap.
                    self.batcher.close(route);
                    self.send_ready()?;
                    self.repair.interrupt(grant);
                    self.ingress
                        .notifier
                        .send_if_idle(Notice::KeyframeWanted { grant });
                }
                Verdict::Pass | Verdict::Resume => {}
                Verdict::Drop { cause, is_news } => {
                    if is_news {
                        self.ingress
                            .notifier
                            .send_if_idle(Notice::Throttled { grant, cause });
                    }
                    self.ingress.routes.swap_remove(index);
                    reason = Some(cause.into());
                }
            }
        }
        Ok(reason.filter(|_| self.ingress.routes.is_empty()))
    }

    /// Ends the turn that `began` then, and returns when the backlog must next be looked at.
    fn govern(&mut self, began: Time) -> Option<Time> {
        let (now, vitals) = (self.clock.now(), &self.counters.vitals);
        vitals.turns.add(1);
        let is_due = self.governor.next_review().is_some_and(|at| at <= now);
        if self.gauge.end_turn(now.since(began)) || is_due {
            let own = self.gauge.read(&self.fan_out.link.ports.sockets);
            self.governor
                .observe(own.and(self.splitter.backlog(now)), now);
            let is_shedding = self.governor.level().is_shedding();
            vitals.is_overloaded.store(is_shedding, Ordering::Relaxed);
        }
        self.governor.next_review()
    }

    fn tend_caches(&mut self) -> io::Result<Option<Time>> {
        let mut tools = Tools {
            fan_out: &mut self.fan_out,
            pool: &mut self.pool,
            notifier: &mut self.ingress.notifier,
            now: self.clock.now(),
        };
        let orders = &self.mailbox.retransmissions;
        for order in std::iter::from_fn(|| orders.pop()).take(orders.len()) {
            self.repair.retransmit(&mut tools, &order)?;
        }
        self.repair.tend(&mut tools, &self.batcher)
    }

    /// Sends the shares that wait now. Any that come meanwhile ring the doorbell again.
    pub(super) fn send_borrowed(&mut self) -> io::Result<()> {
        for _ in 0..self.splitter.waiting() {
            let Some((loan, share)) = self.splitter.borrow() else {
                break;
            };
            if let Some(delivery) = loan.delivery(share) {
                self.fan_out.deliver(delivery, self.clock.now())?;
            }
            loan.finish_share(self.clock.now());
        }
        Ok(())
    }
}
