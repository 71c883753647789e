//! What the kernel knows of a worker's load.

use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::time::{Duration, SystemTime};

use super::check;

/// From `linux/sockios.h`.
const SIOCGSTAMPNS: libc::Ioctl = 0x8907;

const NO_TIME: libc::timespec = libc::timespec {
    tv_sec: 0,
    tv_nsec: 0,
};

fn duration(time: libc::timespec) -> Duration {
    Duration::new(time.tv_sec.max(0) as u64, time.tv_nsec as u32)
}

/// How long ago the datagram last read from this socket arrived, by the wall clock. The kernel
/// stamps arrivals only once this has been asked, so the first answers are zero.
pub fn age_of_last_read(socket: &UdpSocket) -> Duration {
    let mut stamp = NO_TIME;
    // SAFETY: this request writes one `timespec`, and `stamp` is one.
    let asked = check(unsafe { libc::ioctl(socket.as_raw_fd(), SIOCGSTAMPNS, &raw mut stamp) });
    let arrival = asked.ok().map(|_| SystemTime::UNIX_EPOCH + duration(stamp));
    arrival.and_then(|at| at.elapsed().ok()).unwrap_or_default()
}

/// One thread's CPU time, which any thread may read.
#[derive(Clone, Copy, Debug)]
pub struct ThreadClock(libc::clockid_t);

impl ThreadClock {
    pub fn of_this_thread() -> Option<Self> {
        let mut id = 0;
        // SAFETY: the calling thread is alive, and `id` outlives the call.
        let error = unsafe { libc::pthread_getcpuclockid(libc::pthread_self(), &mut id) };
        (error == 0).then_some(Self(id))
    }

    /// `None` once the thread has ended.
    pub fn read(self) -> Option<Duration> {
        let mut time = NO_TIME;
        // SAFETY: `time` outlives the call.
        check(unsafe { libc::clock_gettime(self.0, &mut time) }).ok()?;
        Some(duration(time))
    }
}
