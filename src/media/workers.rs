//! Starts, watches and stops the worker threads.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crossbeam::utils::CachePadded;
use hdrhistogram::Histogram;

use super::batcher::Batcher;
use super::clock::Clock;
use super::counters::Counters;
use super::fan_out::FanOut;
use super::ingress::Ingress;
use super::mailbox::Mailbox;
use super::notice::{Notices, Notifier};
use super::overload::{Gate, Gauge, Governor};
use super::ports::{self, Channel, Ports};
use super::repair::{Repair, Reserve};
use super::residence::{self, Reader, Recorder};
use super::split::Splitter;
use super::vitals::Pulse;
use super::worker::Worker;
use super::{DropReason, EngineKind, EngineReport, Notice, Settings, WorkerCounters, engine};
use super::{Rtcp, WorkerId};
use crate::policy::{GrantId, Table};
use crate::sys::inventory::Inventory;
use crate::sys::{self, BufferPool, Engine, Mmsg, Ring};
use crate::wire::{MediaKind, trunk};

/// The longest wait for the workers to pause. Those that have paused relay nothing meanwhile.
const PAUSE_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("cannot listen for {what} on {address}: {source}; {fix}")]
    Bind {
        what: String,
        address: SocketAddr,
        fix: &'static str,
        source: io::Error,
    },
    #[error("cannot start the workers: {0}")]
    Engine(String),
}

impl StartError {
    pub(super) fn bind(
        kind: MediaKind,
        channel: Channel,
        address: SocketAddr,
        source: io::Error,
    ) -> Self {
        let what = match channel {
            Channel::Rtp => kind.as_str().to_owned(),
            Channel::Rtcp => format!("{} RTCP", kind.as_str()),
        };
        let fix = match source.kind() {
            _ if address.ip().is_multicast() => "check `interface` and `port` under [group.direct]",
            io::ErrorKind::AddrInUse => "stop what uses the port, or change it under [listen]",
            io::ErrorKind::AddrNotAvailable => "give an address of this host under [listen]",
            _ => "check the address under [listen]",
        };
        Self::Bind {
            what,
            address,
            fix,
            source,
        }
    }
}

/// The running workers. Dropping this stops them.
pub struct Workers {
    handles: Vec<Handle>,
    table: Arc<Table>,
    notices: Arc<Notices>,
    reserve: Arc<Reserve>,
    /// Each worker's. The first one's receiving sockets also carry the control plane's RTCP.
    ports: Vec<Ports>,
    addresses: [Vec<SocketAddr>; 2],
    engine: EngineReport,
    warnings: Vec<String>,
    clock: Clock,
}

impl Workers {
    pub fn start(settings: &Settings, table: Arc<Table>) -> Result<Self, StartError> {
        Self::open(settings, table, &mut Inventory::default())
    }

    /// With inherited sockets they start paused: packets may wait there that `table` is not ready
    /// for, or another process may still be reading them.
    pub(crate) fn open(
        settings: &Settings,
        table: Arc<Table>,
        inventory: &mut Inventory,
    ) -> Result<Self, StartError> {
        let is_paused = inventory.has_spare();
        sys::process::raise_file_limit();
        let ports::Bound {
            workers,
            addresses,
            mut warnings,
            ..
        } = ports::bind(settings, inventory)?;
        let mut settings = settings.clone();
        if settings.segmentation
            && let Some(socket) = workers.iter().flat_map(|ports| &ports.sockets).next()
            && let Err(error) = sys::socket::probe_segmentation(socket)
        {
            warnings.push(format!(
                "this kernel refuses UDP_SEGMENT ({error}), so sends cost more"
            ));
            settings.segmentation = false;
        }
        let failed = |error: io::Error| StartError::Engine(error.to_string());
        let notices = Notices::new().map_err(failed)?;
        let mailboxes = workers
            .iter()
            .map(|_| Mailbox::new())
            .collect::<io::Result<_>>()
            .map_err(failed)?;
        let crew = Crew {
            reserve: Arc::new(Reserve::new(
                settings.cache_bytes,
                settings.max_datagram_bytes(),
            )),
            settings,
            table,
            notices: Arc::new(notices),
            mailboxes,
            clock: Clock::start(),
        };
        if is_paused {
            (crew.mailboxes.iter()).for_each(|mailbox| mailbox.brake.apply());
        }
        let spawn_all = |engine| {
            let places = workers.iter().enumerate();
            places
                .map(|(place, ports)| Handle::spawn(&crew, engine, place, ports))
                .collect()
        };
        let (handles, engine, reason): (Vec<_>, _, _) =
            engine::choose(crew.settings.engine, spawn_all).map_err(StartError::Engine)?;
        for handle in handles.iter().filter(|handle| !handle.is_pinned) {
            warnings.push(format!(
                "a worker could not be pinned to core {}",
                handle.core
            ));
        }
        let engine = EngineReport {
            engine,
            reason,
            segmentation: crew.settings.segmentation,
        };
        let workers = Self {
            handles,
            table: crew.table,
            clock: crew.clock,
            notices: crew.notices,
            reserve: crew.reserve,
            ports: workers,
            addresses,
            engine,
            warnings,
        };
        if is_paused && !workers.pause() {
            return Err(StartError::Engine("a worker does not answer".into()));
        }
        Ok(workers)
    }

