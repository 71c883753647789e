//! The io_uring engine: multishot receive into provided buffers, and batches of sends.

mod provided;
mod send;
mod zero_copy;

use std::io;
use std::net::UdpSocket;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::time::Duration;

use bytes::Buf;
use io_uring::types::{CancelBuilder, Fixed, RecvMsgOut, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, cqueue, opcode, squeue};

use self::provided::ProvidedBuffers;
use self::send::Senders;
use self::zero_copy::InFlight;
use super::message::{self, NAME_LEN, Outbox, RECEIVE_CONTROL_LEN};
use super::pool::HEADROOM;
use super::{
    BufferPool, Datagram, Destination, Doorbell, Engine, MAX_DESTINATIONS, Outcome, Payload,
};

const COMPLETIONS: u32 = 4096;

/// What a completion answers.
#[derive(Clone, Copy)]
enum Operation {
    Doorbell,
    Receive { socket: u32 },
    Send { destination: u16 },
    SendZeroCopy { destination: u16, ticket: u16 },
}

impl Operation {
    fn encode(self) -> u64 {
        let (kind, detail) = match self {
            Self::Doorbell => (0_u64, 0),
            Self::Receive { socket } => (1, socket),
            Self::Send { destination } => (2, destination.into()),
            Self::SendZeroCopy {
                destination,
                ticket,
            } => (3, u32::from(ticket) << 16 | u32::from(destination)),
        };
        kind << 32 | u64::from(detail)
    }

    fn decode(data: u64) -> Self {
        match data >> 32 {
            1 => Self::Receive {
                socket: data as u32,
            },
            2 => Self::Send {
                destination: data as u16,
            },
            3 => Self::SendZeroCopy {
                destination: data as u16,
                ticket: (data >> 16) as u16,
            },
            _ => Self::Doorbell,
        }
    }
}

/// Make it on the thread that will use it: the kernel ties the ring to that thread.
pub struct Ring {
    ring: IoUring,
    completions: Completions,
    outbox: Outbox,
    senders: Senders,
    /// The doorbell's place among the registered files, after the sockets.
    doorbell: Fixed,
    wait_flags: EnterFlags,
    /// How many sockets it receives from.
    listening: usize,
}

/// The state that completions update.
struct Completions {
    buffers: ProvidedBuffers,
    /// Tells a multishot receive how much room to leave for the address and control data.
    layout: Box<libc::msghdr>,
    arrivals: Vec<Datagram>,
    /// Sockets whose multishot receive has ended.
    unarmed: Vec<u32>,
    doorbell_armed: bool,
    /// The doorbell rang while sends were being collected, so the next receive must not wait.
    rung: bool,
    in_flight: Option<InFlight>,
    rearms: u64,
    /// A kernel without multishot receive says so only in a completion.
    unsupported: bool,
}

impl Ring {
    /// Sets everything up and starts receiving, so that a host that refuses any of it fails here.
    pub fn new(
        sockets: &[Arc<UdpSocket>],
        listening: &[usize],
        doorbell: &Doorbell,
        pool: &mut BufferPool,
        zero_copy: bool,
    ) -> io::Result<Self> {
        let mut ring = IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_submit_all()
            .setup_cqsize(COMPLETIONS)
            .build(MAX_DESTINATIONS as u32)
            .map_err(during("creating a ring"))?;
        let mut files: Vec<_> = sockets.iter().map(|socket| socket.as_raw_fd()).collect();
        files.push(doorbell.as_fd().as_raw_fd());
        ring.submitter()
            .register_files(&files)
            .map_err(during("registering the sockets"))?;
        let doorbell = Fixed(sockets.len() as u32);
        let senders =
            Senders::new(sockets, &mut ring, doorbell).map_err(during("trying a send"))?;
        let mut layout = Box::new(message::empty_header());
        layout.msg_namelen = NAME_LEN as _;
        layout.msg_controllen = RECEIVE_CONTROL_LEN as _;
        // SAFETY: `buffers` goes straight into `Self`, whose `drop` unregisters the group.
        let buffers = unsafe { ProvidedBuffers::register(&ring, pool) }
            .map_err(during("registering the buffer ring"))?;
        let mut engine = Self {
            // Otherwise an idle worker shows as a core that waits for a disk.
            wait_flags: match ring.params().is_feature_no_iowait() {
                true => EnterFlags::NO_IOWAIT,
                false => EnterFlags::empty(),
            },
            ring,
            completions: Completions {
                buffers,
                layout,
                arrivals: Vec::with_capacity(super::MAX_ARRIVALS),
                unarmed: listening.iter().map(|&socket| socket as u32).collect(),
                doorbell_armed: false,
                rung: false,
                in_flight: zero_copy.then(|| InFlight::new(pool)),
                rearms: 0,
                unsupported: false,
            },
            outbox: Outbox::new(),
            senders,
            doorbell,
            listening: listening.len(),
        };
        engine
            .turn(pool, Some(Duration::ZERO))
            .map_err(during("starting to receive"))?;
        Ok(engine)
    }

