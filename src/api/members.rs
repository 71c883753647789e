//! `/v1/groups/{group}/members`.

use std::net::SocketAddr;
use std::time::Instant;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::Serialize;
use utoipa::ToSchema;

use super::extract::{Body, SMALL_BODY_BYTES, definition};
use super::{NodeState, Problem};
use crate::config::{GroupId, Member, MemberId};
use crate::control::{Edit, Group, Registry};
use crate::wire::MediaKind;

/// A member's definition, and what the relay has noticed about it.
#[derive(Serialize, ToSchema)]
pub(super) struct MemberView {
    #[serde(flatten)]
    definition: Member,
    /// Where its video seems to come from now, as after a NAT rebinding. That video is dropped.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(read_only, value_type = Option<String>)]
    source_mismatch: Option<SocketAddr>,
    /// Likewise for its audio.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(read_only, value_type = Option<String>)]
    audio_source_mismatch: Option<SocketAddr>,
}

pub(super) const REPORTED_KEYS: [&str; 2] = ["source_mismatch", "audio_source_mismatch"];

impl MemberView {
    fn of(registry: &Registry, group: &Group, member: &Member, now: Instant) -> Self {
        let mismatch = |kind| registry.source_mismatch(group, &member.id, kind, now);
        Self {
            definition: member.clone(),
            source_mismatch: mismatch(MediaKind::Video),
            audio_source_mismatch: mismatch(MediaKind::Audio),
        }
    }

    fn find(registry: &Registry, group: &GroupId, id: &MemberId) -> Result<Json<Self>, Problem> {
        let group = registry.group(group)?;
        Ok(Json(Self::of(
            registry,
            group,
            group.member(id)?,
            Instant::now(),
        )))
    }
}

#[derive(Serialize, ToSchema)]
pub(super) struct MemberList {
    /// In the order of their identifiers.
    members: Vec<MemberView>,
}

impl MemberList {
    pub fn of(registry: &Registry, group: &Group) -> Self {
        let now = Instant::now();
        let view = |member| MemberView::of(registry, group, member, now);
        Self {
            members: group.members().iter().map(view).collect(),
        }
    }
}

/// List a group's members
#[utoipa::path(get, path = "/v1/groups/{group}/members", tag = "members",
    responses((status = OK, description = "The members", body = MemberList)))]
pub(super) async fn list_members(
    State(node): NodeState,
    group: GroupId,
) -> Result<Json<MemberList>, Problem> {
    let registry = node.registry();
    Ok(Json(MemberList::of(&registry, registry.group(&group)?)))
}

/// Show a member
#[utoipa::path(get, path = "/v1/groups/{group}/members/{member}", tag = "members",
    responses((status = OK, description = "The member", body = MemberView)))]
pub(super) async fn get_member(
    State(node): NodeState,
    group: GroupId,
    id: MemberId,
) -> Result<Json<MemberView>, Problem> {
    MemberView::find(&node.registry(), &group, &id)
}

/// Add a member or replace its definition
///
/// Keys that are left out take their defaults. A grant follows the member to its new addresses.
#[utoipa::path(put, path = "/v1/groups/{group}/members/{member}", tag = "members",
    request_body = Member,
    responses(
        (status = OK, description = "Updated", body = MemberView),
        (status = CREATED, description = "Created", body = MemberView),
        (status = NOT_FOUND, description = "No such group"),
        (status = CONFLICT, description = "The config file defines the group, another member has the address, or a limit is reached"),
        (status = INSUFFICIENT_STORAGE, description = "The store's disk is full"),
        (status = SERVICE_UNAVAILABLE, description = "The store's disk fails or is stuck"),
    ))]
pub(super) async fn put_member(
    State(node): NodeState,
    group: GroupId,
    id: MemberId,
    body: Body<SMALL_BODY_BYTES>,
) -> Result<(StatusCode, Json<MemberView>), Problem> {
    let member = definition(id.as_str(), body.object(id.as_str())?, &REPORTED_KEYS)?;
    let defined = node.define(Edit::PutMember(group.clone(), member)).await?;
    Ok((
        defined.into(),
        MemberView::find(&node.registry(), &group, &id)?,
    ))
}

/// Remove a member, and end its transmission
#[utoipa::path(delete, path = "/v1/groups/{group}/members/{member}", tag = "members",
    responses(
        (status = NO_CONTENT, description = "Removed"),
        (status = CONFLICT, description = "The config file defines the group"),
        (status = INSUFFICIENT_STORAGE, description = "The store's disk is full"),
        (status = SERVICE_UNAVAILABLE, description = "The store's disk fails or is stuck"),
    ))]
pub(super) async fn delete_member(
    State(node): NodeState,
    group: GroupId,
    id: MemberId,
) -> Result<StatusCode, Problem> {
    node.define(Edit::RemoveMember(group, id)).await?;
    Ok(StatusCode::NO_CONTENT)
}
