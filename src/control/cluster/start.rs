//! Joining the cluster, before the node relays anything.

use std::collections::BTreeMap;
use std::io;
use std::net::{SocketAddr, TcpListener};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tracing::{info, warn};

use super::Cluster;
use super::catalogue::Catalogue;
use super::copy::LocalCopy;
use super::membership::{EntryError, Membership};
use crate::cluster::etcd::{self, Client};
use crate::cluster::{Addresses, Agreed, Map, Post, Secret, SecretError, Site};
use crate::config::{ClusterSettings, Confidential};
use crate::control::Registry;

/// How long a node that cannot start without etcd waits for it.
const FIRST_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
pub(crate) enum JoinError {
    #[error(transparent)]
    Secret(#[from] SecretError),
    #[error(transparent)]
    Entry(#[from] EntryError),
    #[error("{0}; a first start needs etcd, or a `secret_file` under [cluster]")]
    NoSecret(etcd::Error),
    #[error("{0}; check the keys that begin with `etcd` under [cluster]")]
    Refused(etcd::Error),
    #[error(transparent)]
    Thread(#[from] io::Error),
}

impl Cluster {
    /// Gives the registry its first map: from etcd, or else the last one known.
    pub fn join(
        settings: ClusterSettings,
        listener: Arc<TcpListener>,
        store: Option<&Path>,
        registry: &mut Registry,
    ) -> Result<Self, JoinError> {
        let site = own_site(&settings, listener.local_addr()?, registry);
        let (cluster, map) = etcd::block_on(Self::enter(settings, listener, store, site))??;
        registry.set_secret(&cluster.secret);
        registry.set_map(map, Instant::now());
        Ok(cluster)
    }

    async fn enter(
        settings: ClusterSettings,
        listener: Arc<TcpListener>,
        store: Option<&Path>,
        site: Site,
    ) -> Result<(Self, Map), JoinError> {
        let etcd = Client::new(&settings.etcd, settings.lease);
        let copy = LocalCopy::new(store, &settings);
        let (last_map, made) = copy.read().map(|it| (it.map, it.secret)).unzip();
        let made = made.flatten().map(|text| Confidential(text.into()));
        let (secret, mut trouble) = find_secret(&etcd, &settings, made).await?;
        let has_joined_before = last_map.is_some();
        let mut map = first_map(&settings, &site, last_map);
        let link = site.addresses.link;
        let mut membership = Membership::new(&settings, etcd.clone(), secret.clone(), site);
        if trouble.is_none() {
            match membership.enter(&map).await {
                Ok(current) => map = current,
                Err(EntryError::Etcd(error)) => trouble = Some(error),
                Err(error) => return Err(error.into()),
            }
        }
        match trouble {
            // Later on, a password or a certificate that has run out must not keep a site down.
            Some(error @ etcd::Error::Refused(_)) if !has_joined_before => {
                return Err(JoinError::Refused(error));
            }
            Some(error) => warn!("starting from what was last known of the cluster: {error}"),
            None => info!("in the cluster as node {}, links on {link}", settings.node),
        }
        if !secret.is_private {
            warn!(
                "whoever reads etcd can read the cluster's secret, so members cannot have a `control_key`; set `secret_file` under [cluster]"
            );
        }
        membership.keep()?;
        let cluster = Self {
            settings,
            etcd,
            listener,
            catalogue: Catalogue::new(&secret.secret),
            secret: secret.secret,
            is_secret_private: secret.is_private,
            copy,
            membership,
            mesh: Default::default(),
            homes: Default::default(),
        };
        Ok((cluster, map))
    }
}

/// With the reason, if etcd has not confirmed it.
async fn find_secret(
    etcd: &Client,
    settings: &ClusterSettings,
    made: Option<Confidential>,
) -> Result<(Agreed, Option<etcd::Error>), JoinError> {
    let (file, began) = (settings.secret.as_ref(), Instant::now());
    loop {
        let error = match Secret::agree(etcd, file, made.as_ref()).await {
            Err(SecretError::Etcd(error)) => error,
            outcome => return Ok((outcome?, None)),
        };
        match (file.map(Agreed::of_file)).or_else(|| made.clone().map(Agreed::made)) {
            Some(secret) => return Ok((secret, Some(error))),
            None if matches!(error, etcd::Error::Refused(_)) => {
                return Err(JoinError::Refused(error));
            }
            None if began.elapsed() >= FIRST_PATIENCE => return Err(JoinError::NoSecret(error)),
            None => {}
        }
    }
}

fn own_site(settings: &ClusterSettings, link: SocketAddr, registry: &Registry) -> Site {
    let listen = registry.listen();
    let advertised = |mut address: SocketAddr| {
        address.set_ip(settings.advertise.unwrap_or(link.ip()));
        address
    };
    let reached = |address: SocketAddr| match address.ip().is_unspecified() {
        true => advertised(address),
        false => address,
    };
    Site {
        addresses: Addresses {
            link: advertised(link),
            video: reached(listen.video[0]),
            audio: reached(listen.audio[0]),
            control: reached(listen.control[0]),
            api: reached(listen.api),
        },
        listeners: [&listen.video, &listen.audio, &listen.control].map(Vec::clone),
        cache_bytes: registry.cache_bytes,
        version: env!("CARGO_PKG_VERSION").into(),
        is_live: true,
    }
}

/// The last map known under this name, with this node as it is now.
fn first_map(settings: &ClusterSettings, site: &Site, last: Option<Map>) -> Map {
    let own = &settings.node;
    let mut map = last.filter(|last| last.own == *own).unwrap_or_else(|| Map {
        own: own.clone(),
        sites: BTreeMap::new(),
        posts: BTreeMap::new(),
    });
    map.sites.insert(own.clone(), site.clone());
    map.posts.entry(own.clone()).or_insert_with(|| Post {
        holder: own.clone(),
        epoch: Default::default(),
        is_vacant: true,
        leaves_members: false,
    });
    map
}
