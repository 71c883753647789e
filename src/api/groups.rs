//! `/v1/groups`.

use std::collections::HashSet;
use std::num::NonZeroUsize;

use axum::Json;
use axum::extract::{RawQuery, State};
use axum::http::StatusCode;
use serde::Serialize;
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::extract::{Body, GROUP_BODY_BYTES, Taker, definition, parameters};
use super::members::{self, MemberList};
use super::problem::nested;
use super::{NodeState, Problem};
use crate::config::{Fault, GroupId, GroupSettings, Member, NodeName, relay_ssrc};
use crate::control::{Edit, Group, Origin, Registry};

/// A group's settings and counts.
#[derive(Serialize, ToSchema)]
struct GroupSummary {
    #[serde(flatten)]
    settings: GroupSettings,
    /// The API may change only the groups that it made.
    #[schema(read_only, inline)]
    defined_in: DefinedIn,
    /// Present while another node than its `home` arbitrates for it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(read_only)]
    served_by: Option<NodeName>,
    #[schema(read_only)]
    member_count: usize,
    #[schema(read_only)]
    transmitter_count: usize,
    #[schema(read_only)]
    queue_length: usize,
    /// The SSRC that members put in the header of their control messages to this group.
    #[schema(read_only, format = Int64)]
    relay_ssrc: u32,
}

const REPORTED_KEYS: [&str; 6] = [
    "served_by",
    "defined_in",
    "member_count",
    "transmitter_count",
    "queue_length",
    "relay_ssrc",
];

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(super) enum DefinedIn {
    Config,
    Api,
}

impl From<&Origin> for DefinedIn {
    fn from(origin: &Origin) -> Self {
        match origin {
            Origin::Config(_) => Self::Config,
            Origin::Api => Self::Api,
        }
    }
}

impl GroupSummary {
    fn of(registry: &Registry, group: &Group) -> Self {
        let stand_in = |home| Some(registry.map()?.holder(home)).filter(|it| *it != home);
        Self {
            served_by: group.settings.home.as_ref().and_then(stand_in).cloned(),
            settings: group.settings.clone(),
            defined_in: (&group.origin).into(),
            member_count: group.members().len(),
            relay_ssrc: relay_ssrc(&group.settings.id).0,
            transmitter_count: group.call.arbiter().transmitters().len(),
            queue_length: group.call.arbiter().queue().len(),
        }
    }
}

/// A group with its members.
#[derive(Serialize, ToSchema)]
pub(super) struct GroupView {
    #[serde(flatten)]
    summary: GroupSummary,
    #[serde(flatten)]
    members: MemberList,
}

impl GroupView {
    fn of(registry: &Registry, id: &GroupId) -> Result<Json<Self>, Problem> {
        let group = registry.group(id)?;
        Ok(Json(Self {
            summary: GroupSummary::of(registry, group),
            members: MemberList::of(registry, group),
        }))
    }
}

/// A group's settings, and any members to add or replace with them.
#[derive(ToSchema)]
struct GroupDefinition {
    #[serde(flatten)]
    settings: GroupSettings,
    /// Each needs its `id`. The key may also be `member`, as in the config file.
    #[schema(required = false)]
    members: Vec<Member>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct GroupList {
    groups: Vec<GroupSummary>,
    /// The `after` of the next page, if there is one.
    #[serde(skip_serializing_if = "Option::is_none")]
    next: Option<GroupId>,
}

/// List the groups, in the order of their identifiers
#[utoipa::path(get, path = "/v1/groups", tag = "groups",
    params(
        ("limit" = Option<usize>, Query, minimum = 1, description = "The most groups to return; by default all"),
        ("after" = Option<String>, Query, description = "Start after this identifier"),
    ),
    responses((status = OK, description = "The groups, without their members", body = GroupList)))]
pub(super) async fn list_groups(
    State(node): NodeState,
    RawQuery(query): RawQuery,
) -> Result<Json<GroupList>, Problem> {
    let (after, limit) = page(&query.unwrap_or_default())?;
    let registry = node.registry();
    let mut rest = registry.groups_after(after.as_deref());
    let summary = |group| GroupSummary::of(&registry, group);
    let groups: Vec<_> = rest.by_ref().take(limit).map(summary).collect();
    let next = rest
        .next()
        .and(groups.last())
        .map(|last| last.settings.id.clone());
    Ok(Json(GroupList { groups, next }))
}

