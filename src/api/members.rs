//! `/v1/groups/{group}/members`.

use std::net::SocketAddr;
use std::time::Instant;

use axum::Json;
use axum::extract::{RawQuery, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::extract::{Body, SMALL_BODY_BYTES, Taker, definition};
use super::feedback::Link;
use super::sdp::{self, Negotiation};
use super::{NodeState, Problem};
use crate::config::{Fault, GroupId, Member, MemberId, NodeName};
use crate::control::{Edit, Group, Registry};
use crate::wire::MediaKind;

/// A member's definition, and what the relay has noticed about it.
#[derive(Serialize, ToSchema)]
pub(super) struct MemberView {
    #[serde(flatten)]
    definition: Member,
    /// True if it has a `control_key`. Sent back without one, it keeps the key.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    #[schema(required = false)]
    control_protected: bool,
    /// Present while another node than its `node` serves it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(read_only)]
    served_by: Option<NodeName>,
    /// Present if it cannot work with the addresses or the cache of the node that serves it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(read_only)]
    misfit: Option<String>,
    /// Present while its affiliation is not what `affiliated` says.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(read_only)]
    affiliated_now: Option<bool>,
    /// Where its video seems to come from now, as after a NAT rebinding. That video is dropped.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(read_only, value_type = Option<String>)]
    source_mismatch: Option<SocketAddr>,
    /// Likewise for its audio.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(read_only, value_type = Option<String>)]
    audio_source_mismatch: Option<SocketAddr>,
    /// Present while frames of its transmission are left out, and for five seconds after.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(read_only, value_type = Option<String>, example = "rate_limit")]
    throttled: Option<crate::media::Throttle>,
    /// Present while it reports on the video that it receives.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(read_only, inline)]
    link: Option<Link>,
}

const REPORTED_KEYS: [&str; 7] = [
    "served_by",
    "misfit",
    "throttled",
    "affiliated_now",
    "link",
    "source_mismatch",
    "audio_source_mismatch",
];

impl MemberView {
    pub fn of(registry: &Registry, group: &Group, member: &Member, now: Instant) -> Self {
        let mismatch = |kind| registry.source_mismatch(group, &member.id, kind, now);
        let link = registry
            .feedback()
            .link(&group.settings.id, &member.id, now);
        let map = registry.map().filter(|_| member.node.is_some());
        let server = map.map(|map| map.server_of(member));
        let misfits = server.map(|node| registry.misfits(&group.settings, member, node));
        Self {
            definition: member.clone(),
            served_by: server
                .filter(|it| member.node.as_ref() != Some(it))
                .cloned(),
            misfit: misfits.and_then(|faults| Some(faults.first()?.to_string())),
            affiliated_now: Some(registry.is_affiliated(&group.settings.id, member))
                .filter(|now| *now != member.affiliated),
            control_protected: member.control_key.is_some(),
            source_mismatch: mismatch(MediaKind::Video),
            audio_source_mismatch: mismatch(MediaKind::Audio),
            throttled: registry.throttled(group, &member.id, now),
            link: link.map(|link| Link::of(link, now)),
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

/// Reads the definition of the member `id` of `group`, if that exists yet.
fn read(
    id: &str,
    mut object: Map<String, Value>,
    group: Option<&Group>,
) -> Result<Member, Vec<Fault>> {
    let protected = object.remove("control_protected").unwrap_or_default();
    let refuse = |cause, fix| vec![Fault::new("control_protected", cause, fix)];
    if !protected.is_null() && !protected.is_boolean() {
        return Err(refuse(
            "is neither true nor false",
            "write true to keep the member's key",
        ));
    }
    let mut member: Member = definition(id, object, &REPORTED_KEYS)?;
    if protected == true && member.control_key.is_none() {
        let key = group.and_then(|group| group.member(&member.id).ok()?.control_key.clone());
        let fix = "give `control_key`, or remove `control_protected`";
        member.control_key = Some(key.ok_or_else(|| refuse("there is no key to keep", fix))?);
    }
    Ok(member)
}

/// An offer comes from the member and says nothing of its key, so it must not take that away.
fn keep_protection(present: &Member, keys: &mut Map<String, Value>) -> Result<(), Fault> {
    if present.control_key.is_none()
        || keys.contains_key("control_key")
        || *keys.entry("control_protected").or_insert(true.into()) != true
    {
        return Ok(());
    }
    if !keys.contains_key("control") {
        let cause = "the member has a key, and the offer has no MCVideo line";
        let fix = "give `control_protected=false` to drop the key";
        return Err(Fault::new("control_protected", cause, fix));
    }
    if let Some(mki) = present.control_mki {
        keys.entry("control_mki").or_insert(mki.into());
    }
    Ok(())
}

/// Reads a definition that stands inside a body, and so has its own `id`.
pub(super) fn listed(entry: Value, group: Option<&Group>) -> Result<Member, Vec<Fault>> {
    let Value::Object(object) = entry else {
        return Err(vec![Fault::new(
            "",
            "is not an object",
            "write an object with `id` and `video`",
        )]);
    };
    let Some(id) = object.get("id").and_then(Value::as_str).map(str::to_owned) else {
        return Err(vec![Fault::new(
            "id",
            "is missing or not text",
            "write the member's identifier in quotes",
        )]);
    };
    read(&id, object, group)
}

/// A definition, or an offer with any keys of a definition.
#[derive(ToSchema)]
struct MemberRequest {
    #[schema(value_type = Member)]
    #[serde(flatten)]
    keys: Map<String, Value>,
    /// An SDP offer. With it, `video` may be left out.
    sdp: Option<String>,
}

impl MemberRequest {
    fn read(
        id: &MemberId,
        body: &Body<SMALL_BODY_BYTES>,
        is_sdp: bool,
        query: &str,
    ) -> Result<Self, Problem> {
        let mut keys = if is_sdp {
            Map::new()
        } else {
            body.object(id.as_str())?
        };
        let sdp = match keys.remove("sdp") {
            _ if is_sdp => Some(body.text().into_owned()),
            None | Some(Value::Null) => None,
            Some(Value::String(text)) => Some(text),
            Some(_) => {
                return Err(
                    Fault::new("sdp", "is not text", "write the offer as one string").into(),
                );
            }
        };
        if sdp.is_some() {
            sdp::add_parameters(query, &mut keys)?;
        }
        Ok(Self { keys, sdp })
    }
}

#[derive(Serialize, ToSchema)]
struct MemberReply {
    #[serde(flatten)]
    member: MemberView,
    /// The answer, if there was an offer.
    #[serde(skip_serializing_if = "Option::is_none")]
    sdp: Option<String>,
}

/// Whether a body is declared to be SDP or, as from `curl --data-binary`, plainly is.
fn is_sdp(headers: &HeaderMap, body: &str) -> bool {
    let declared = headers
        .get(header::CONTENT_TYPE)
        .and_then(|value| value.to_str().ok()?.split(';').next());
    let start = body.trim_start_matches('\u{feff}').trim_start();
    declared.is_some_and(|name| name.trim().eq_ignore_ascii_case(sdp::MEDIA_TYPE))
        || start.starts_with("v=")
        || start.starts_with("SDP:")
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
///
/// An SDP offer, as the body or under `sdp`, gets an answer in the same form. The member's other
/// keys may then be query parameters.
#[utoipa::path(put, path = "/v1/groups/{group}/members/{member}", tag = "members",
    request_body(content((MemberRequest = "application/json"), (String = "application/sdp"))),
    responses(
        (status = OK, description = "Updated", content((MemberReply = "application/json"), (String = "application/sdp"))),
        (status = CREATED, description = "Created", content((MemberReply = "application/json"), (String = "application/sdp"))),
        (status = NOT_FOUND, description = "No such group"),
        (status = CONFLICT, description = "The config file defines the group, another member has the address or key, or a limit is reached"),
        (status = INSUFFICIENT_STORAGE, description = "The store's disk is full"),
        (status = SERVICE_UNAVAILABLE, description = "The store's disk fails or is stuck"),
    ))]
pub(super) async fn put_member(
    State(node): NodeState,
    group: GroupId,
    id: MemberId,
    Taker(taker): Taker,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
    body: Body<SMALL_BODY_BYTES>,
) -> Result<Response, Problem> {
    let is_sdp = is_sdp(&headers, &body.text());
    let MemberRequest { mut keys, sdp } =
        MemberRequest::read(&id, &body, is_sdp, &query.unwrap_or_default())?;
    let (member, accepted) = {
        let registry = node.registry();
        let group = registry.group(&group).ok();
        let present = group.and_then(|group| group.member(&id).ok());
        let named = keys.get("node").and_then(|it| it.as_str()?.parse().ok());
        let site = named.or_else(|| present?.node.clone()).or(taker.clone());
        let via = keys.get("via").and_then(|it| it.as_str()?.parse().ok());
        let listen = &registry.listen_for(site.as_ref(), via);
        let offer = sdp
            .map(|text| Negotiation::open(&text, &mut keys, listen))
            .transpose()?;
        if offer.is_some()
            && let Some(present) = present
        {
            keep_protection(present, &mut keys)?;
        }
        let mut member = read(id.as_str(), keys, group)?;
        if let Some(offer) = &offer
            && member.parameter_sets.is_none()
            && group.is_some_and(|group| group.settings.media == crate::config::Media::Clear)
        {
            member.parameter_sets = offer.parameter_sets().map(Box::new);
        }
        let accepted = offer
            .map(|offer| offer.accept(&member, listen))
            .transpose()?;
        (member, accepted)
    };
    let edit = Edit::PutMember(group.clone(), member);
    let status = StatusCode::from(node.define_for(taker.as_ref(), edit).await?);
    let answer = match accepted {
        Some(accepted) => Some(accepted.answer(&node, &group, &id).await?),
        None => None,
    };
    let Json(member) = MemberView::find(&node.registry(), &group, &id)?;
    if answer.is_some() {
        // It may carry a grant.
        node.saved().await;
    }
    Ok(match answer {
        Some(answer) if is_sdp => {
            (status, [(header::CONTENT_TYPE, sdp::MEDIA_TYPE)], answer).into_response()
        }
        sdp => (status, Json(MemberReply { member, sdp })).into_response(),
    })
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
