//! The HTTP API. Handlers only translate: every decision is the control plane's.

mod access;
mod actor;
mod auth;
mod browser;
mod call;
mod cluster;
mod data;
mod direct;
mod drain;
mod events;
mod explain;
mod extract;
mod feedback;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzzing;
mod groups;
mod guard;
mod home;
mod members;
mod metrics;
mod openapi;
mod overview;
mod page;
mod parameter_updates;
mod private_calls;
mod problem;
mod rate;
mod receptions;
mod reload;
mod sdp;
mod server;
mod status;
mod tls;
mod transmissions;
mod users;

use std::sync::Arc;

use axum::http::{Method, StatusCode, Uri};
use axum::{Extension, Router, middleware};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::config::Fault;
use crate::control::{Defined, Node};
use problem::Problem;

pub(crate) use access::Access;
pub(crate) use cluster::UNREACHABLE;
pub(crate) use drain::Drain;
pub(crate) use server::{MAX_CONNECTIONS, bind, serve};

type NodeState = axum::extract::State<Arc<Node>>;

pub(crate) fn router(node: Arc<Node>, access: Access) -> Router {
    let (router, description) = OpenApiRouter::with_openapi(openapi::outline())
        .routes(routes!(groups::list_groups))
        .routes(routes!(
            groups::get_group,
            groups::put_group,
            groups::delete_group
        ))
        .routes(routes!(members::list_members))
        .routes(routes!(
            members::get_member,
            members::put_member,
            members::delete_member
        ))
        .routes(routes!(explain::explain_member))
        .merge(overview::routes())
        .routes(routes!(transmissions::list_transmissions))
        .routes(routes!(
            transmissions::get_transmission,
            transmissions::request_transmission,
            transmissions::end_transmission
        ))
        .routes(routes!(
            private_calls::get_private_call,
            private_calls::put_private_call,
            private_calls::delete_private_call
        ))
        .routes(routes!(events::get_events))
        .merge(users::routes())
        .merge(data::routes(&node))
        .routes(routes!(
            call::get_call,
            call::upgrade_call,
            call::cancel_call
        ))
        .routes(routes!(receptions::list_receptions))
        .routes(routes!(
            receptions::start_reception,
            receptions::end_reception
        ))
        .routes(routes!(
            parameter_updates::get_parameter_updates,
            parameter_updates::request_parameter_update
        ))
        .routes(routes!(parameter_updates::respond_to_parameter_update))
        .routes(routes!(direct::get_direct))
        .routes(routes!(
            direct::start_direct_call,
            direct::leave_direct_call
        ))
        .routes(routes!(direct::accept_direct_call))
        .routes(routes!(
            direct::upgrade_direct_call,
            direct::cancel_direct_urgency
        ))
        .routes(routes!(direct::raise_alert, direct::cancel_alert))
        .routes(routes!(direct::clear_emergency))
        .routes(routes!(cluster::view::get_cluster))
        .routes(routes!(cluster::nodes::delete_node))
        .routes(routes!(status::get_status))
        .routes(routes!(reload::reload_config))
        .routes(routes!(status::get_health))
        .routes(routes!(metrics::get_metrics))
        .routes(routes!(openapi::get_openapi))
        .split_for_parts();
    let router = router
        .merge(page::routes())
        .fallback(no_route)
        .method_not_allowed_fallback(wrong_method)
        .layer(middleware::from_fn_with_state(node.clone(), home::pass))
        .layer(middleware::from_fn_with_state(
            node.clone(),
            cluster::settle,
        ))
        .layer(middleware::from_fn(actor::name))
        .layer(Extension(openapi::finish(description)))
        .layer(Extension(access.clone()))
        .with_state(node.clone());
    let guard = Arc::new(guard::Guard::new(node, access));
    router.layer(middleware::from_fn_with_state(guard, guard::check))
}

async fn no_route(uri: Uri) -> Problem {
    let cause = format!("there is no route {:.200}", uri.path());
    let fix = "see /openapi.json for the routes, and write a / inside an identifier as %2F";
    Problem::new(StatusCode::NOT_FOUND, Fault::new("path", cause, fix))
}

async fn wrong_method(method: Method) -> Problem {
    let cause = format!("this route does not take {:.20}", method.as_str());
    let fault = Fault::new("method", cause, "use one of those in the Allow header");
    Problem::new(StatusCode::METHOD_NOT_ALLOWED, fault)
}

impl From<Defined> for StatusCode {
    fn from(defined: Defined) -> Self {
        match defined {
            Defined::Created => Self::CREATED,
            Defined::Removed => Self::NO_CONTENT,
            Defined::Updated => Self::OK,
        }
    }
}