    /// Stops receiving, and tells whether all that was received has been sent. What arrives from
    /// now on waits in the sockets.
    pub(crate) fn pause(&self) -> bool {
        for mailbox in self.handles.iter().map(|handle| handle.shared.mailbox()) {
            mailbox.brake.apply();
            mailbox.doorbell.ring();
        }
        let deadline = Instant::now() + PAUSE_PATIENCE;
        let is_still = |handle: &Handle| {
            handle.shared.mailbox().brake.holds()
                || handle.thread.as_ref().is_none_or(JoinHandle::is_finished)
        };
        while !self.handles.iter().all(is_still) {
            if Instant::now() >= deadline {
                return false;
            }
            thread::sleep(Duration::from_micros(100));
        }
        true
    }

    /// Deals the arriving packets among these workers, whatever number another process has.
    pub(crate) fn steer(&self) {
        self.ports[0].steer(self.ports.len());
    }

    /// Takes the sockets back from whichever process had them, and receives again.
    pub(crate) fn resume(&self) {
        self.steer();
        for (handle, ports) in self.handles.iter().zip(&self.ports) {
            // A worker that never paused knows best how its sockets are set.
            if handle.shared.mailbox().brake.holds() {
                ports.reset();
            }
        }
        for handle in &self.handles {
            handle.shared.mailbox().brake.release();
            handle.thread.iter().for_each(|it| it.thread().unpark());
        }
    }

    /// The RTP addresses as bound, in the order configured. RTCP is on each port + 1.
    pub fn addresses(&self, kind: MediaKind) -> &[SocketAddr] {
        &self.addresses[kind as usize]
    }

    pub fn engine(&self) -> &EngineReport {
        &self.engine
    }

    /// The present second on the workers' clock.
    pub fn second(&self) -> u32 {
        self.clock.now().second()
    }

    /// What the host denied at start-up, each with its consequence.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// False if a worker has ended or hangs. Only asking again some seconds later shows a hang.
    pub fn all_running(&self) -> bool {
        // Every worker is asked, so that each one's time runs.
        self.handles.iter().filter(|it| !it.is_running()).count() == 0
    }

    pub fn is_running(&self, worker: WorkerId) -> bool {
        self.handles[worker.0].is_running()
    }

    /// The core of each worker.
    pub(crate) fn cores(&self) -> Vec<usize> {
        self.handles.iter().map(|handle| handle.core).collect()
    }

    pub fn counters(&self) -> Vec<WorkerCounters> {
        self.handles.iter().map(Handle::counters).collect()
    }

    /// Nanoseconds that each packet so far spent in the relay. It may be a tenth of a second behind.
    pub fn residence(&self) -> Histogram<u64> {
        let mut all = residence::histogram();
        for handle in &self.handles {
            all += handle.readings().residence.latest();
        }
        all
    }

