//! In a cluster, reaches what other nodes hold for a user.

use std::time::Duration;

use axum::body::{Body, to_bytes};
use axum::extract::{Request, State};
use axum::http::request::Parts;
use axum::http::{Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use futures_util::StreamExt;
use futures_util::future::join_all;
use tokio::time::timeout;

use crate::api::cluster::{listed, name_unreachable};
use crate::api::extract::path_parameter;
use crate::api::server::Activity;
use crate::api::{NodeState, Problem};
use crate::config::{Fault, MemberId, NodeName};
use crate::control::cluster::mesh::{Mesh, PassedOn};
use crate::control::{DataRefusal, DeferredList, Node};

/// Holds the fullest page with every character escaped.
const PAGE_BYTES: usize = 32 << 20;
const PAGE_PATIENCE: Duration = Duration::from_secs(20);

/// The links, unless the request is for this node alone.
fn mesh<'a>(node: &'a Node, request: &Parts) -> Option<&'a Mesh> {
    let is_own = request.extensions.get::<PassedOn>().is_none();
    node.cluster().filter(|_| is_own).map(|it| &it.mesh)
}

/// Adds the other nodes' pages to this one's. They may know a user whom this node does not.
pub(super) async fn gather(
    node: &Node,
    user: &MemberId,
    request: &Parts,
    own: Result<DeferredList, DataRefusal>,
) -> Result<DeferredList, DataRefusal> {
    let Some(mesh) = mesh(node, request) else {
        return own;
    };
    let holders = node.holders(user, None).await;
    let own = match own {
        Err(_) if !holders.found.is_empty() => None,
        own => Some(own?),
    };
    let fetch = |holder| timeout(PAGE_PATIENCE, page_of(mesh, holder, request.clone()));
    let fetched = join_all(holders.found.iter().map(fetch)).await;
    let (mut pages, mut unreachable) = (Vec::from_iter(own), holders.unreachable);
    for (holder, page) in holders.found.into_iter().zip(fetched) {
        match page {
            Ok(Some(page)) => pages.push(page),
            _ => unreachable.push(holder),
        }
    }
    Ok(DeferredList::merged(pages, unreachable))
}

async fn page_of(mesh: &Mesh, holder: &NodeName, mut request: Parts) -> Option<DeferredList> {
    request.method = Method::GET;
    request.headers.remove(header::CONTENT_LENGTH);
    let reply = mesh.request(holder, Request::from_parts(request, Body::empty()));
    let page = to_bytes(reply.await.ok()?.into_body(), PAGE_BYTES).await;
    serde_json::from_slice(&page.ok()?).ok()
}

/// Passes a request about an item on to the node that holds it.
pub(super) async fn to_holder(State(node): NodeState, request: Request, next: Next) -> Response {
    let (mut parts, body) = request.into_parts();
    let item = (path_parameter(&parts, "user").ok()).zip(path_parameter(&parts, "id").ok());
    let (Some(mesh), Some((user, id))) = (mesh(&node, &parts), item) else {
        return next.run(Request::from_parts(parts, body)).await;
    };
    if node.holds(&user, Some(id)) {
        return next.run(Request::from_parts(parts, body)).await;
    }
    let holders = node.holders(&user, Some(id)).await;
    let holder = match (holders.found.first(), &holders.unreachable[..]) {
        (Some(holder), _) => holder,
        (None, []) => return next.run(Request::from_parts(parts, body)).await,
        (None, unreachable) => return out_of_reach(unreachable),
    };
    let transfer = parts.extensions.remove().map(Activity::transfer);
    parts.headers.remove(header::CONTENT_LENGTH);
    let reply = mesh.request(holder, Request::from_parts(parts, Body::empty()));
    match reply.await {
        Ok(reply) if reply.status() == StatusCode::NO_CONTENT => reply,
        // As a stream it ends when the caller's token is withdrawn.
        Ok(reply) => reply.map(|body| {
            Body::from_stream(body.into_data_stream().inspect(move |_| {
                let _lasts_as_long_as_the_body = &transfer;
            }))
        }),
        Err(_) => out_of_reach(std::slice::from_ref(holder)),
    }
}

fn out_of_reach(nodes: &[NodeName]) -> Response {
    let cause = format!(
        "may be held by a node that cannot be reached: {}",
        listed(nodes)
    );
    let fault = Fault::new("id", cause, "try again when the node is back");
    let mut response = Problem::new(StatusCode::SERVICE_UNAVAILABLE, fault).into_response();
    name_unreachable(&mut response, nodes);
    response
}