    /// Also receives from these sockets, though not before the next `receive`.
    pub fn listen_later(&mut self, sockets: &[usize]) {
        self.listening += sockets.len();
        let sockets = sockets.iter().map(|&socket| socket as u32);
        self.completions.unarmed.extend(sockets);
    }

    fn turn(&mut self, pool: &mut BufferPool, timeout: Option<Duration>) -> io::Result<()> {
        if let Some(in_flight) = &mut self.completions.in_flight {
            in_flight.release_finished(pool);
        }
        self.arm(pool)?;
        let has_news = self.completions.rung || !self.completions.arrivals.is_empty();
        let timeout = if has_news {
            Some(Duration::ZERO)
        } else {
            timeout
        }
        .map(Timespec::from);
        let arguments = match &timeout {
            Some(timeout) => SubmitArgs::new().timespec(timeout),
            None => SubmitArgs::new(),
        };
        passing(
            self.ring
                .submitter()
                .submit_with_args_and_flags(1, &arguments, self.wait_flags),
        )?;
        self.completions.collect(&mut self.ring, &mut []);
        self.completions.rung = false;
        if self.completions.unsupported {
            return Err(io::ErrorKind::Unsupported.into());
        }
        Ok(())
    }

    fn arm(&mut self, pool: &mut BufferPool) -> io::Result<()> {
        let Self {
            ring,
            completions,
            doorbell,
            ..
        } = self;
        if !completions.doorbell_armed {
            let poll = opcode::PollAdd::new(*doorbell, libc::POLLIN as u32)
                .multi(true)
                .build();
            // SAFETY: a poll refers to no memory.
            unsafe { push(ring, &poll.user_data(Operation::Doorbell.encode()))? };
            completions.doorbell_armed = true;
        }
        // Without a buffer the receive would only end again at once.
        if completions.buffers.refill(pool) {
            // Oldest first: the socket that emptied the ring must not always get the refill too.
            for socket in completions.unarmed.drain(..) {
                let layout = &raw const *completions.layout;
                let receive = opcode::RecvMsgMulti::new(Fixed(socket), layout, provided::GROUP);
                let entry = receive
                    .build()
                    .user_data(Operation::Receive { socket }.encode());
                // SAFETY: `layout` is boxed and lives as long as the ring.
                unsafe { push(ring, &entry)? };
            }
        }
        Ok(())
    }

    /// Sends to the destinations that are pending, without copying if there is a ticket.
    fn send_pending(
        &mut self,
        payload: Payload<'_>,
        destinations: &mut [Destination],
        ticket: Option<u16>,
    ) -> io::Result<()> {
        let Self {
            ring,
            outbox,
            senders,
            completions,
            ..
        } = self;
        let headers = outbox.address(payload, destinations, |socket| senders.preset(socket));
        let mut unanswered = 0;
        for (index, (header, destination)) in (0..).zip(headers.iter().zip(&mut *destinations)) {
            if destination.outcome != Outcome::Pending {
                continue;
            }
            let (socket, header) = (Fixed(destination.socket as u32), &header.msg_hdr);
            let entry = if let Some(ticket) = ticket {
                unanswered += 1;
                let operation = Operation::SendZeroCopy {
                    destination: index,
                    ticket,
                };
                send::zero_copy(socket, header).user_data(operation.encode())
            } else {
                // Only a failure completes, and corrects this.
                destination.outcome = Outcome::Sent;
                let entry = senders.copying(socket, header, payload);
                let operation = Operation::Send { destination: index };
                entry
                    .flags(squeue::Flags::SKIP_SUCCESS)
                    .user_data(operation.encode())
            };
            // SAFETY: the header and packets stay borrowed until the queue is submitted below, and
            // these sends never outlast their submission. If entering fails instead, the engine is
            // broken and submits nothing more. A zero-copy send reads on, and its ticket covers that.
            unsafe { push(ring, &entry)? };
        }
        while !ring.submission().is_empty() || unanswered > 0 {
            let wanted = ring.submission().is_empty().into();
            passing(ring.submit_and_wait(wanted))?;
            unanswered -= completions.collect(ring, destinations);
        }
        // Failures that found the completion queue full.
        while ring.submission().cq_overflow() {
            passing(ring.submit())?;
            completions.collect(ring, destinations);
        }
        Ok(())
    }
}

impl Engine for Ring {
    fn receive(
        &mut self,
        pool: &mut BufferPool,
        timeout: Option<Duration>,
        arrivals: &mut Vec<Datagram>,
    ) -> io::Result<()> {
        self.senders.are_shared = false;
        self.turn(pool, timeout)?;
        arrivals.append(&mut self.completions.arrivals);
        Ok(())
    }

    fn send(&mut self, payload: Payload<'_>, destinations: &mut [Destination]) -> io::Result<()> {
        destinations
            .iter_mut()
            .for_each(|destination| destination.outcome = Outcome::Pending);
        self.senders.prepare(payload, destinations);
        // New headers and seals live no longer than this call, so they have to be copied.
        let in_flight = self
            .completions
            .in_flight
            .as_mut()
            .filter(|_| payload.is_bare());
        if let Some(ticket) = in_flight.and_then(|in_flight| in_flight.hold(payload.packets)) {
            self.send_pending(payload, destinations, Some(ticket))?;
        }
        self.send_pending(payload, destinations, None)
    }

