//! `/v1/cluster`: the cluster as this node sees it.

use std::collections::BTreeMap;
use std::time::Instant;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::Serialize;
use utoipa::ToSchema;

use crate::api::{NodeState, Problem};
use crate::cluster::{Addresses, Map};
use crate::config::{CutOff, Fault, GroupId, NodeName};
use crate::control::{Group, Node, Registry};

/// Groups counted before the control thread's other work gets its turn.
const GROUPS_PER_TURN: usize = 256;

#[derive(Debug, Serialize, ToSchema)]
#[schema(as = Cluster)]
pub(in crate::api) struct View {
    /// The node that answers.
    pub node: NodeName,
    pub etcd_reachable: bool,
    /// Whether etcd cannot have given this node's posts to another.
    pub lease_held: bool,
    /// The setting: `local` or `hold`.
    #[schema(value_type = String)]
    pub cut_off: CutOff,
    pub nodes: Vec<NodeRow>,
    pub posts: Vec<PostRow>,
}

#[derive(Debug, Serialize, ToSchema)]
#[schema(as = ClusterNode)]
pub(in crate::api) struct NodeRow {
    pub name: NodeName,
    /// It had a lease when etcd was last heard.
    pub live: bool,
    version: String,
    /// Its `link`, `video`, `audio`, `control` and `api`.
    #[schema(value_type = BTreeMap<String, String>)]
    addresses: Addresses,
    pub link: LinkState,
    pub round_trip_ms: Option<f64>,
    /// How many shared groups it is the home of now.
    groups: usize,
    /// How many of the shared groups' members it serves now.
    members: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(in crate::api) enum LinkState {
    Own,
    Up,
    Down,
}

/// The groups and members that go with a node's name.
#[derive(Debug, Serialize, ToSchema)]
#[schema(as = ClusterPost)]
pub(in crate::api) struct PostRow {
    pub name: NodeName,
    /// The last one known, if it is vacant.
    pub holder: NodeName,
    epoch: i64,
    pub vacant: bool,
}

/// How many groups and members each node has, counted a group at a time.
#[derive(Default)]
pub(in crate::api) struct Census {
    groups: BTreeMap<NodeName, usize>,
    members: BTreeMap<NodeName, usize>,
}

impl Census {
    pub fn count(&mut self, map: &Map, group: &Group) {
        let Some(home) = &group.settings.home else {
            return;
        };
        *self.groups.entry(map.holder(home).clone()).or_default() += 1;
        for neighbours in group.members().chunk_by(|a, b| {
            a.node == b.node && a.video.ip().is_loopback() == b.video.ip().is_loopback()
        }) {
            let server = map.server_of(&neighbours[0]).clone();
            *self.members.entry(server).or_default() += neighbours.len();
        }
    }

    /// Returns the last group that it has counted.
    fn advance(&mut self, registry: &Registry, after: Option<GroupId>) -> Option<GroupId> {
        let (map, mut last) = (registry.map()?, None);
        let groups = registry.groups_after(after.as_ref().map(GroupId::as_str));
        for group in groups.take(GROUPS_PER_TURN) {
            self.count(map, group);
            last = Some(&group.settings.id);
        }
        last.cloned()
    }
}

impl View {
    /// `None` outside a cluster.
    pub fn of(node: &Node, census: &Census) -> Option<Self> {
        let (cluster, registry) = (node.cluster()?, node.registry());
        let (map, mesh) = (registry.map()?, &cluster.mesh);
        let nodes = map.sites.iter().map(|(name, site)| NodeRow {
            name: name.clone(),
            live: site.is_live,
            version: site.version.clone(),
            addresses: site.addresses.clone(),
            link: match mesh.is_linked(name) {
                true => LinkState::Up,
                false if *name == map.own => LinkState::Own,
                false => LinkState::Down,
            },
            round_trip_ms: (mesh.round_trip(name)).map(|time| time.as_micros() as f64 / 1000.0),
            groups: census.groups.get(name).copied().unwrap_or(0),
            members: census.members.get(name).copied().unwrap_or(0),
        });
        let posts = map.posts.iter().map(|(name, post)| PostRow {
            name: name.clone(),
            holder: post.holder.clone(),
            epoch: post.epoch.0,
            vacant: post.is_vacant,
        });
        Some(Self {
            node: map.own.clone(),
            etcd_reachable: cluster.membership.is_etcd_reachable(),
            lease_held: cluster.membership.lease_until() > Some(Instant::now()),
            cut_off: cluster.settings.cut_off,
            nodes: nodes.collect(),
            posts: posts.collect(),
        })
    }

    pub fn unlinked(&self) -> impl Iterator<Item = &NodeName> {
        let down = self.nodes.iter().filter(|it| it.link == LinkState::Down);
        down.map(|it| &it.name)
    }

    /// The other nodes whose posts this one holds.
    pub fn stands_in_for(&self) -> impl Iterator<Item = &NodeName> {
        let held = (self.posts.iter()).filter(|it| it.holder == self.node && !it.vacant);
        held.map(|it| &it.name).filter(|&name| *name != self.node)
    }

    /// The posts whose holder has no link, unless etcd is about to give them another.
    pub fn cut_off_from(&self) -> impl Iterator<Item = &NodeName> {
        let settled = (self.posts.iter()).filter(|it| !it.vacant || !self.etcd_reachable);
        let away = settled.filter(|it| self.unlinked().any(|name| *name == it.holder));
        away.map(|it| &it.name)
    }
}

/// Show the cluster's nodes, the links to them, and who holds whose post
#[utoipa::path(get, path = "/v1/cluster", tag = "relay",
    responses(
        (status = OK, description = "The cluster as this node sees it", body = View),
        (status = NOT_FOUND, description = "The relay is not part of a cluster"),
    ))]
pub(in crate::api) async fn get_cluster(State(node): NodeState) -> Result<Json<View>, Problem> {
    let (mut census, mut after) = (Census::default(), None);
    loop {
        after = census.advance(&node.registry(), after);
        if after.is_none() {
            return View::of(&node, &census).map(Json).ok_or_else(no_cluster);
        }
        tokio::task::yield_now().await;
    }
}

pub(in crate::api) fn no_cluster() -> Problem {
    let cause = "this relay is not part of a cluster";
    let fix = "add [cluster] to its config file, and restart it";
    Problem::new(StatusCode::NOT_FOUND, Fault::new("path", cause, fix))
}