/// The `after` and `limit` of a query string.
pub(super) fn page(query: &str) -> Result<(Option<String>, usize), Fault> {
    let (mut after, mut limit) = (None, NonZeroUsize::MAX);
    for (key, value) in parameters(query)? {
        match (key.as_str(), value) {
            ("after", id) => after = Some(id),
            ("limit", number) => {
                let refuse =
                    |_| Fault::new("limit", "is not a count", "write a whole number from 1 up");
                limit = number.parse().map_err(refuse)?;
            }
            (key, _) => {
                return Err(Fault::new(
                    key,
                    "unknown parameter",
                    "use `limit` and `after`",
                ));
            }
        }
    }
    Ok((after, limit.get()))
}

/// Show a group with its members
#[utoipa::path(get, path = "/v1/groups/{group}", tag = "groups",
    responses((status = OK, description = "The group", body = GroupView)))]
pub(super) async fn get_group(
    State(node): NodeState,
    id: GroupId,
) -> Result<Json<GroupView>, Problem> {
    GroupView::of(&node.registry(), &id)
}

/// Create a group or replace its settings
///
/// Settings that are left out take their defaults. The members stay; those listed in the body are
/// added or replaced, all or none.
#[utoipa::path(put, path = "/v1/groups/{group}", tag = "groups",
    request_body = Option<GroupDefinition>,
    responses(
        (status = OK, description = "Updated", body = GroupView),
        (status = CREATED, description = "Created", body = GroupView),
        (status = CONFLICT, description = "The config file defines the group, two members clash, or a limit is reached"),
        (status = INSUFFICIENT_STORAGE, description = "The store's disk is full"),
        (status = SERVICE_UNAVAILABLE, description = "The store's disk fails or is stuck"),
    ))]
pub(super) async fn put_group(
    State(node): NodeState,
    id: GroupId,
    Taker(taker): Taker,
    body: Body<GROUP_BODY_BYTES>,
) -> Result<(StatusCode, Json<GroupView>), Problem> {
    let object = body.object(id.as_str())?;
    let key = if object.contains_key("member") {
        "member"
    } else {
        "members"
    };
    let GroupDefinition { settings, members } =
        GroupDefinition::read(&id, object, key, node.registry().group(&id).ok())?;
    let listed: Vec<_> = members.iter().map(|member| member.id.clone()).collect();
    let edit = Edit::PutGroup(settings, members);
    match node.define_for(taker.as_ref(), edit).await {
        Ok(defined) => Ok((defined.into(), GroupView::of(&node.registry(), &id)?)),
        Err(refusal) => Err(
            match listed.iter().position(|id| Some(id) == refusal.culprit()) {
                Some(index) => Problem::within(&format!("{key}[{index}]"), refusal),
                None => refusal.into(),
            },
        ),
    }
}

impl GroupDefinition {
    /// `key` is the one that lists the members, and `present` the group as it is.
    fn read(
        id: &GroupId,
        mut object: Map<String, Value>,
        key: &str,
        present: Option<&Group>,
    ) -> Result<Self, Vec<Fault>> {
        let entries = match object.remove(key) {
            None | Some(Value::Null) => Vec::new(),
            Some(Value::Array(entries)) => entries,
            Some(_) => {
                return Err(vec![Fault::new(
                    key,
                    "is not a list",
                    "write a list of members",
                )]);
            }
        };
        let settings: GroupSettings = definition(id.as_str(), object, &REPORTED_KEYS)?;
        let faults = settings.feedback_faults();
        if !faults.is_empty() {
            return Err(faults);
        }
        let mut seen = HashSet::new();
        let members = entries.into_iter().enumerate().map(|(index, entry)| {
            let member = members::listed(entry, present).and_then(|member| {
                match seen.insert(member.id.clone()) {
                    true => Ok(member),
                    false => Err(vec![Fault::new(
                        "id",
                        "is listed twice",
                        "list each member once",
                    )]),
                }
            });
            member.map_err(|faults| nested(&format!("{key}[{index}]"), faults))
        });
        Ok(Self {
            settings,
            members: members.collect::<Result<_, _>>()?,
        })
    }
}

/// Remove a group with its members and transmissions
#[utoipa::path(delete, path = "/v1/groups/{group}", tag = "groups",
    responses(
        (status = NO_CONTENT, description = "Removed"),
        (status = CONFLICT, description = "The config file defines the group"),
        (status = INSUFFICIENT_STORAGE, description = "The store's disk is full"),
        (status = SERVICE_UNAVAILABLE, description = "The store's disk fails or is stuck"),
    ))]
pub(super) async fn delete_group(
    State(node): NodeState,
    id: GroupId,
) -> Result<StatusCode, Problem> {
    node.define(Edit::RemoveGroup(id)).await?;
    Ok(StatusCode::NO_CONTENT)
}
