//! The messages of a handover, and the socket that carries them. Every later release must speak
//! protocol 1 as the new process.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use sendfd::SendWithFd;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncWriteExt, Interest};

use crate::control::{Bookmarks, Records};
use crate::sys::descriptors;

pub(super) const PROTOCOL: u32 = 1;
/// Far above the records of the most members that a relay takes.
const MAX_LINE_BYTES: usize = 1 << 31;
const READ_BYTES: usize = 64 << 10;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum FromOld {
    Socket(String),
    Offer {
        protocol: u32,
        store: Option<PathBuf>,
    },
    Released {
        records: Option<Records>,
    },
    Go {
        bookmarks: Bookmarks,
    },
}

#[derive(PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum FromNew {
    Hello {
        protocols: Vec<u32>,
        version: String,
    },
    Prepared,
    Ready,
    Running,
    Failed(String),
}

pub(super) struct Channel {
    stream: tokio::net::UnixStream,
    /// The same socket, for the reads that Tokio cannot make.
    reader: UnixStream,
    unread: Vec<u8>,
    /// How much of `unread` is known to hold no line's end.
    searched: usize,
    descriptors: VecDeque<OwnedFd>,
}

impl Channel {
    pub fn new(stream: UnixStream) -> io::Result<Self> {
        stream.set_nonblocking(true)?;
        Ok(Self {
            reader: stream.try_clone()?,
            stream: tokio::net::UnixStream::from_std(stream)?,
            unread: Vec::new(),
            searched: 0,
            descriptors: VecDeque::new(),
        })
    }

    pub async fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        self.stream.write_all(&line(message)?).await
    }

    pub async fn send_socket(&mut self, name: &str, socket: BorrowedFd<'_>) -> io::Result<()> {
        let line = line(&FromOld::Socket(name.into()))?;
        let send = || self.reader.send_with_fd(&line, &[socket.as_raw_fd()]);
        let sent = self.stream.async_io(Interest::WRITABLE, send).await?;
        self.stream.write_all(&line[sent..]).await
    }

    pub async fn receive<M: DeserializeOwned>(&mut self) -> io::Result<M> {
        loop {
            let fresh = &self.unread[self.searched..];
            if let Some(at) = fresh.iter().position(|&byte| byte == b'\n') {
                let rest = self.unread.split_off(self.searched + at + 1);
                let line = std::mem::replace(&mut self.unread, rest);
                self.searched = 0;
                // The error's own words could quote a member's key.
                return serde_json::from_slice(&line).map_err(|_| unexpected());
            }
            self.searched = self.unread.len();
            if self.searched > MAX_LINE_BYTES {
                return Err(unexpected());
            }
            let mut buffer = vec![0; READ_BYTES];
            let read = || descriptors::receive(&self.reader, &mut buffer, &mut self.descriptors);
            match self.stream.async_io(Interest::READABLE, read).await? {
                0 => return Err(ErrorKind::UnexpectedEof.into()),
                len => self.unread.extend(&buffer[..len]),
            }
        }
    }

    /// The descriptor that came with a [`FromOld::Socket`].
    pub fn take_socket(&mut self) -> io::Result<OwnedFd> {
        let cause = "a socket did not arrive; raise the limit on open files";
        (self.descriptors.pop_front()).ok_or_else(|| io::Error::other(cause))
    }
}

fn line(message: &impl Serialize) -> io::Result<Vec<u8>> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    Ok(line)
}

pub(super) fn unexpected() -> io::Error {
    let cause = "a message does not follow the handover protocol";
    io::Error::new(ErrorKind::InvalidData, cause)
}

/// Whether the error means that the other process has closed its end.
pub(super) fn is_closed(error: &io::Error) -> bool {
    use ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    matches!(error.kind(), BrokenPipe | ConnectionReset | UnexpectedEof)
}
