//! The engine for hosts that refuse io_uring: epoll, `recvmmsg` and `sendmmsg`.

use std::io;
use std::net::UdpSocket;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::ptr;
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;

use super::message::{self, Aligned, NAME_LEN, Outbox, RECEIVE_CONTROL_LEN};
use super::{BufferPool, Datagram, Destination, Doorbell, Engine, Outcome, Payload, check};

/// Datagrams read from one socket before the next has its turn.
const READ_BATCH: usize = 64;
const DOORBELL: u64 = u64::MAX;
/// How long to rest when every buffer is in use. Waiting on readable sockets would spin.
const STARVED_PAUSE: Duration = Duration::from_micros(200);

pub struct Mmsg {
    sockets: Vec<Arc<UdpSocket>>,
    epoll: OwnedFd,
    inbox: Inbox,
    outbox: Outbox,
    starvations: u64,
}

impl Mmsg {
    pub fn new(
        sockets: &[Arc<UdpSocket>],
        listening: &[usize],
        doorbell: &Doorbell,
    ) -> io::Result<Self> {
        // SAFETY: epoll_create1 takes no pointers, and nothing else owns the new descriptor.
        let epoll =
            unsafe { OwnedFd::from_raw_fd(check(libc::epoll_create1(libc::EPOLL_CLOEXEC))?) };
        let watch = |fd: RawFd, events: i32, token: u64| {
            let mut event = libc::epoll_event {
                events: events as u32,
                u64: token,
            };
            // SAFETY: `event` outlives the call.
            check(unsafe {
                libc::epoll_ctl(epoll.as_raw_fd(), libc::EPOLL_CTL_ADD, fd, &mut event)
            })
        };
        watch(
            doorbell.as_fd().as_raw_fd(),
            libc::EPOLLIN | libc::EPOLLET,
            DOORBELL,
        )?;
        for &socket in listening {
            watch(sockets[socket].as_raw_fd(), libc::EPOLLIN, socket as u64)?;
        }
        Ok(Self {
            sockets: sockets.to_vec(),
            epoll,
            inbox: Inbox::new(),
            outbox: Outbox::new(),
            starvations: 0,
        })
    }

    fn wait(
        &self,
        timeout: Option<Duration>,
        ready: &mut [libc::epoll_event],
    ) -> io::Result<usize> {
        let fd = self.epoll.as_raw_fd();
        // epoll_wait counts in milliseconds, too coarse for a batch window.
        let mut millis = timeout.map_or(-1, |timeout| timeout.as_millis().min(60_000) as i32);
        if let Some(timeout) = timeout.filter(|timeout| millis == 0 && !timeout.is_zero()) {
            let mut poll = libc::pollfd {
                fd,
                events: libc::POLLIN,
                revents: 0,
            };
            let timeout = libc::timespec {
                tv_sec: 0,
                tv_nsec: timeout.subsec_nanos() as _,
            };
            // SAFETY: one `pollfd` and a `timespec`, both live; the signal mask may be null.
            if unsafe { libc::ppoll(&mut poll, 1, &timeout, ptr::null()) } == 0 {
                return Ok(0);
            }
            millis = 0;
        }
        // SAFETY: `ready` has room for as many events as the call is told.
        match check(unsafe { libc::epoll_wait(fd, ready.as_mut_ptr(), ready.len() as _, millis) }) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => Ok(0),
            result => result.map(|count| count as usize),
        }
    }
}

impl Engine for Mmsg {
    fn receive(
        &mut self,
        pool: &mut BufferPool,
        timeout: Option<Duration>,
        arrivals: &mut Vec<Datagram>,
    ) -> io::Result<()> {
        if !self.inbox.refill(pool) {
            std::thread::sleep(timeout.map_or(STARVED_PAUSE, |t| t.min(STARVED_PAUSE)));
            return Ok(());
        }
        let mut ready = [libc::epoll_event { events: 0, u64: 0 }; super::MAX_ARRIVALS / READ_BATCH];
        let count = self.wait(timeout, &mut ready)?;
        for token in ready[..count]
            .iter()
            .map(|event| event.u64)
            .filter(|&t| t != DOORBELL)
        {
            let socket = token as usize;
            self.inbox
                .read(socket, self.sockets[socket].as_raw_fd(), arrivals);
            if !self.inbox.refill(pool) {
                self.starvations += 1;
                break;
            }
        }
        Ok(())
    }

