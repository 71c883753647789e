//! Which nodes there are, and who holds whose post.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::config::{Member, NodeName};

/// The revision at which etcd gave a post to its holder. A later holder has a greater one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Epoch(pub i64);

/// Where other nodes and members reach a node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Addresses {
    pub link: SocketAddr,
    pub video: SocketAddr,
    pub audio: SocketAddr,
    pub control: SocketAddr,
    pub api: SocketAddr,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Site {
    pub addresses: Addresses,
    /// All addresses for video, audio and control as they are bound, wildcards too.
    pub listeners: [Vec<SocketAddr>; 3],
    pub cache_bytes: usize,
    pub version: String,
    /// It had a lease when etcd was last heard.
    pub is_live: bool,
}

/// The duties that go with a node's name: its groups' arbitration and its members' media.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Post {
    /// The last one known, even if the post is vacant.
    pub holder: NodeName,
    pub epoch: Epoch,
    pub is_vacant: bool,
    /// Its node has lost etcd but still runs, so the members and their streams stay there.
    #[serde(default)]
    pub leaves_members: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Map {
    pub own: NodeName,
    pub sites: BTreeMap<NodeName, Site>,
    pub posts: BTreeMap<NodeName, Post>,
}

impl Map {
    /// Its key in etcd, whose last revision is the epoch.
    pub fn post_key(post: &NodeName) -> String {
        format!("posts/{post}")
    }

    /// Who does the duties of the node with this name.
    pub fn holder<'a>(&'a self, post: &'a NodeName) -> &'a NodeName {
        self.posts.get(post).map_or(post, |post| &post.holder)
    }

    /// Who serves the members of the node with this name.
    pub fn server<'a>(&'a self, post: &'a NodeName) -> &'a NodeName {
        let taken = self.posts.get(post).filter(|it| !it.leaves_members);
        taken.map_or(post, |post| &post.holder)
    }

    /// The node that receives and sends a member's packets. One of the config file has no `node`.
    pub fn server_of<'a>(&'a self, member: &'a Member) -> &'a NodeName {
        match &member.node {
            None => &self.own,
            // On another host its address would be somebody else's.
            Some(node) if member.video.ip().is_loopback() && !self.is_on_loopback(node) => node,
            Some(node) => self.server(node),
        }
    }

    pub fn serves(&self, member: &Member) -> bool {
        *self.server_of(member) == self.own
    }

    /// Nodes that reach one another there share a host.
    fn is_on_loopback(&self, node: &NodeName) -> bool {
        (self.sites.get(node)).is_some_and(|site| site.addresses.link.ip().is_loopback())
    }
}
