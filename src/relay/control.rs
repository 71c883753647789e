//! The thread of the control plane and the HTTP API.

use std::io;
use std::sync::mpsc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use futures_util::future::OptionFuture;
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::Relay;
use crate::api::{self, Drain};
use crate::control::Actor;

/// The most threads that read, write and hash files for the control thread.
const FILE_THREADS: usize = 16;
/// How long an edit that is at the disk may hold up a handover, once the API has had its time.
const EDIT_PATIENCE: Duration = Duration::from_secs(1);

/// Dropping it stops the thread at once.
pub(super) struct Control {
    pub runtime: Handle,
    /// The thread touches no socket until something is sent here.
    gate: Option<mpsc::Sender<()>>,
    /// The thread runs until this is dropped, or told to drain.
    running: Option<oneshot::Sender<()>>,
    thread: Option<JoinHandle<io::Result<()>>>,
}

impl Control {
    /// Stops the thread once the requests under way have been answered.
    pub fn drain(mut self) {
        self.running.take().map(|running| running.send(()));
    }
}

impl Drop for Control {
    fn drop(&mut self) {
        (self.gate, self.running) = (None, None);
        if let Some(thread) = self.thread.take() {
            // A panic there has been reported already.
            let _ = thread.join();
        }
    }
}

impl Relay {
    /// Returns once all that can fail is done. The thread then waits for
    /// [`open_control`](Self::open_control).
    pub(super) fn spawn_control(&self) -> io::Result<Control> {
        let (node, listener) = (self.node.clone(), self.listener.try_clone()?);
        let access = self.access.clone();
        let (running, stopped) = oneshot::channel();
        let (gate, opened) = mpsc::channel();
        // The runtime lives wholly on its thread: dropping one panics inside a caller's async code.
        let (report, ready) = mpsc::channel();
        let run = move || -> io::Result<()> {
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .thread_name("files")
                .max_blocking_threads(FILE_THREADS)
                .on_thread_start(crate::sys::process::give_way)
                .build()?;
            runtime.block_on(async {
                let listener = tokio::net::TcpListener::from_std(listener)?;
                let mut port = node.open_port().await?;
                node.open_links(&mut port)?;
                let doorbell = node.doorbell()?;
                let drain = Drain::default();
                let router = drain.watch(api::router(node.clone(), access.clone()));
                let passed_on = router.clone();
                let _ = report.send(Handle::current());
                // This blocks, so that none of the tasks above runs either.
                if opened.recv().is_err() {
                    return Ok(());
                }
                let serve = async {
                    let is_draining = tokio::select! {
                        () = api::serve(listener, router, access, &drain) => false,
                        order = stopped => order.is_ok(),
                    };
                    if is_draining {
                        drain.finish().await;
                        let _ = timeout(EDIT_PATIENCE, node.finish_edits()).await;
                    } else {
                        node.leave_cluster().await;
                    }
                };
                tokio::select! {
                    () = serve => {}
                    () = node.attend(doorbell) => {}
                    () = node.attend_data() => {}
                    () = node.attend_reloads() => {}
                    () = node.attend_cluster(passed_on) => {}
                    _ = port.join_next() => {}
                }
                Ok(())
            })
        };
        let thread = thread::Builder::new().name("control".into()).spawn(run)?;
        match ready.recv() {
            Ok(runtime) => Ok(Control {
                runtime,
                gate: Some(gate),
                running: Some(running),
                thread: Some(thread),
            }),
            Err(_) => match thread.join() {
                Ok(Err(error)) => Err(error),
                _ => Err(io::Error::other("it panicked")),
            },
        }
    }

    pub(crate) fn open_control(&mut self) {
        if let Some(gate) = self.control.as_mut().and_then(|it| it.gate.take()) {
            // If the thread has died, `failure` tells.
            let _ = gate.send(());
        }
    }

    /// Begins to apply the config file again. The result tells whether it was applied.
    pub(crate) fn reload(&self) -> impl Future<Output = bool> + use<> {
        let node = self.node.clone();
        let reload = Actor::Signal.runs(async move { node.reload().await.ok });
        let task = self.control.as_ref().map(|it| it.runtime.spawn(reload));
        async { matches!(OptionFuture::from(task).await, Some(Ok(true))) }
    }

    /// Resolves if the control thread dies.
    pub(crate) async fn failure(&mut self) {
        match self.control.as_mut().and_then(|it| it.running.as_mut()) {
            Some(running) => running.closed().await,
            None => std::future::pending().await,
        }
    }
}
