//! The steps by which a running relay gives way to another process, and takes them back.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use super::Relay;
use crate::control::{Bookmarks, Node, Records};
use crate::store::{OpenError, WriteError};
use crate::sys::inventory::InUse;

#[derive(Debug, thiserror::Error)]
pub(crate) enum StepError {
    #[error("the store cannot be closed, since its disk does not answer")]
    StuckStore,
    #[error("the control plane has not stopped")]
    StillInUse,
    #[error("a worker does not answer")]
    HungWorker,
    #[error(transparent)]
    Store(#[from] OpenError),
    #[error("cannot start the control thread: {0}")]
    Control(#[from] io::Error),
}

impl Relay {
    pub(crate) fn sockets(&self) -> &InUse {
        &self.sockets
    }

    pub(crate) fn store_path(&self) -> Option<&Path> {
        self.store.as_deref()
    }

    /// Has the API refuse reloads. Call it before another process reads the config file.
    pub(crate) fn begin_upgrade(&self) {
        self.node.reloads().set_upgrading(true);
    }

    /// Stops the control plane and closes the store, or if there is none returns what it would hold.
    /// The workers go on under the table as it is.
    pub(crate) fn freeze(&mut self) -> Result<Option<Records>, StepError> {
        let trouble = (self.node.durable().store()).and_then(|store| store.condition().trouble);
        if trouble == Some(WriteError::Stuck) {
            return Err(StepError::StuckStore);
        }
        if let Some(control) = self.control.take() {
            control.drain();
        }
        self.node_alone()?.close_store();
        let records = || self.node.records(Instant::now());
        Ok(self.store.is_none().then(records))
    }

    /// Stops the workers too, once they have sent all that they hold.
    pub(crate) fn pause(&self) -> Result<Bookmarks, StepError> {
        match self.node.workers().pause() {
            true => Ok(self.node.registry().bookmarks()),
            false => Err(StepError::HungWorker),
        }
    }

    /// Undoes the steps above, once no other process has the sockets. Media flows again even if it
    /// fails, and it can then be tried again.
    pub(crate) fn thaw(&mut self) -> Result<(), StepError> {
        self.node.reloads().set_upgrading(false);
        self.node.workers().resume();
        if self.is_frozen() {
            if let Some(path) = self.store.clone()
                && self.node.durable().store().is_none()
            {
                self.node_alone()?.reopen_store(&path)?;
            }
            self.control = Some(self.spawn_control()?);
            self.open_control();
        }
        Ok(())
    }

    pub(crate) fn is_frozen(&self) -> bool {
        self.control.is_none()
    }

    /// Has the packets dealt among this relay's workers from now on.
    pub(crate) fn steer(&self) {
        self.node.workers().steer();
    }

    /// Lets the workers of a relay with inherited sockets begin.
    pub(crate) fn open_media(&self, bookmarks: Bookmarks) {
        self.node.open_at(bookmarks);
        self.node.workers().resume();
    }

    /// Whether every worker runs. Unless the relay is frozen, only its control thread answers.
    pub(crate) fn check_health(&self) -> impl Future<Output = bool> + use<> {
        let answer = match &self.control {
            Some(control) => {
                let node = self.node.clone();
                let ask = async move { node.workers().all_running() };
                Ok(control.runtime.spawn(ask))
            }
            None => Err(self.node.workers().all_running()),
        };
        async {
            match answer {
                Ok(pending) => pending.await.unwrap_or(false),
                Err(known) => known,
            }
        }
    }

    fn node_alone(&mut self) -> Result<&mut Node, StepError> {
        Arc::get_mut(&mut self.node).ok_or(StepError::StillInUse)
    }
}
