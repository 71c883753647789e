//! Starting and stopping a whole relay.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Instant;

use tokio::sync::{Notify, oneshot};
use tracing::{info, warn};

use crate::api;
use crate::config::{self, Config, Listen, Token};
use crate::control::{Data, Durable, Edit, Links, Node, Origin, Port, Registry, Reloads, Sockets};
use crate::media::{self, EngineKind, Workers};
use crate::policy::Writer;
use crate::store;
use crate::wire::MediaKind;

/// The most threads that read, write and hash files for the control thread.
const FILE_THREADS: usize = 16;

/// A running relay: its media workers, and one thread for the control plane and the HTTP API.
///
/// Dropping it stops it. It logs through [`tracing`] and handles no signals.
#[derive(Debug)]
pub struct Relay {
    listen: Listen,
    engine: EngineKind,
    reload: Arc<Notify>,
    /// The control thread runs until this is dropped.
    running: Option<oneshot::Sender<()>>,
    thread: Option<JoinHandle<io::Result<()>>>,
}

/// Why a relay did not start. Displays the cause and, where there is one, the fix.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct StartError(#[from] Cause);

#[derive(Debug, thiserror::Error)]
enum Cause {
    #[error("cannot listen for the API on {0}: {1}; {fix}", fix = bind_fix("api", .1))]
    Api(SocketAddr, io::Error),
    #[error("cannot listen for control messages on {0}: {1}; {fix}", fix = bind_fix("control", .1))]
    Port(SocketAddr, io::Error),
    #[error("the API on {0} is not on loopback and has no token; set `token_file` under [api]")]
    OpenApi(SocketAddr),
    #[error(transparent)]
    Media(media::StartError),
    #[error(transparent)]
    Store(store::OpenError),
    #[error("cannot read `files` in the store: {0}; make it a directory that this user can write")]
    Files(io::Error),
    #[error("cannot join {0}: {1}; check `interface` and `port` under [group.direct]")]
    Link(SocketAddr, io::Error),
    #[error("{0}")]
    Group(String),
    #[error("cannot start the control thread: {0}")]
    Control(io::Error),
}

fn bind_fix(key: &str, error: &io::Error) -> String {
    match error.kind() {
        io::ErrorKind::AddrInUse => {
            format!("stop the program that has this port, or change `{key}` under [listen]")
        }
        _ => format!(
            "set `{key}` under [listen] to an address of this host and a port this user may open"
        ),
    }
}

impl Relay {
    /// Opens the ports and starts the threads. The configured and the stored groups are in force
    /// on return.
    pub fn start(mut config: Config) -> Result<Self, StartError> {
        let reloads = Reloads::new(&mut config);
        let address = config.listen.api;
        if config.token.is_none() && !address.ip().is_loopback() {
            return Err(Cause::OpenApi(address).into());
        }
        let (listener, api) = api::bind(address).map_err(|error| Cause::Api(address, error))?;
        // A single socket of each family has its address, or leaves the choice to the kernel.
        let writer = match config.listen.video.len().max(config.listen.audio.len()) {
            1 => Writer::new(),
            _ => Writer::with_routing(crate::sys::socket::source_for),
        };
        let workers =
            Workers::start(&config.media_settings(), writer.table()).map_err(Cause::Media)?;
        let sockets = Sockets::bind(&config.listen.control)
            .map_err(|(address, error)| Cause::Port(address, error))?;
        let listen = Listen {
            video: workers.addresses(MediaKind::Video).to_vec(),
            audio: workers.addresses(MediaKind::Audio).to_vec(),
            control: sockets.addresses().to_vec(),
            api,
        };
        let links = Links::join(&config).map_err(|(address, error)| Cause::Link(address, error))?;
        let mut registry = Registry::new(listen.clone(), config.workers.cache_bytes, writer);
        let origin = Origin::Config(config.path.map(Arc::from));
        registry.users.configure(&origin, config.users);
        registry.hold();
        for group in config.groups {
            load(&mut registry, &origin, group)?;
        }
        let (durable, items) = match &config.store {
            Some(path) => Durable::open(path, &mut registry).map_err(Cause::Store)?,
            None => Default::default(),
        };
        let data = Data::open(config.data, durable.store(), items).map_err(Cause::Files)?;
        registry.open(Instant::now());
        durable.settle(&mut registry);
        log_start(&workers, &registry);
        let engine = workers.engine().engine;
        let (running, stopped) = oneshot::channel();
        let port = Port::new(sockets, &config.control);
        let reload = reloads.trigger();
        let node = Arc::new(Node::new(
            registry, workers, durable, data, port, links, reloads,
        ));
        let thread =
            spawn_control(node, listener, config.token, stopped).map_err(Cause::Control)?;
        Ok(Self {
            listen,
            engine,
            reload,
            running: Some(running),
            thread: Some(thread),
        })
    }

