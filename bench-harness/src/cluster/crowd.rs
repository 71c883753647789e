//! The members of a cast: every camera sends numbered packets, granted or not, and every screen
//! notes what it gets.
//!
//! ```text
//! RTP header | slice header (2) | camera (8) | number (8) | time of sending (8)
//! ```

use std::collections::HashMap;
use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow};
use mcrelay::wire::Ssrc;
use mcrelay::wire::rtp::{FIXED_HEADER_LEN, Header};
use serde::{Deserialize, Serialize};

use super::cast::{Cast, screen_address};
use crate::rig::sites::{Network, Site, VIDEO_PORT};
use crate::traffic::arrivals::{self, Batch};

/// Microseconds since the start of a run.
pub(super) type Time = u64;
pub(super) const MILLISECOND: Time = 1000;
pub(super) const SECOND: Time = 1000 * MILLISECOND;

/// A whole frame that is no keyframe, so that a relay has nothing to replay from its cache.
const SLICE: [u8; 2] = [0x61, 0x80];

/// The clock by which the kernel stamps arrivals.
#[derive(Clone, Copy)]
pub(super) struct Clock(SystemTime);

impl Clock {
    pub fn start() -> Self {
        Self(SystemTime::now())
    }

    pub fn now(self) -> Time {
        self.at(SystemTime::now())
    }

    fn at(self, time: SystemTime) -> Time {
        time.duration_since(self.0).unwrap_or_default().as_micros() as Time
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Packet {
    /// Read before the packet was handed to the kernel.
    pub sent: Time,
    /// The kernel's timestamp.
    pub arrived: Time,
}

/// Whose packets reached which screen, and from which relay.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Route {
    pub camera: usize,
    pub relay: Site,
    pub group: usize,
    pub screen: Site,
}

/// Packets with consecutive numbers.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Reception {
    pub route: Route,
    pub first_number: u64,
    pub packets: Vec<Packet>,
}

impl Reception {
    pub fn next_number(&self) -> u64 {
        self.first_number + self.packets.len() as u64
    }

    pub fn has_packet_sent_after(&self, time: Time) -> bool {
        self.packets.last().is_some_and(|last| last.sent > time)
    }
}

#[derive(Default)]
struct Shared {
    stop: AtomicBool,
    /// By site, the other node that its cameras also send to.
    stand_ins: Mutex<[Option<Site>; 3]>,
    receptions: Mutex<Vec<Reception>>,
}

pub(super) struct Crowd {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<Result<()>>>,
}

impl Crowd {
    /// Each camera sends a packet, and the next no sooner than `period` later.
    pub fn gather(network: &Network, cast: &Cast, clock: Clock, period: Time) -> Result<Self> {
        let mut members = Members {
            shared: Arc::default(),
            clock,
            cameras: Vec::new(),
            screens: Vec::new(),
            latest: HashMap::new(),
        };
        for (index, camera) in cast.cameras.iter().enumerate() {
            let bind = || UdpSocket::bind(cast.camera_address(index));
            members
                .cameras
                .push((camera.site, network.at(camera.site).within(bind)?));
        }
        for group in 0..cast.groups.len() {
            for site in Site::ALL {
                let bind = || arrivals::bind(screen_address(group, site));
                members
                    .screens
                    .push((group, site, network.at(site).within(bind)?));
            }
        }
        Ok(Self {
            shared: members.shared.clone(),
            thread: Some(thread::spawn(move || members.run(period))),
        })
    }

    /// The cameras of `site` send to `holder` from now on. They go on sending to their own relay,
    /// as do members that the news of a move cannot reach.
    pub fn follow(&self, site: Site, holder: Site) {
        lock(&self.shared.stand_ins)[site as usize] = (holder != site).then_some(holder);
    }

    /// The routes that have delivered a packet that was sent after `time`.
    pub fn routes_since(&self, time: Time) -> Vec<Route> {
        let receptions = lock(&self.shared.receptions);
        let recent = receptions
            .iter()
            .filter(|it| it.has_packet_sent_after(time));
        recent.map(|reception| reception.route).collect()
    }

    pub fn disperse(mut self) -> Result<Vec<Reception>> {
        self.stop()?;
        Ok(std::mem::take(&mut lock(&self.shared.receptions)))
    }

    fn stop(&mut self) -> Result<()> {
        self.shared.stop.store(true, Relaxed);
        let ended = self.thread.take().map_or(Ok(Ok(())), JoinHandle::join);
        ended.map_err(|_| anyhow!("the members' thread panicked"))?
    }
}

impl Drop for Crowd {
    fn drop(&mut self) {
        if let Err(error) = self.stop() {
            eprintln!("error: {error:#}");
        }
    }
}

pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

struct Members {
    shared: Arc<Shared>,
    clock: Clock,
    cameras: Vec<(Site, UdpSocket)>,
    screens: Vec<(usize, Site, UdpSocket)>,
    /// The place of each route's last reception.
    latest: HashMap<Route, usize>,
}

impl Members {
    fn run(mut self, period: Time) -> Result<()> {
        let mut batch = Batch::new(2048);
        for number in (0..).take_while(|_| !self.shared.stop.load(Relaxed)) {
            self.send(number)?;
            thread::sleep(Duration::from_micros(period));
            for (group, screen, socket) in &self.screens {
                let mut arrived = Vec::new();
                while 0 < batch.receive(socket, |packet, source, time| {
                    arrived.push((read(packet), source.and_then(Site::of_server), time));
                })? {}
                let mut receptions = lock(&self.shared.receptions);
                for (content, relay, time) in arrived {
                    let ([camera, number, sent], relay) = (content.zip(relay))
                        .with_context(|| format!("a screen at {screen} got what no camera sent"))?;
                    let route = Route {
                        camera: camera as usize,
                        relay,
                        group: *group,
                        screen: *screen,
                    };
                    let packet = Packet {
                        sent,
                        arrived: self.clock.at(time),
                    };
                    match self.latest.get(&route).map(|&place| &mut receptions[place]) {
                        Some(last) if number == last.next_number() => last.packets.push(packet),
                        // A camera that sends to two relays can be heard twice.
                        Some(last) if (last.first_number..last.next_number()).contains(&number) => {
                        }
                        _ => {
                            self.latest.insert(route, receptions.len());
                            receptions.push(Reception {
                                route,
                                first_number: number,
                                packets: vec![packet],
                            });
                        }
                    }
                }
            }
        }
        Ok(())
    }

    fn send(&self, number: u64) -> Result<()> {
        let stand_ins = *lock(&self.shared.stand_ins);
        for (camera, (site, socket)) in (0..).zip(&self.cameras) {
            let sent = self.clock.now();
            let header = Header {
                marker: true,
                payload_type: 96,
                sequence: number as u16,
                timestamp: (sent * 90 / MILLISECOND) as u32,
                ssrc: Ssrc(1 + camera as u32),
            };
            let content = [camera, number, sent].map(u64::to_be_bytes);
            let packet = [&header.to_bytes()[..], &SLICE, content.as_flattened()].concat();
            for relay in [Some(*site), stand_ins[*site as usize]]
                .into_iter()
                .flatten()
            {
                socket.send_to(&packet, (relay.server(), VIDEO_PORT))?;
            }
        }
        Ok(())
    }
}

fn read(packet: &[u8]) -> Option<[u64; 3]> {
    let content = packet.get(FIXED_HEADER_LEN..)?.strip_prefix(&SLICE)?;
    match content.as_chunks() {
        (&[camera, number, sent], []) => Some([camera, number, sent].map(u64::from_be_bytes)),
        _ => None,
    }
}