    fn send(&mut self, payload: Payload<'_>, destinations: &mut [Destination]) -> io::Result<()> {
        let headers = self.outbox.address(payload, destinations, |_| 0);
        let mut next = 0;
        while let Some(socket) = destinations.get(next).map(|first| first.socket) {
            let count = destinations[next..]
                .iter()
                .take_while(|d| d.socket == socket)
                .count();
            let (fd, first) = (
                self.sockets[socket].as_raw_fd(),
                headers[next..].as_mut_ptr(),
            );
            // SAFETY: there is a header for each destination, and `address` keeps what they point
            // at alive while they are borrowed.
            match check(unsafe { libc::sendmmsg(fd, first, count as _, libc::MSG_DONTWAIT as _) }) {
                // A short count hides the next one's error, which the next call brings out.
                Ok(sent) => {
                    for destination in &mut destinations[next..][..sent as usize] {
                        destination.outcome = Outcome::Sent;
                    }
                    next += sent as usize;
                }
                Err(error) => {
                    destinations[next].outcome =
                        Outcome::of_error(error.raw_os_error().unwrap_or_default());
                    next += 1;
                }
            }
        }
        Ok(())
    }

    /// It takes packets only within `receive`.
    fn pause(&mut self, _: &mut Vec<Datagram>) -> io::Result<()> {
        Ok(())
    }

    fn rearms(&self) -> u64 {
        self.starvations
    }
}

struct Slot {
    buffer: BytesMut,
    part: libc::iovec,
    name: Aligned<NAME_LEN>,
    control: Aligned<RECEIVE_CONTROL_LEN>,
}

/// Buffers that wait for the next `recvmmsg`.
struct Inbox {
    slots: Vec<Slot>,
    headers: Vec<libc::mmsghdr>,
}

impl Inbox {
    fn new() -> Self {
        Self {
            slots: Vec::with_capacity(READ_BATCH),
            headers: Vec::with_capacity(READ_BATCH),
        }
    }

    /// Tells whether there is any buffer to read into.
    fn refill(&mut self, pool: &mut BufferPool) -> bool {
        // The other half of the pool is for packets on their way out.
        while self.slots.len() < READ_BATCH.min(pool.count() / 2)
            && let Some(mut buffer) = pool.take()
        {
            let iov_len = pool.max_packet_bytes().min(buffer.capacity());
            let part = libc::iovec {
                iov_base: buffer.as_mut_ptr().cast(),
                iov_len,
            };
            self.slots.push(Slot {
                buffer,
                part,
                name: Aligned([0; _]),
                control: Aligned([0; _]),
            });
        }
        !self.slots.is_empty()
    }

    fn read(&mut self, socket: usize, fd: RawFd, arrivals: &mut Vec<Datagram>) {
        self.headers.clear();
        self.headers.extend(self.slots.iter_mut().rev().map(|slot| {
            let header = message::receive_header(&mut slot.name, &mut slot.control, &mut slot.part);
            libc::mmsghdr {
                msg_hdr: header,
                msg_len: 0,
            }
        }));
        let (first, len) = (self.headers.as_mut_ptr(), self.headers.len() as _);
        // SAFETY: each header points into a slot, and no slot moves until the call has returned.
        let count =
            unsafe { libc::recvmmsg(fd, first, len, libc::MSG_DONTWAIT as _, ptr::null_mut()) };
        // An error belongs to no datagram; whatever is queued makes the socket readable again.
        for header in &self.headers[..count.max(0) as usize] {
            let Some(mut slot) = self.slots.pop() else {
                break;
            };
            // SAFETY: without MSG_TRUNC in the call's flags, `msg_len` is what the kernel wrote.
            unsafe { slot.buffer.set_len(header.msg_len as usize) };
            let control_len: usize = header.msg_hdr.msg_controllen as _;
            arrivals.push(Datagram {
                socket,
                from: message::read_address(&slot.name.0),
                local: message::read_local(&slot.control.0[..control_len]),
                truncated: header.msg_hdr.msg_flags & libc::MSG_TRUNC != 0,
                bytes: slot.buffer.freeze(),
            });
        }
    }
}
