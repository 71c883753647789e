//! The new process's part in a handover.

use std::error::Error;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};

use super::channel::{self, Channel, FromNew, FromOld, PROTOCOL};
use super::systemd;
use crate::control::Bookmarks;
use crate::relay::Prepared;
use crate::sys::inventory::Inventory;
use crate::{Config, Relay};

/// The process that this one is to take over from. It kills this one if that takes too long.
pub(crate) struct Predecessor(Channel);

impl Predecessor {
    pub fn of_this_process() -> io::Result<Option<Self>> {
        if std::env::var_os(super::VARIABLE).is_none() {
            return Ok(None);
        }
        let stream = io::stdin().as_fd().try_clone_to_owned()?;
        Ok(Some(Self(Channel::new(stream.into())?)))
    }

    /// Returns a relay whose workers have taken over, and the names of the sockets that were
    /// offered. Its control plane must wait for [`dismiss`](Self::dismiss), until which the
    /// predecessor may still go back.
    pub async fn take_over(
        &mut self,
        mut config: Config,
    ) -> Result<(Relay, Vec<String>), Box<dyn Error>> {
        let (sockets, store) = self.greet().await?;
        if real(store.as_deref()) != real(config.store.as_deref()) {
            return Err("a change under [store] needs a full restart".into());
        }
        let offered = systemd::names(&sockets);
        let prepared = Prepared::open(&mut config, Inventory::inherit(sockets)).map_err(
            |error| match error.is_address_in_use() {
                true => format!("{error}. If the running relay has it, a full restart is needed"),
                false => error.to_string(),
            },
        )?;
        let FromOld::Released { records } = self.ask(FromNew::Prepared).await? else {
            return Err(channel::unexpected().into());
        };
        let relay = prepared.load(config, records)?;
        // While the old workers still run, they empty the sockets that no new one will read.
        relay.steer();
        let bookmarks = match self.ask(FromNew::Ready).await {
            Ok(FromOld::Go { bookmarks }) => bookmarks,
            Ok(_) => return Err(channel::unexpected().into()),
            // It has died, and this process has all that it needs.
            Err(error) if channel::is_closed(&error) => Bookmarks::default(),
            Err(error) => return Err(error.into()),
        };
        relay.open_media(bookmarks);
        Ok((relay, offered))
    }

    /// Lets it exit.
    pub async fn dismiss(mut self) {
        // It fails only if it has gone already.
        let _ = self.0.send(&FromNew::Running).await;
    }

    /// Gives it the cause for its log. It may kill this process as soon as it has read it.
    pub async fn give_up(mut self, cause: String) {
        let _ = self.0.send(&FromNew::Failed(cause)).await;
    }

    async fn greet(&mut self) -> io::Result<(Vec<(String, OwnedFd)>, Option<PathBuf>)> {
        let hello = FromNew::Hello {
            protocols: vec![PROTOCOL],
            version: env!("CARGO_PKG_VERSION").into(),
        };
        self.0.send(&hello).await?;
        let mut sockets = Vec::new();
        loop {
            match self.0.receive().await? {
                FromOld::Socket(name) => sockets.push((name, self.0.take_socket()?)),
                FromOld::Offer {
                    protocol: PROTOCOL,
                    store,
                } => return Ok((sockets, store)),
                _ => return Err(channel::unexpected()),
            }
        }
    }

    async fn ask(&mut self, message: FromNew) -> io::Result<FromOld> {
        self.0.send(&message).await?;
        self.0.receive().await
    }
}

fn real(store: Option<&Path>) -> Option<PathBuf> {
    store.map(|path| path.canonicalize().unwrap_or_else(|_| path.into()))
}