    fn pause(&mut self, arrivals: &mut Vec<Datagram>) -> io::Result<()> {
        let patience = Timespec::from(Duration::from_millis(10));
        // A receive has ended only with its last completion, and packets may come before that.
        while self.completions.unarmed.len() < self.listening {
            let submitter = self.ring.submitter();
            // It fails if all have ended by themselves. The doorbell's poll is armed again later.
            let _ = submitter.register_sync_cancel(Some(patience), CancelBuilder::any());
            passing(submitter.submit_with_args(1, &SubmitArgs::new().timespec(&patience)))?;
            self.completions.collect(&mut self.ring, &mut []);
        }
        arrivals.append(&mut self.completions.arrivals);
        self.senders.share()
    }

    fn rearms(&self) -> u64 {
        self.completions.rearms
    }
}

impl Completions {
    /// Empties the completion queue, and returns how many zero-copy sends it answered.
    fn collect(&mut self, ring: &mut IoUring, destinations: &mut [Destination]) -> usize {
        let mut answered = 0;
        for entry in ring.completion() {
            let (result, flags) = (entry.result(), entry.flags());
            let (destination, outcome) = match Operation::decode(entry.user_data()) {
                Operation::Doorbell => {
                    (self.doorbell_armed, self.rung) = (cqueue::more(flags), true);
                    continue;
                }
                Operation::Receive { socket } => {
                    self.received(socket, result, flags);
                    continue;
                }
                Operation::Send { destination } => {
                    destinations[usize::from(destination)].outcome = Outcome::of_error(-result);
                    continue;
                }
                Operation::SendZeroCopy {
                    destination,
                    ticket,
                } => {
                    let is_notification = cqueue::notif(flags);
                    if let Some(in_flight) = &mut self.in_flight {
                        let change = if is_notification {
                            -1
                        } else {
                            cqueue::more(flags).into()
                        };
                        in_flight.count(ticket, change);
                    }
                    if is_notification {
                        continue;
                    }
                    // Zero-copy has limits of its own, such as locked memory: try a copy next.
                    (
                        destination,
                        if result >= 0 {
                            Outcome::SentZeroCopy
                        } else {
                            Outcome::Pending
                        },
                    )
                }
            };
            destinations[usize::from(destination)].outcome = outcome;
            answered += 1;
        }
        answered
    }

    fn received(&mut self, socket: u32, result: i32, flags: u32) {
        if !cqueue::more(flags) {
            self.unarmed.push(socket);
            self.rearms += u64::from(result != -libc::ECANCELED);
            self.unsupported |= result == -libc::EINVAL;
        }
        let Some(id) = cqueue::buffer_select(flags) else {
            return;
        };
        // SAFETY: this completion names the buffer, and its result is the length.
        let Some(mut buffer) = (unsafe { self.buffers.take(id, result.max(0) as usize) }) else {
            return;
        };
        // A buffer without a whole header passes as a cut datagram, to be counted and released.
        let (from, local, truncated) = match RecvMsgOut::parse(&buffer, &self.layout) {
            Ok(message) => (
                message::read_address(message.name_data()),
                message::read_local(message.control_data()),
                message.is_payload_truncated(),
            ),
            Err(()) => (message::read_address(&[]), None, true),
        };
        buffer.advance(HEADROOM.min(buffer.len()));
        let (socket, bytes) = (socket as usize, buffer.freeze());
        self.arrivals.push(Datagram {
            socket,
            from,
            local,
            truncated,
            bytes,
        });
    }
}

impl Drop for Ring {
    /// Closing a ring only starts its teardown. Doing the steps here keeps the kernel out of freed
    /// buffers, and frees the ports now.
    fn drop(&mut self) {
        let submitter = self.ring.submitter();
        let patience = Timespec::from(Duration::from_secs(1));
        let _ = submitter.register_sync_cancel(Some(patience), CancelBuilder::any());
        if submitter.unregister_buf_ring(provided::GROUP).is_err() {
            self.completions.buffers.leak();
        }
        let _ = submitter.unregister_files();
    }
}

/// Queues an operation, submitting what is queued if there is no room.
///
/// # Safety
///
/// The memory that `entry` refers to must stay valid until the operation completes.
unsafe fn push(ring: &mut IoUring, entry: &squeue::Entry) -> io::Result<()> {
    // SAFETY: the caller's contract.
    while unsafe { ring.submission().push(entry) }.is_err() {
        passing(ring.submit())?;
    }
    Ok(())
}

/// Lets through the results of entering the ring that only mean "nothing yet" or "try again".
fn passing(result: io::Result<usize>) -> io::Result<()> {
    match result.as_ref().map_err(io::Error::raw_os_error) {
        Err(Some(libc::ETIME | libc::EINTR | libc::EAGAIN | libc::EBUSY)) => Ok(()),
        _ => result.map(drop),
    }
}

fn during(step: &'static str) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{step}: {error}"))
}