    /// Rings when notices wait. Watch it edge-triggered; it never needs reading.
    pub fn doorbell(&self) -> BorrowedFd<'_> {
        self.notices.doorbell.as_fd()
    }

    pub fn next_notice(&self) -> Option<Notice> {
        self.notices.queue.pop()
    }

    pub fn next_rtcp(&self) -> Option<Rtcp> {
        self.notices.rtcp.pop()
    }

    /// Sends from the RTP port if `muxed`, else from the RTCP port, and tells whether it went.
    pub fn send_rtcp(
        &self,
        kind: MediaKind,
        to: SocketAddr,
        muxed: bool,
        local: Option<IpAddr>,
        packet: &[u8],
    ) -> bool {
        let channel = if muxed { Channel::Rtp } else { Channel::Rtcp };
        let ports = &self.ports[0];
        ports
            .sender(kind, channel, to.ip(), local)
            .is_some_and(|(socket, source)| {
                // A sending socket may be set to cut what it sends into segments.
                let socket = &ports.sockets[ports.port(socket).receiving];
                sys::single::send(socket, packet, to, source).is_ok()
            })
    }

    /// Sends a packet of the control plane's to another node, and tells whether it went.
    pub fn send_trunked(&self, header: trunk::Header, to: SocketAddr, packet: &[u8]) -> bool {
        self.table.trunk_key().is_some_and(|key| {
            let datagram = [&key.seal(header, packet), packet].concat();
            self.send_rtcp(header.kind, to, true, None, &datagram)
        })
    }

    /// Has a stream's worker send these packets again, numbered as the receiver at `to` saw them.
    pub fn retransmit(
        &self,
        worker: WorkerId,
        grant: GrantId,
        to: SocketAddr,
        sequences: &[u16],
    ) -> bool {
        self.handles[worker.0]
            .shared
            .mailbox()
            .retransmit(grant, to, sequences)
    }

    /// Makes the memory that the caches are about to need. Call it whenever the doorbell rings.
    pub fn top_up_caches(&self) {
        self.reserve.top_up();
    }

    pub fn cache_bytes(&self) -> usize {
        self.reserve.used_bytes()
    }
}

/// What all workers have in common.
#[derive(Clone)]
struct Crew {
    settings: Settings,
    table: Arc<Table>,
    notices: Arc<Notices>,
    mailboxes: Arc<[Mailbox]>,
    reserve: Arc<Reserve>,
    clock: Clock,
}

/// What one worker shares with its handle.
struct Shared {
    counters: CachePadded<Counters>,
    mailboxes: Arc<[Mailbox]>,
    /// Its place among the workers.
    place: usize,
    stop: AtomicBool,
}

impl Shared {
    fn mailbox(&self) -> &Mailbox {
        &self.mailboxes[self.place]
    }
}

/// The readers' state. No worker takes its lock.
struct Readings {
    residence: Reader,
    pulse: Pulse,
    /// Each socket with the kernel's count of drops when last read.
    sockets: Vec<(Arc<UdpSocket>, u32)>,
}

struct Handle {
    core: usize,
    is_pinned: bool,
    shared: Arc<Shared>,
    readings: Mutex<Readings>,
    thread: Option<JoinHandle<()>>,
}

impl Handle {
    /// Returns once the worker is receiving, or has failed to.
    fn spawn(crew: &Crew, engine: EngineKind, place: usize, ports: &Ports) -> io::Result<Self> {
        let core = crew.settings.cores[place];
        let shared = Arc::new(Shared {
            counters: Default::default(),
            mailboxes: crew.mailboxes.clone(),
            place,
            stop: AtomicBool::new(false),
        });
        // An inherited socket's earlier drops are not this run's.
        let drops =
            |socket: &Arc<UdpSocket>| (socket.clone(), sys::socket::drops(socket).unwrap_or(0));
        let sockets = ports.sockets.iter().map(drops).collect();
        let (recorder, residence) = residence::channel();
        let (started, start) = mpsc::channel();
        let launch = Launch {
            crew: crew.clone(),
            shared: shared.clone(),
            ports: ports.clone(),
            recorder,
        };
        let thread = thread::Builder::new()
            .name(format!("worker-{core}"))
            .spawn(move || {
                // Pinned first, so that its memory comes from this core's node.
                let is_pinned = core_affinity::set_for_current(core_affinity::CoreId { id: core });
                let has_started = || drop(started.send(Ok(is_pinned)));
                if let Err(error) = launch.run(engine, has_started)
                    && let Err(mpsc::SendError(Err(error))) = started.send(Err(error))
                {
                    tracing::error!(core, %error, "a worker has stopped");
                }
            })?;
        let is_pinned = start
            .recv()
            .map_err(|_| io::Error::other("a worker panicked"))??;
        let readings = Mutex::new(Readings {
            residence,
            pulse: Pulse::default(),
            sockets,
        });
        Ok(Self {
            core,
            is_pinned,
            shared,
            readings,
            thread: Some(thread),
        })
    }

