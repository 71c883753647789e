//! Starting and stopping a whole relay.

mod control;
mod succession;

use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;
use std::{fmt, io, mem};

use tracing::{info, warn};

use self::control::Control;
pub(crate) use self::succession::StepError;
use crate::api;
use crate::config::{self, Config, Listen};
use crate::control::cluster::{Cluster, JoinError};
use crate::control::{
    Data, Durable, Edit, Links, Node, Origin, Port, Records, Registry, Reloads, Sockets,
};
use crate::media::{self, EngineKind, Workers};
use crate::policy::Writer;
use crate::store;
use crate::sys::inventory::{InUse, Inventory, Purpose};
use crate::wire::MediaKind;

/// A running relay: its media workers, and one thread for the control plane and the HTTP API.
///
/// Dropping it stops it. It logs through [`tracing`] and handles no signals.
pub struct Relay {
    listen: Listen,
    /// `None` while another process is taking over.
    control: Option<Control>,
    node: Arc<Node>,
    listener: Arc<TcpListener>,
    access: api::Access,
    store: Option<PathBuf>,
    sockets: InUse,
}

impl fmt::Debug for Relay {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (f.debug_struct("Relay").field("listen", &self.listen))
            .field("engine", &self.engine())
            .finish_non_exhaustive()
    }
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
    #[error(
        "cannot listen for other nodes on {0}: {1}; set `listen` under [cluster] to a free port of this host"
    )]
    Links(SocketAddr, io::Error),
    #[error("cannot join the cluster: {0}")]
    Cluster(JoinError),
    #[error("without a store, a node of a cluster can only be upgraded while etcd answers")]
    Forgetful,
    #[error("{0}")]
    Group(String),
    #[error("cannot start the control thread: {0}")]
    Control(io::Error),
}

impl StartError {
    pub(crate) fn is_address_in_use(&self) -> bool {
        match &self.0 {
            Cause::Api(_, source)
            | Cause::Port(_, source)
            | Cause::Links(_, source)
            | Cause::Media(media::StartError::Bind { source, .. }) => {
                source.kind() == io::ErrorKind::AddrInUse
            }
            _ => false,
        }
    }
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

/// A relay as far as it can start while another process runs on its sockets and its store.
pub(crate) struct Prepared {
    registry: Registry,
    workers: Workers,
    port: Port,
    links: Links,
    reloads: Reloads,
    listener: Arc<TcpListener>,
    link_listener: Option<Arc<TcpListener>>,
    sockets: InUse,
}

impl Prepared {
    /// Once it has every socket, it takes the groups and users out of `config`.
    pub fn open(config: &mut Config, mut inventory: Inventory) -> Result<Self, StartError> {
        let reloads = Reloads::new(config);
        let address = config.listen.api;
        if config.token.is_none() && !address.ip().is_loopback() {
            return Err(Cause::OpenApi(address).into());
        }
        let bind = || api::bind(address).map(|(listener, _)| listener);
        let (api, listener) = (inventory.open(Purpose::sole("api"), address, bind))
            .and_then(|listener| Ok((listener.local_addr()?, listener)))
            .map_err(|error| Cause::Api(address, error))?;
        // A single socket of each family has its address, or leaves the choice to the kernel.
        let writer = match config.listen.video.len().max(config.listen.audio.len()) {
            1 => Writer::new(),
            _ => Writer::with_routing(crate::sys::socket::source_for),
        };
        let workers = Workers::open(&config.media_settings(), writer.table(), &mut inventory)
            .map_err(Cause::Media)?;
        let sockets = Sockets::bind(&config.listen.control, &mut inventory)
            .map_err(|(address, error)| Cause::Port(address, error))?;
        let listen = Listen {
            video: workers.addresses(MediaKind::Video).to_vec(),
            audio: workers.addresses(MediaKind::Audio).to_vec(),
            control: sockets.addresses().to_vec(),
            api,
        };
        let links = Links::join(config, &mut inventory)
            .map_err(|(address, error)| Cause::Link(address, error))?;
        let link_listener = config.cluster.as_ref().map(|cluster| {
            let address = cluster.listen;
            let bind = || api::bind(address).map(|(listener, _)| listener);
            (inventory.open(Purpose::sole("cluster"), address, bind))
                .map_err(|error| Cause::Links(address, error))
        });
        let link_listener = link_listener.transpose()?;
        let mut registry = Registry::new(listen, config.workers.cache_bytes, writer);
        let origin = Origin::Config(config.path.as_deref().map(Arc::from));
        registry
            .users
            .configure(&origin, mem::take(&mut config.users));
        registry.hold();
        for group in mem::take(&mut config.groups) {
            load(&mut registry, &origin, group)?;
        }
        Ok(Self {
            registry,
            workers,
            port: Port::new(sockets, &config.control),
            links,
            reloads,
            listener,
            link_listener,
            sockets: inventory.finish(),
        })
    }

