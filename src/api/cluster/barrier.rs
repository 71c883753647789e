//! Holds the reply to a change back until the other nodes have made it too.

use std::collections::BTreeSet;

use axum::extract::{MatchedPath, Request, State};
use axum::http::request::Parts;
use axum::middleware::Next;
use axum::response::Response;

use super::name_unreachable;
use crate::api::NodeState;
use crate::api::extract::path_parameter;
use crate::config::{GroupId, NodeName};
use crate::control::cluster::mesh::AnsweredElsewhere;
use crate::control::{Node, Origin};

/// What a request changes on other nodes.
enum Change {
    Call(GroupId),
    Definition(GroupId),
    User,
}

impl Change {
    fn of(request: &Parts) -> Option<Self> {
        let route = request.extensions.get().map(MatchedPath::as_str)?;
        let id = |name| path_parameter(request, name).ok();
        match *Vec::from_iter(route.split('/').skip(2)) {
            _ if request.method.is_safe() => None,
            ["users", _, "deferred", ..] => None,
            ["users", ..] => Some(Self::User),
            ["groups", _] | ["groups", _, "members" | "affiliations", _] => {
                id("group").map(Self::Definition)
            }
            ["groups", ..] => id("group").map(Self::Call),
            ["private-calls", _] => id("call").map(Self::Definition),
            _ => None,
        }
    }
}

/// The nodes that have a part in a shared group.
#[derive(Default)]
struct Parties {
    home: Option<NodeName>,
    /// With those whose post has moved: one that is only cut off goes on serving its members.
    all: BTreeSet<NodeName>,
}

impl Parties {
    fn add(&mut self, node: &Node, group: &GroupId) -> Option<()> {
        let registry = node.registry();
        let (map, group) = (registry.map()?, registry.group(group).ok()?);
        matches!(group.origin, Origin::Api).then_some(())?;
        let home = group.settings.home.as_ref();
        let posts = group.members().iter().filter_map(|it| it.node.as_ref());
        for post in BTreeSet::from_iter(posts) {
            self.all.extend([post.clone(), map.holder(post).clone()]);
        }
        self.home = home.map(|post| map.holder(post).clone());
        self.all.extend(self.home.clone());
        Some(())
    }
}

pub(in crate::api) async fn settle(
    State(node): NodeState,
    request: Request,
    next: Next,
) -> Response {
    let Some(cluster) = node.cluster() else {
        return next.run(request).await;
    };
    let (parts, body) = request.into_parts();
    let (change, request) = (Change::of(&parts), Request::from_parts(parts, body));
    let Some(change) = change else {
        return next.run(request).await;
    };
    // A removal concerns those who had a part before it.
    let mut parties = Parties::default();
    if let Change::Definition(group) = &change {
        parties.add(&node, group);
    }
    let mut response = next.run(request).await;
    let is_settled = response.extensions().get::<AnsweredElsewhere>().is_some();
    if is_settled || !response.status().is_success() {
        return response;
    }
    if let Change::Call(group) | Change::Definition(group) = &change {
        parties.add(&node, group);
        if parties.all.is_empty() {
            return response;
        }
    }
    let (mesh, revision) = (&cluster.mesh, cluster.catalogue.applied());
    let mut unreachable = match (&change, &parties.home) {
        (Change::Call(_), _) => mesh.barrier(None).await,
        (_, Some(home)) => mesh.barrier_through(home, revision).await,
        (_, None) => mesh.barrier(Some(revision)).await,
    };
    // Any node takes a user's token.
    let is_for_all = matches!(change, Change::User);
    unreachable.retain(|peer| is_for_all || parties.all.contains(peer) || mesh.is_linked(peer));
    name_unreachable(&mut response, &unreachable);
    response
}
