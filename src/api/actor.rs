//! Tells the audit lines who has sent a request.

use std::net::SocketAddr;

use axum::extract::Request;
use axum::middleware::Next;
use axum::response::Response;

use super::auth::Caller;
use crate::control::Actor;

/// The other end of a request's connection.
#[derive(Clone, Copy)]
pub(super) struct Peer(pub SocketAddr);

/// Runs behind the check of the token.
pub(super) async fn name(request: Request, next: Next) -> Response {
    let peer = request.extensions().get().map(|&Peer(address)| address);
    let actor = match request.extensions().get() {
        Some(Caller::Operator) => Actor::Operator(peer),
        Some(Caller::User(user)) => Actor::User(user.clone(), peer),
        // The routes that need no token change nothing.
        None => return next.run(request).await,
    };
    actor.runs(next.run(request)).await
}
