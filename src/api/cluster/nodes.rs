//! `/v1/cluster/nodes`: forgetting a node that is gone for good.

use axum::extract::State;
use axum::http::StatusCode;
use axum::http::request::Parts;

use super::view::no_cluster;
use crate::api::extract::path_parameter;
use crate::api::{NodeState, Problem};
use crate::config::{Fault, NodeName};
use crate::control::Registry;

/// Forget a node that is gone for good
#[utoipa::path(delete, path = "/v1/cluster/nodes/{node}", tag = "relay",
    responses(
        (status = NO_CONTENT, description = "Forgotten"),
        (status = CONFLICT, description = "It is running, or a group or member still names it"),
        (status = SERVICE_UNAVAILABLE, description = "etcd does not answer"),
    ))]
pub(in crate::api) async fn delete_node(
    State(node): NodeState,
    parts: Parts,
) -> Result<StatusCode, Problem> {
    let name: NodeName = path_parameter(&parts, "node")?;
    let cluster = node.cluster().ok_or_else(no_cluster)?;
    let unchanged = cluster.catalogue.unchanged();
    check_unused(&node.registry(), &name)?;
    let (status, cause, fix) = match cluster.forget(&name, unchanged).await {
        Ok(true) => return Ok(StatusCode::NO_CONTENT),
        Ok(false) => (
            StatusCode::CONFLICT,
            "the node has come back, or a definition has changed meanwhile".into(),
            "try again",
        ),
        Err(error) => (
            StatusCode::SERVICE_UNAVAILABLE,
            error.to_string(),
            "try again once this node reaches etcd",
        ),
    };
    Err(Problem::new(status, Fault::new("etcd", cause, fix)))
}

fn check_unused(registry: &Registry, name: &NodeName) -> Result<(), Problem> {
    let refuse = |status, cause: String, fix: &str| {
        let fault = Fault::new("node", format!("{:?} {cause}", name.as_str()), fix);
        Err(Problem::new(status, fault))
    };
    let Some(site) = registry.map().and_then(|map| map.sites.get(name)) else {
        let cause = "is no node of this cluster".into();
        return refuse(StatusCode::NOT_FOUND, cause, "check the name");
    };
    if site.is_live {
        return refuse(StatusCode::CONFLICT, "is running".into(), "stop it first");
    }
    for group in registry.groups_after(None) {
        let id = group.settings.id.as_str();
        if group.settings.home.as_ref() == Some(name) {
            let fix = "give the group another `home`, or remove it";
            return refuse(
                StatusCode::CONFLICT,
                format!("is the home of group {id:?}"),
                fix,
            );
        }
        let mut members = group.members().iter();
        if let Some(member) = members.find(|member| member.node.as_ref() == Some(name)) {
            let member = member.id.as_str();
            let cause = format!("is the node of member {member:?} in group {id:?}");
            let fix = "give the member another `node`, or remove it";
            return refuse(StatusCode::CONFLICT, cause, fix);
        }
    }
    Ok(())
}