    /// Adds what the store holds, or without one an earlier process's `records`, and builds the
    /// table. The control plane waits for [`Relay::open_control`].
    pub fn load(self, config: Config, records: Option<Records>) -> Result<Relay, StartError> {
        let Self {
            mut registry,
            workers,
            port,
            links,
            reloads,
            listener,
            link_listener,
            sockets,
        } = self;
        let cluster = config
            .cluster
            .zip(link_listener)
            .map(|(settings, listener)| {
                Cluster::join(settings, listener, config.store.as_deref(), &mut registry)
            });
        let cluster = cluster.transpose().map_err(Cause::Cluster)?;
        if records.is_some()
            && cluster
                .as_ref()
                .is_some_and(|it| !it.membership.is_etcd_reachable())
        {
            return Err(Cause::Forgetful.into());
        }
        let (durable, items) = match (&config.store, records) {
            (Some(path), _) => {
                Durable::open(path, &mut registry, cluster.as_ref()).map_err(Cause::Store)?
            }
            (None, records) => {
                Durable::inherit(records.unwrap_or_default(), &mut registry, cluster.as_ref())
            }
        };
        let data = Data::open(config.data, durable.store(), items).map_err(Cause::Files)?;
        if let Some(cluster) = &cluster {
            cluster.recall_calls(&mut registry);
        }
        registry.open(Instant::now());
        durable.settle(&mut registry);
        let scheme = config.api.tls.as_ref().map_or("http", |_| "https");
        log_start(&workers, &registry, scheme);
        let mut relay = Relay {
            listen: registry.listen().clone(),
            control: None,
            access: api::Access::new(reloads.api()),
            node: Arc::new(
                Node::new(registry, workers, durable, data, port, links, reloads)
                    .in_cluster(cluster),
            ),
            listener,
            store: config.store,
            sockets,
        };
        relay.control = Some(relay.spawn_control().map_err(Cause::Control)?);
        Ok(relay)
    }
}

impl Relay {
    /// Opens the ports and starts the threads. The configured and the stored groups are in force
    /// on return.
    pub fn start(mut config: Config) -> Result<Self, StartError> {
        let mut relay = Prepared::open(&mut config, Inventory::default())?.load(config, None)?;
        relay.open_control();
        Ok(relay)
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

    pub(crate) fn engine(&self) -> EngineKind {
        self.node.workers().engine().engine
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.control = None;
        // What they hold is sent, and the rest waits for a process that may inherit the sockets.
        self.node.workers().pause();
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

fn log_start(workers: &Workers, registry: &Registry, scheme: &str) {
    let (report, listen, totals) = (workers.engine(), registry.listen(), registry.totals());
    let cores = workers.cores();
    info!("engine {}: {}", report.engine.as_str(), report.reason);
    info!(
        "workers on cores {cores:?}, segmented sends {}",
        if report.segmentation { "on" } else { "off" },
    );
    info!(
        groups = totals.groups,
        members = totals.members,
        "video on {:?}, audio on {:?}, control on {:?}, API on {scheme}://{}",
        listen.video,
        listen.audio,
        listen.control,
        listen.api,
    );
    for warning in workers.warnings() {
        warn!("{warning}");
    }
}