    fn readings(&self) -> std::sync::MutexGuard<'_, Readings> {
        self.readings.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn is_running(&self) -> bool {
        let (counters, mut readings) = (&self.shared.counters, self.readings());
        // One turn can be long if its groups are huge, but then it sends.
        let progress = counters.vitals.turns.get() + counters.sends.get();
        let wake = || self.shared.mailbox().doorbell.ring();
        self.thread.as_ref().is_some_and(|it| !it.is_finished())
            && readings
                .pulse
                .is_alive(progress, std::time::Instant::now(), wake)
    }

    fn counters(&self) -> WorkerCounters {
        let overflow = self.shared.counters.dropped(DropReason::SocketOverflow);
        for (socket, last) in &mut self.readings().sockets {
            let drops = sys::socket::drops(socket).unwrap_or(*last);
            overflow.add(drops.wrapping_sub(std::mem::replace(last, drops)) as usize);
        }
        self.shared.counters.read(self.core)
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.shared.stop.store(true, Ordering::Release);
        self.shared.mailbox().doorbell.ring();
        // A panic has been printed already, and there is nothing left to stop.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

/// What a worker's thread starts with.
struct Launch {
    crew: Crew,
    shared: Arc<Shared>,
    ports: Ports,
    recorder: Recorder,
}

impl Launch {
    fn run(self, engine: EngineKind, has_started: impl FnOnce()) -> io::Result<()> {
        sys::process::sharpen_timers();
        let settings = &self.crew.settings;
        let (sockets, doorbell) = (&self.ports.sockets, &self.shared.mailbox().doorbell);
        let mut pool = BufferPool::new(settings.packet_buffers, settings.max_datagram_bytes());
        pool.expect_more(self.crew.reserve.max_buffers());
        match engine {
            EngineKind::IoUring => {
                let (now, later) = match self.shared.mailbox().brake.is_applied() {
                    true => (&[][..], &self.ports.listening[..]),
                    false => (&self.ports.listening[..], &[][..]),
                };
                let mut ring = Ring::new(sockets, now, doorbell, &mut pool, settings.zero_copy)?;
                ring.listen_later(later);
                self.run_on(ring, pool, has_started)
            }
            EngineKind::Sockets => {
                let mmsg = Mmsg::new(sockets, &self.ports.listening, doorbell)?;
                self.run_on(mmsg, pool, has_started)
            }
        }
    }

    fn run_on(
        self,
        engine: impl Engine,
        pool: BufferPool,
        has_started: impl FnOnce(),
    ) -> io::Result<()> {
        let Crew {
            settings,
            table,
            notices,
            mailboxes,
            reserve,
            clock,
        } = self.crew;
        let counters = &*self.shared.counters;
        counters.vitals.start_clock();
        let worker = Worker {
            splitter: Splitter::new(
                mailboxes,
                self.shared.place,
                settings.split_receivers,
                &pool,
            ),
            pool,
            repair: Repair::new(&settings, table.clone(), reserve),
            mailbox: self.shared.mailbox(),
            ingress: Ingress::new(
                table.clone(),
                Notifier::new(notices, WorkerId(self.shared.place)),
                settings.max_packet_bytes,
            ),
            gauge: Gauge::new(),
            governor: Governor::default(),
            gate: Gate::new(),
            batcher: Batcher::new(settings.batch_window, settings.segmentation),
            fan_out: FanOut::new(engine, self.ports, table, counters),
            residence: self.recorder,
            counters,
            clock,
        };
        has_started();
        worker.run(&self.shared.stop)
    }
}
