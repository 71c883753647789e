//! The sockets that outlive a process, each under a name: those that an earlier process has left
//! to this one, and those that this one would leave to the next.

use std::fmt;
use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use socket2::{SockRef, Socket};

/// What a socket is for. Releases find each other's sockets by it, so no role may be renamed.
#[derive(Clone, Copy)]
pub(crate) struct Purpose<'a> {
    pub role: &'a str,
    /// Its place among the sockets that share its address, in the order they were bound.
    pub place: usize,
}

impl<'a> Purpose<'a> {
    /// For a socket that has its address to itself.
    pub fn sole(role: &'a str) -> Self {
        Self { role, place: 0 }
    }

    fn prefix(self) -> String {
        // systemd separates names with colons.
        format!("{}/{}/", self.role, self.place).replace(':', "_")
    }
}

#[derive(Default)]
pub(crate) struct Inventory {
    /// Inherited, and not yet taken.
    spare: Vec<(String, SocketAddr, Socket)>,
    in_use: InUse,
}

impl Inventory {
    /// Descriptors that are not IP sockets are closed.
    pub fn inherit(named: Vec<(String, OwnedFd)>) -> Self {
        let spare = named.into_iter().filter_map(|(name, fd)| {
            let socket = Socket::from(fd);
            socket.set_nonblocking(true).ok()?;
            Some((name, socket.local_addr().ok()?.as_socket()?, socket))
        });
        Self {
            spare: spare.collect(),
            in_use: InUse::default(),
        }
    }

    pub fn has_spare(&self) -> bool {
        !self.spare.is_empty()
    }

    /// The inherited socket for this purpose and address. Port 0 stands for any port.
    pub fn take<S: From<Socket>>(&mut self, purpose: Purpose, address: SocketAddr) -> Option<S> {
        let prefix = purpose.prefix();
        let index = self.spare.iter().position(|(name, bound, _)| {
            let mut wanted = address;
            if wanted.port() == 0 {
                wanted.set_port(bound.port());
            }
            wanted == *bound && name.starts_with(&prefix)
        })?;
        Some(self.spare.remove(index).2.into())
    }

    /// Lists a socket among those for the next process.
    pub fn keep<S>(&mut self, purpose: Purpose, socket: S) -> io::Result<Arc<S>>
    where
        S: AsFd + Send + Sync + 'static,
    {
        let address = SockRef::from(&socket).local_addr()?.as_socket();
        let address = address.ok_or(io::ErrorKind::InvalidInput)?.to_string();
        let (name, socket) = (
            purpose.prefix() + &address.replace(':', "_"),
            Arc::new(socket),
        );
        self.in_use.0.push((name, socket.clone()));
        Ok(socket)
    }

    /// Takes the inherited socket or else binds one, and keeps it.
    pub fn open<S>(
        &mut self,
        purpose: Purpose,
        address: SocketAddr,
        bind: impl FnOnce() -> io::Result<S>,
    ) -> io::Result<Arc<S>>
    where
        S: From<Socket> + AsFd + Send + Sync + 'static,
    {
        let socket = self.take(purpose, address).map_or_else(bind, Ok)?;
        self.keep(purpose, socket)
    }

    /// Closes the inherited sockets that nothing has taken.
    pub fn finish(self) -> InUse {
        self.in_use
    }
}

/// A relay's sockets, in the order they were bound.
#[derive(Default)]
pub(crate) struct InUse(Vec<(String, Arc<dyn AsFd + Send + Sync>)>);

impl InUse {
    pub fn iter(&self) -> impl Iterator<Item = (&str, BorrowedFd<'_>)> {
        (self.0.iter()).map(|(name, socket)| (name.as_str(), socket.as_fd()))
    }
}

impl fmt::Debug for InUse {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter()).finish()
    }
}
