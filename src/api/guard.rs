//! What every request passes before its route: the checks on browsers, the token, the rates.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use axum::extract::{Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use super::access::{Access, Refused};
use super::actor::Peer;
use super::auth::{self, Caller};
use super::extract::BodyTimeout;
use super::rate::{Buckets, ClientAddress};
use super::server::Activity;
use super::{Problem, browser};
use crate::config::{ApiRules, Fault, MemberId};
use crate::control::Node;
use crate::control::cluster::mesh::{PassedOn, Principal};

/// Whose allowance a request uses. Nobody can use up that of a token without having the token,
/// even from behind the same proxy.
#[derive(PartialEq, Eq, Hash)]
enum Account {
    Anonymous(ClientAddress),
    Operator(ClientAddress),
    User(MemberId),
}

pub(super) struct Guard {
    node: Arc<Node>,
    access: Access,
    requests: Mutex<Buckets<Account>>,
    failures: Mutex<Buckets<ClientAddress>>,
}

pub(super) async fn check(
    State(guard): State<Arc<Guard>>,
    request: Request,
    next: Next,
) -> Response {
    let mut response = guard.answer(request, next).await;
    match response.status() {
        StatusCode::PAYLOAD_TOO_LARGE => guard.access.count(Refused::TooLarge),
        StatusCode::REQUEST_TIMEOUT => guard.access.count(Refused::TooSlow),
        StatusCode::UNAUTHORIZED => guard.access.count(Refused::Unauthorized),
        _ => {}
    }
    // Where a browser sends no `Sec-Fetch-Site`, these keep a reply from the page that embeds it.
    for (name, value) in [
        ("cross-origin-resource-policy", "same-origin"),
        ("x-content-type-options", "nosniff"),
    ] {
        let value = HeaderValue::from_static(value);
        response.headers_mut().insert(name, value);
    }
    response
}

impl Guard {
    pub fn new(node: Arc<Node>, access: Access) -> Self {
        Self {
            node,
            access,
            requests: Mutex::new(Buckets::per(Duration::from_secs(1))),
            failures: Mutex::new(Buckets::per(Duration::from_secs(60))),
        }
    }

    async fn answer(&self, mut request: Request, next: Next) -> Response {
        let rules = self.access.rules();
        let body_timeout = BodyTimeout(rules.settings.body_timeout);
        request.extensions_mut().insert(body_timeout);
        if request.extensions().get::<PassedOn>().is_some() {
            return next.run(vouched_for(request)).await;
        }
        if let Err((reason, problem)) = browser::check(&rules, &request) {
            self.access.count(reason);
            return problem.into_response();
        }
        let extensions = request.extensions_mut();
        let Peer(peer) = *extensions.get().expect("the server notes the address");
        let address = ClientAddress::from(peer.ip());
        let pass = match auth::identify(&self.node, &rules, &request) {
            Ok(pass) => pass,
            Err(failure) => {
                let refusal = self.limit_failures(&rules, address);
                return refusal.unwrap_or_else(|| failure.into_response());
            }
        };
        if let Some(caller) = pass.caller().filter(|_| self.node.cluster().is_some()) {
            let user = match caller {
                Caller::Operator => None,
                Caller::User(user) => Some(user),
            };
            let address = peer;
            request.extensions_mut().insert(Principal { user, address });
        }
        match self.limit_requests(&rules, address, pass.caller()) {
            Some(refusal) => refusal,
            None => (pass.admit(&self.node, &self.access, rules, request, next)).await,
        }
    }

    fn limit_requests(
        &self,
        rules: &ApiRules,
        address: ClientAddress,
        caller: Option<Caller>,
    ) -> Option<Response> {
        let settings = &rules.settings;
        let general = ("max_requests_per_s", settings.max_requests_per_s);
        let own = ("max_user_requests_per_s", settings.max_user_requests_per_s);
        let (account, (key, limit)) = match caller {
            None => (Account::Anonymous(address), general),
            Some(Caller::Operator) => (Account::Operator(address), general),
            Some(Caller::User(user)) => (Account::User(user), own),
        };
        let mut requests = self.requests.lock().unwrap_or_else(PoisonError::into_inner);
        let wait = requests.take(account, limit, Instant::now()).err()?;
        self.access.count(Refused::Rate);
        let cause = format!("more than {limit} requests came in a second");
        let fix = format!("wait as Retry-After says, or raise `{key}` under [api]");
        Some(too_many(Fault::new("rate", cause, fix), wait))
    }

    fn limit_failures(&self, rules: &ApiRules, address: ClientAddress) -> Option<Response> {
        let limit = rules.settings.max_auth_failures_per_min;
        let mut failures = self.failures.lock().unwrap_or_else(PoisonError::into_inner);
        let wait = failures.take(address, limit, Instant::now()).err()?;
        self.access.count(Refused::AuthFailures);
        let cause = format!("the token was missing or wrong more than {limit} times in a minute");
        let fix = "send a valid token, which is accepted at once";
        let refusal = too_many(Fault::new("Authorization", cause, fix), wait);
        // Each further guess costs a connection.
        Some(([(header::CONNECTION, "close")], refusal).into_response())
    }
}

/// The node that took the request has made all these checks, by its own token and limits.
fn vouched_for(mut request: Request) -> Request {
    let extensions = request.extensions_mut();
    if let Some(Principal { user, address }) = extensions.get().cloned() {
        extensions.insert(user.map_or(Caller::Operator, Caller::User));
        extensions.insert(Peer(address));
        extensions.insert(Activity::unwatched());
    }
    request
}

fn too_many(fault: Fault, wait: Duration) -> Response {
    let seconds = wait.as_secs_f64().ceil() as u64;
    let problem = Problem::new(StatusCode::TOO_MANY_REQUESTS, fault);
    ([(header::RETRY_AFTER, HeaderValue::from(seconds))], problem).into_response()
}
