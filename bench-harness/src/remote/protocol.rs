//! What a run and its sink say over TCP: JSON messages, each after its length in four bytes.
//!
//! ```text
//! Open                                                once
//! Plan, Clock..., Start, Progress..., Stop, Clock...  for each load
//! Close                                               once
//! ```
//!
//! Every request gets one reply. `Refused` ends the conversation.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::traffic::{Received, SinkPlan};

/// Both ends work out each packet's content, so they must agree on more than these messages.
pub(super) const VERSION: &str = env!("CARGO_PKG_VERSION");
pub(super) const MAX_RECEIVERS: usize = 4096;
/// Room for a plan with 16 MiB of H.264, at up to four characters a byte.
pub(super) const MAX_MESSAGE_BYTES: usize = 65 << 20;
/// How long an end waits for a message that is due at once.
pub(super) const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Request {
    Open {
        version: String,
        receivers: usize,
    },
    Clock,
    Plan(SinkPlan),
    /// When the load begins, by the sink's clock.
    Start(SystemTime),
    Progress,
    Stop,
    Close,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Reply {
    Opened(Vec<SocketAddr>),
    Clock(SystemTime),
    Done,
    Delivered(u64),
    Received(Box<Received>),
    Refused(String),
}

pub(super) struct Connection(TcpStream);

impl Connection {
    pub fn new(stream: TcpStream) -> Result<Self> {
        stream.set_nodelay(true)?;
        stream.set_write_timeout(Some(PATIENCE))?;
        Ok(Self(stream))
    }

    pub fn send(&self, message: &impl Serialize) -> Result<()> {
        let json = serde_json::to_vec(message)?;
        check_length(json.len(), MAX_MESSAGE_BYTES)?;
        let frame = [&(json.len() as u32).to_be_bytes()[..], &json].concat();
        Ok((&self.0).write_all(&frame)?)
    }

    /// The next message, which must be whole within `patience` and no longer than `limit`.
    pub fn receive<T: DeserializeOwned>(&self, patience: Duration, limit: usize) -> Result<T> {
        let mut stream = Timed {
            stream: &self.0,
            deadline: Instant::now() + patience,
        };
        let mut read = |length| {
            let mut bytes = vec![0; length];
            let filled = stream.read_exact(&mut bytes).map(|()| bytes);
            filled.map_err(|error| match error.kind() {
                ErrorKind::UnexpectedEof => io::Error::other("the other end hung up"),
                ErrorKind::WouldBlock => io::Error::other(format!("no message in {patience:.0?}")),
                _ => error,
            })
        };
        let length = u32::from_be_bytes(read(4)?[..].try_into()?) as usize;
        check_length(length, limit)?;
        serde_json::from_slice(&read(length)?).context("the message is not mcrelay-bench's")
    }
}

fn check_length(length: usize, limit: usize) -> Result<()> {
    ensure!(
        length <= limit,
        "a message of {length} bytes is over the limit of {limit}"
    );
    Ok(())
}

/// A socket's own timeout starts afresh with every byte that trickles in.
struct Timed<'a> {
    stream: &'a TcpStream,
    deadline: Instant,
}

impl Read for Timed<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let left = self.deadline.saturating_duration_since(Instant::now());
        if left.is_zero() {
            return Err(ErrorKind::WouldBlock.into());
        }
        self.stream.set_read_timeout(Some(left))?;
        self.stream.read(buffer)
    }
}