    /// The first address that video arrives at, with the port as bound.
    pub fn video_address(&self) -> SocketAddr {
        self.listen.video[0]
    }

    /// The first address that audio arrives at, with the port as bound.
    pub fn audio_address(&self) -> SocketAddr {
        self.listen.audio[0]
    }

    /// The first address that transmission control messages arrive at, with the port as bound.
    pub fn control_address(&self) -> SocketAddr {
        self.listen.control[0]
    }

    /// The address of the HTTP API, with the port as bound.
    pub fn api_address(&self) -> SocketAddr {
        self.listen.api
    }

    /// Stops the relay, and returns once its threads have ended and its ports are closed.
    pub fn stop(self) {
        drop(self);
    }

    /// Has the config file applied again. It does not wait for that.
    pub(crate) fn reload(&self) {
        self.reload.notify_one();
    }

    pub(crate) fn engine(&self) -> EngineKind {
        self.engine
    }

    /// Resolves if the control thread dies, which takes the workers with it.
    pub(crate) async fn failure(&mut self) {
        if let Some(running) = &mut self.running {
            running.closed().await;
        }
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.running = None;
        if let Some(thread) = self.thread.take() {
            // A panic there has been reported already.
            let _ = thread.join();
        }
    }
}

fn load(registry: &mut Registry, origin: &Origin, group: config::Group) -> Result<(), Cause> {
    let id = group.settings.id.clone();
    if let Some(direct) = group.direct {
        // The gateway comes first, so that no standing request is granted without it.
        let _ = registry.edit(
            origin,
            Edit::PutGroup(group.settings.clone(), Vec::new()),
            Instant::now(),
        );
        registry.join_direct(&id, direct, Instant::now());
    }
    let edit = Edit::PutGroup(group.settings, group.members);
    let Err(refusal) = registry.edit(origin, edit, Instant::now()) else {
        return Ok(());
    };
    let mut place = format!("{origin}: group {:?}", id.as_str());
    if let Some(member) = refusal.culprit() {
        place += &format!(", member {:?}", member.as_str());
    }
    let faults = refusal.into_faults();
    let lines: Vec<_> = faults
        .iter()
        .map(|fault| format!("{place}: {fault}"))
        .collect();
    Err(Cause::Group(lines.join("\n")))
}

fn log_start(workers: &Workers, registry: &Registry) {
    let (report, listen, totals) = (workers.engine(), registry.listen(), registry.totals());
    let cores: Vec<_> = workers
        .counters()
        .iter()
        .map(|worker| worker.core)
        .collect();
    info!("engine {}: {}", report.engine.as_str(), report.reason);
    info!(
        "workers on cores {cores:?}, segmented sends {}",
        if report.segmentation { "on" } else { "off" },
    );
    info!(
        groups = totals.groups,
        members = totals.members,
        "video on {:?}, audio on {:?}, control on {:?}, API on http://{}",
        listen.video,
        listen.audio,
        listen.control,
        listen.api,
    );
    for warning in workers.warnings() {
        warn!("{warning}");
    }
}

fn spawn_control(
    node: Arc<Node>,
    listener: TcpListener,
    token: Option<Token>,
    stopped: oneshot::Receiver<()>,
) -> io::Result<JoinHandle<io::Result<()>>> {
    // The runtime lives wholly on its thread: dropping one panics inside a caller's async code.
    let (report, ready) = std::sync::mpsc::channel();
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
            let router = api::router(node.clone(), token);
            let _ = report.send(());
            tokio::select! {
                () = api::serve(listener, router) => {}
                () = node.attend(doorbell) => {}
                () = node.attend_data() => {}
                () = node.attend_reloads() => {}
                _ = port.join_next() => {}
                _ = stopped => {}
            }
            Ok(())
        })
    };
    let thread = thread::Builder::new().name("control".into()).spawn(run)?;
    match ready.recv() {
        Ok(()) => Ok(thread),
        Err(_) => match thread.join() {
            Ok(Err(error)) => Err(error),
            _ => Err(io::Error::other("it panicked")),
        },
    }
}
