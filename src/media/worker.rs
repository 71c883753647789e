//! One core's loop: receive, admit, batch, replicate. Both engines run this same code.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};

use super::batcher::Batcher;
use super::clock::{Clock, Time};
use super::counters::Counters;
use super::fan_out::{Content, Delivery, FanOut};
use super::ingress::{Admitted, Ingress};
use super::residence::Recorder;
use crate::sys::{BufferPool, Datagram, Engine};

pub(super) struct Worker<'a, E> {
    pub pool: BufferPool,
    pub ingress: Ingress,
    pub batcher: Batcher,
    pub fan_out: FanOut<'a, E>,
    pub residence: Recorder,
    pub counters: &'a Counters,
    pub clock: Clock,
}

impl<E: Engine> Worker<'_, E> {
    /// Relays until `stop` is set and the doorbell rung, or the engine breaks.
    pub fn run(mut self, stop: &AtomicBool) -> io::Result<()> {
        let mut arrivals = Vec::with_capacity(self.pool.count());
        let mut wake_at: Option<Time> = None;
        while !stop.load(Ordering::Acquire) {
            let timeout = wake_at.map(|at| at.since(self.clock.now()));
            let engine = &mut self.fan_out.link.engine;
            engine.receive(&mut self.pool, timeout, &mut arrivals)?;
            self.counters.receive_rearms.set(engine.rearms());

            let now = self.clock.now();
            for datagram in arrivals.drain(..) {
                self.relay(&datagram, now)?;
                self.pool.release(datagram.bytes);
            }
            let next_run = self.batcher.close_due(now);
            self.send_ready(now)?;
            self.ingress.notifier.announce();
            wake_at = next_run.into_iter().chain(self.residence.post(now)).min();
        }
        self.batcher.close_all();
        self.send_ready(self.clock.now())
    }

    fn relay(&mut self, datagram: &Datagram, now: Time) -> io::Result<()> {
        self.counters.received.add(1);
        self.counters.received_bytes.add(datagram.bytes.len());
        let port = self.fan_out.link.ports.port(datagram.socket);
        let (from, channel) = (datagram.from, port.channel);
        let admitted = match self.ingress.admit(datagram, port, now) {
            Ok(admitted) => admitted,
            Err(reason) => {
                self.counters.dropped(reason).add(1);
                return Ok(());
            }
        };
        self.counters.relayed.add(1);
        while let Some(route) = self.ingress.routes.pop() {
            match &admitted {
                Admitted::Media(header) => {
                    self.batcher
                        .push(route, from, header, datagram.bytes.clone(), now);
                    self.send_ready(now)?;
                }
                &Admitted::SenderReport(from) => {
                    self.batcher.close(&route);
                    self.send_ready(now)?;
                    let packets = std::slice::from_ref(&datagram.bytes);
                    let content = Content::Rtcp(channel);
                    self.fan_out.deliver(
                        Delivery {
                            route: &route,
                            from,
                            content,
                            packets,
                        },
                        now,
                    )?;
                }
            }
        }
        Ok(())
    }

    fn send_ready(&mut self, now: Time) -> io::Result<()> {
        while let Some(mut run) = self.batcher.next_ready() {
            let (route, packets) = (&*run.route, &run.storage.packets[..]);
            let delivery = Delivery {
                route,
                from: run.from,
                content: Content::Rtp,
                packets,
            };
            self.fan_out.deliver(delivery, now)?;
            let sent = self.clock.now();
            for &arrival in &run.storage.arrivals {
                self.residence.record(arrival, sent);
            }
            run.storage
                .packets
                .drain(..)
                .for_each(|packet| self.pool.release(packet));
            self.batcher.recycle(run.storage);
        }
        Ok(())
    }
}
