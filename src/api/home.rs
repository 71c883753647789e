//! In a cluster, has the requests about a call answered by the node that decides it.

use std::time::Duration;

use axum::extract::{FromRequest, MatchedPath, Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use tokio::time::{Instant, sleep, timeout_at};

use super::extract::{Body, SMALL_BODY_BYTES, path_parameter};
use super::{NodeState, Problem};
use crate::config::{Fault, GroupId, MemberId};
use crate::control::cluster::homes::{Arbiter, Confirmation};
use crate::control::cluster::mesh::PassedOn;

const RETRY: Duration = Duration::from_millis(20);
/// What a node answers to another that has taken it for the home. No client sees it.
const NOT_HOME: StatusCode = StatusCode::MISDIRECTED_REQUEST;

/// What a request needs of a call.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Need {
    Grant,
    Change,
    /// Parameter updates are kept by the home alone.
    Adaptation,
}

fn need(parts: &Parts) -> Option<Need> {
    let route = parts.extensions.get().map(MatchedPath::as_str)?;
    let subject = route
        .strip_prefix("/v1/groups/{group}/")?
        .split('/')
        .next()?;
    match (subject, &parts.method) {
        ("parameter-updates", _) => Some(Need::Adaptation),
        ("transmissions", &Method::PUT) => Some(Need::Grant),
        ("transmissions" | "call" | "receptions", &Method::PUT | &Method::DELETE) => {
            Some(Need::Change)
        }
        _ => None,
    }
}

pub(super) async fn pass(State(node): NodeState, request: Request, next: Next) -> Response {
    let Some(cluster) = node.cluster() else {
        return next.run(request).await;
    };
    let (parts, body) = request.into_parts();
    let Some((need, group)) = need(&parts).zip(path_parameter::<GroupId>(&parts, "group").ok())
    else {
        return next.run(Request::from_parts(parts, body)).await;
    };
    let member = path_parameter::<MemberId>(&parts, "member").ok();
    let member = member.as_ref().filter(|_| need != Need::Adaptation);
    // It is read first, so that it can be sent again and nothing waits between finding and deciding.
    let whole = Request::from_parts(parts.clone(), body);
    let body = match Body::<SMALL_BODY_BYTES>::from_request(whole, &()).await {
        Ok(body) => body.into_bytes(),
        Err(problem) => return problem.into_response(),
    };
    let request = || Request::from_parts(parts.clone(), body.clone().into());
    let is_passed_on = parts.extensions.get::<PassedOn>().is_some();
    let deadline = Instant::now() + cluster.request_patience();
    while let Ok(arbiter) = timeout_at(deadline, node.arbiter_of(&group, member)).await {
        match arbiter {
            Arbiter::Here { may_grant: false } if need == Need::Grant => break,
            Arbiter::Here { .. } => {
                let response = next.clone().run(request()).await;
                if need == Need::Adaptation {
                    return response;
                }
                match node.confirm(&group).await {
                    Confirmation::Ungranted if need == Need::Grant => break,
                    Confirmation::Stands | Confirmation::Ungranted => return response,
                    Confirmation::Void => {}
                }
            }
            Arbiter::At(_) if is_passed_on => return NOT_HOME.into_response(),
            Arbiter::At(home) => tokio::select! {
                reply = cluster.mesh.request(&home, request()) => match reply {
                    Ok(response) if response.status() != NOT_HOME => return response,
                    // Asking again does no harm, even if the first has been carried out.
                    _ => {}
                },
                () = node.replaced(&group, member, &home) => {}
            },
        }
        if Instant::now() >= deadline {
            break;
        }
        sleep(RETRY).await;
    }
    cut_off()
}

fn cut_off() -> Response {
    let cause = "this node is cut off from the group's home, from etcd or from the member's node";
    let fix = "see `mcrelay ctl cluster`, and try again; with `cut_off = \"local\"` under [cluster], \
               a node grants to its own members while it is cut off";
    let fault = Fault::new("cluster", cause, fix);
    let problem = Problem::new(StatusCode::SERVICE_UNAVAILABLE, fault).with_cause("cut_off");
    ([(header::RETRY_AFTER, HeaderValue::from(1))], problem).into_response()
}
