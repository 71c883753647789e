//! The bearer token (RFC 6750).

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use super::Problem;
use crate::config::{Fault, Token};

/// The routes that need no token. Any other path does, known or not.
pub(super) const OPEN_PATHS: [&str; 2] = ["/healthz", "/openapi.json"];

pub(super) async fn check(
    State(token): State<Arc<Token>>,
    request: Request,
    next: Next,
) -> Response {
    if OPEN_PATHS.contains(&request.uri().path()) {
        return next.run(request).await;
    }
    let credentials = request.headers().get(header::AUTHORIZATION);
    let (cause, challenge) = match credentials.and_then(|value| bearer(value.as_bytes())) {
        Some(presented) if token.matches(presented) => return next.run(request).await,
        Some(_) => (
            "the bearer token is wrong",
            r#"Bearer error="invalid_token""#,
        ),
        None => ("there is no bearer token", "Bearer"),
    };
    let fix = "send `Authorization: Bearer TOKEN` with the content of the relay's `token_file`";
    let problem = Problem::new(
        StatusCode::UNAUTHORIZED,
        Fault::new("Authorization", cause, fix),
    );
    ([(header::WWW_AUTHENTICATE, challenge)], problem).into_response()
}

fn bearer(credentials: &[u8]) -> Option<&[u8]> {
    const SCHEME: &[u8] = b"Bearer ";
    let (scheme, token) = credentials.split_at_checked(SCHEME.len())?;
    scheme
        .eq_ignore_ascii_case(SCHEME)
        .then(|| token.trim_ascii())
}
