//! Bearer tokens (RFC 6750): who calls, and which routes a user's token reaches.

use std::sync::Arc;

use axum::body::{Body, HttpBody};
use axum::extract::{FromRequestParts, MatchedPath, Request};
use axum::http::request::Parts;
use axum::http::{HeaderMap, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use futures_util::StreamExt;

use super::Problem;
use super::access::Access;
use super::extract::path_parameter;
use crate::config::{ApiRules, Fault, MemberId};
use crate::control::Node;
use crate::control::users::Validity;

/// The routes that need no token. Any other path does, known or not.
pub(super) const OPEN_PATHS: [&str; 2] = ["/healthz", "/openapi.json"];

/// Who has sent a request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Caller {
    Operator,
    User(MemberId),
}

impl Caller {
    /// The operator acts as anybody, and a user only as itself.
    pub fn acts_as(&self, user: &MemberId) -> Result<(), Problem> {
        match self {
            Self::User(own) if own != user => Err(forbidden(format!(
                "the token is that of {:?}, and cannot act as {:?}",
                own.as_str(),
                user.as_str()
            ))),
            _ => Ok(()),
        }
    }
}

impl<S: Sync> FromRequestParts<S> for Caller {
    type Rejection = Response;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Response> {
        parts.extensions.get().cloned().ok_or_else(no_token)
    }
}

/// What a request has shown.
pub(super) enum Pass {
    /// Its route needs no token.
    Open,
    Operator,
    User(MemberId, Validity),
}

pub(super) enum Failure {
    NoToken,
    WrongToken,
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        match self {
            Self::NoToken => no_token(),
            Self::WrongToken => wrong_token(),
        }
    }
}

pub(super) fn identify(node: &Node, rules: &ApiRules, request: &Request) -> Result<Pass, Failure> {
    let path = request.uri().path();
    if OPEN_PATHS.contains(&path) || super::page::serves(path) {
        return Ok(Pass::Open);
    }
    match (bearer(request.headers()), &rules.operator) {
        (None, None) => Ok(Pass::Operator),
        (None, Some(_)) => Err(Failure::NoToken),
        (Some(presented), Some(operator)) if operator.matches(presented) => Ok(Pass::Operator),
        (Some(presented), _) => match node.registry().authenticate(presented) {
            Some((user, validity)) => Ok(Pass::User(user, validity)),
            None => Err(Failure::WrongToken),
        },
    }
}

impl Pass {
    pub fn caller(&self) -> Option<Caller> {
        match self {
            Self::Open => None,
            Self::Operator => Some(Caller::Operator),
            Self::User(user, _) => Some(Caller::User(user.clone())),
        }
    }

    /// Runs the request if its route is within reach. `rules` are those that it was identified by.
    pub async fn admit(
        self,
        node: &Node,
        access: &Access,
        rules: Arc<ApiRules>,
        request: Request,
        next: Next,
    ) -> Response {
        let (mut parts, body) = request.into_parts();
        if let Some(caller) = self.caller() {
            parts.extensions.insert(caller);
        }
        if let Self::User(user, _) = &self
            && let Err(problem) = confine(node, user, &parts)
        {
            return problem.into_response();
        }
        let reply = next.run(Request::from_parts(parts, body));
        match self {
            Self::Open => reply.await,
            Self::Operator => stream_until(reply.await, access.clone().token_replaced(rules)),
            Self::User(_, validity) => while_valid(validity, reply).await,
        }
    }
}

/// Ends a request, or the stream that answers it, when its token is withdrawn.
async fn while_valid(mut validity: Validity, reply: impl Future<Output = Response>) -> Response {
    let response = tokio::select! {
        biased;
        () = validity.ended() => return wrong_token(),
        response = reply => response,
    };
    stream_until(response, async move { validity.ended().await })
}

fn stream_until(response: Response, ended: impl Future<Output = ()> + Send + 'static) -> Response {
    if response.body().size_hint().exact().is_some() {
        return response;
    }
    response.map(|body| Body::from_stream(body.into_data_stream().take_until(ended)))
}

/// What a user's token needs in order to reach a route.
struct Reach {
    /// The path parameter that must name the user. Without one, the handler checks the caller.
    own: Option<&'static str>,
}

/// `None` for the operator's routes, which are all that are not named here.
fn reach(method: &Method, route: &str) -> Option<Reach> {
    let own = match route {
        "/v1/users/{user}" if matches!(*method, Method::GET | Method::HEAD) => Some("user"),
        "/v1/users/{user}/token" => return None,
        "/v1/groups/{group}/affiliations/{member}"
        | "/v1/groups/{group}/transmissions/{member}"
        | "/v1/groups/{group}/parameter-updates/{update}/responses/{member}" => Some("member"),
        "/v1/events" | "/v1/groups/{group}/parameter-updates" => None,
        _ if route.starts_with("/v1/users/{user}/") => Some("user"),
        _ if route.starts_with("/v1/data/") && method == Method::POST => None,
        _ => return None,
    };
    Some(Reach { own })
}

fn confine(node: &Node, user: &MemberId, parts: &Parts) -> Result<(), Problem> {
    let route = parts.extensions.get().map_or("", MatchedPath::as_str);
    let Some(Reach { own }) = reach(&parts.method, route) else {
        return Err(forbidden("a user's token does not reach this route".into()));
    };
    if let Some(name) = own {
        Caller::User(user.clone()).acts_as(&path_parameter(parts, name)?)?;
    }
    if route.contains("{group}") {
        let group = path_parameter(parts, "group")?;
        // The same words whether or not the group exists.
        if !node.registry().is_member(&group, user) {
            let cause = format!("the token's user is no member of {:?}", group.as_str());
            return Err(forbidden(cause));
        }
    }
    Ok(())
}

fn forbidden(cause: String) -> Problem {
    let fix = "act as the token's user, or present the operator's token";
    let fault = Fault::new("Authorization", cause, fix);
    Problem::new(StatusCode::FORBIDDEN, fault)
}

fn no_token() -> Response {
    unauthorized("there is no bearer token", "Bearer")
}

fn wrong_token() -> Response {
    let challenge = r#"Bearer error="invalid_token""#;
    unauthorized("the bearer token is wrong", challenge)
}

fn unauthorized(cause: &str, challenge: &'static str) -> Response {
    let fix = "send `Authorization: Bearer TOKEN` with the content of the relay's `token_file`, \
               or with a user's token that has not been withdrawn";
    let fault = Fault::new("Authorization", cause, fix);
    let problem = Problem::new(StatusCode::UNAUTHORIZED, fault);
    ([(header::WWW_AUTHENTICATE, challenge)], problem).into_response()
}

/// The scheme alone, as from an unset variable, is a wrong token and not the absence of one.
pub(super) fn bearer(headers: &HeaderMap) -> Option<&[u8]> {
    const SCHEME: &[u8] = b"Bearer";
    let mut values = headers.get_all(header::AUTHORIZATION).iter();
    values.find_map(|value| {
        let (scheme, token) = value.as_bytes().split_at_checked(SCHEME.len())?;
        let is_apart = token.first().is_none_or(u8::is_ascii_whitespace);
        (is_apart && scheme.eq_ignore_ascii_case(SCHEME)).then(|| token.trim_ascii())
    })
}
