//! System calls, rings and packet buffers behind a safe API. All of the crate's `unsafe` is here.
//!
//! Who owns a packet's buffer, and when:
//!
//! ```text
//!             take                filled by the kernel
//! BufferPool ──────► Engine ────────────────────────────► Datagram ──► the worker's runs
//!     ▲              (BytesMut: only the kernel writes)   (Bytes: shared and read-only)
//!     │                                                                     │ send
//!     └──────────── the last `release` ◄────────────────────────────────────┘
//! ```
//!
//! A copying send is over when [`Engine::send`] returns. A zero-copy send holds its own reference
//! until the kernel says that it has finished with the pages.

pub(crate) mod descriptors;
mod doorbell;
mod engine;
pub(crate) mod host;
pub(crate) mod inventory;
pub(crate) mod load;
mod message;
mod mmsg;
mod pool;
pub mod process;
mod ring;
pub(crate) mod single;
pub mod socket;
mod steering;

pub use doorbell::Doorbell;
pub use engine::{
    Datagram, Destination, Engine, MAX_ARRIVALS, MAX_DESTINATIONS, MAX_SEGMENTED_BYTES,
    MAX_SEGMENTS, Outcome, Payload, ends_run,
};
pub use mmsg::Mmsg;
pub use pool::BufferPool;
pub use ring::Ring;
pub use steering::{can_steer, steer};

use std::io;

/// Turns a system call's -1 into the error that it stands for.
fn check(result: libc::c_int) -> io::Result<libc::c_int> {
    if result < 0 {
        Err(io::Error::last_os_error())
    } else {
        Ok(result)
    }
}
