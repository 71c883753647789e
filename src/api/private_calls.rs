//! `/v1/private-calls`. A private call is a `private` group, whose members' roles make its mode.

use std::time::Instant;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::extract::{Body, SMALL_BODY_BYTES, Taker, definition};
use super::members::{self, MemberView};
use super::problem::nested;
use super::{NodeState, Problem};
use crate::config::{Fault, GroupId, GroupSettings, Member, MemberId, Role, relay_ssrc};
use crate::control::cluster::homes::Implicit;
use crate::control::{Edit, Group, Registry};

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum Mode {
    /// Both may transmit.
    #[default]
    TwoWay,
    /// The caller transmits to the callee.
    Push,
    /// The callee transmits to the caller.
    Pull,
}

impl Mode {
    /// The caller's and the callee's.
    fn roles(self) -> [Role; 2] {
        match self {
            Self::TwoWay => [Role::Both; 2],
            Self::Push => [Role::SendOnly, Role::ReceiveOnly],
            Self::Pull => [Role::ReceiveOnly, Role::SendOnly],
        }
    }
}

/// A private call. A group's settings may stand beside these keys.
#[derive(Deserialize, ToSchema)]
struct CallDefinition {
    /// A member's definition with its `id`, or the identifier of a member of some group.
    caller: Value,
    /// Likewise.
    callee: Value,
    #[serde(default)]
    #[schema(inline)]
    mode: Mode,
    /// The group in which to look identifiers up. By default, all.
    group: Option<GroupId>,
}

const OWN_KEYS: [&str; 5] = ["caller", "callee", "mode", "group", "relay_ssrc"];
const PARTIES: [&str; 2] = ["caller", "callee"];

#[derive(Serialize, ToSchema)]
pub(super) struct PrivateCall {
    /// Without `initiator`, which is the caller's `id`.
    #[serde(flatten)]
    settings: GroupSettings,
    #[schema(inline)]
    mode: Mode,
    /// Null if it has been removed from the group.
    caller: Option<MemberView>,
    callee: Option<MemberView>,
    /// The SSRC that both put in the header of their control messages for this call.
    #[schema(read_only, format = Int64)]
    relay_ssrc: u32,
}

impl PrivateCall {
    fn of(registry: &Registry, id: &GroupId) -> Result<Json<Self>, Problem> {
        let group = find(registry, id)?;
        let mut settings = group.settings.clone();
        let first = group.members().first().map(|member| member.id.clone());
        let initiator = settings.initiator.take().or(first);
        let party = |is_caller| {
            let mut members = group.members().iter();
            members.find(|member| (Some(&member.id) == initiator.as_ref()) == is_caller)
        };
        let (caller, callee) = (party(true), party(false));
        let roles = [caller, callee].map(|party| party.map(|member| member.role));
        let fits = |mode: &Mode| {
            let mut pairs = roles.iter().zip(mode.roles());
            pairs.all(|(role, wanted)| role.is_none_or(|role| role == wanted))
        };
        let view = |member| MemberView::of(registry, group, member, Instant::now());
        Ok(Json(Self {
            settings,
            mode: [Mode::TwoWay, Mode::Push, Mode::Pull]
                .into_iter()
                .find(fits)
                .unwrap_or_default(),
            caller: caller.map(view),
            callee: callee.map(view),
            relay_ssrc: relay_ssrc(id).0,
        }))
    }
}

fn find<'a>(registry: &'a Registry, id: &GroupId) -> Result<&'a Group, Problem> {
    let group = registry.group(id).ok();
    group.filter(|group| group.settings.private).ok_or_else(|| {
        let cause = format!("there is no private call {:?}", id.as_str());
        let fault = Fault::new(
            "call",
            cause,
            "check the identifier, or set the call up first",
        );
        Problem::new(StatusCode::NOT_FOUND, fault)
    })
}

impl CallDefinition {
    /// The caller or the callee, as a member of the call `id`.
    fn party(&self, registry: &Registry, id: &GroupId, index: usize) -> Result<Member, Problem> {
        let (key, role) = (PARTIES[index], self.mode.roles()[index]);
        let member = match [&self.caller, &self.callee][index] {
            Value::String(name) => self.look_up(registry, key, name, role)?,
            entry => members::listed(entry.clone(), registry.group(id).ok())
                .map_err(|faults| nested(key, faults))?,
        };
        Ok(Member { role, ..member })
    }

    /// A copy of the definition that the groups have of `name`.
    fn look_up(
        &self,
        registry: &Registry,
        key: &str,
        name: &str,
        role: Role,
    ) -> Result<Member, Problem> {
        let refuse = |status, cause: String, fix| Problem::new(status, Fault::new(key, cause, fix));
        let name: MemberId = name.parse().map_err(|fault| Fault {
            field: key.into(),
            ..fault
        })?;
        let groups = registry
            .groups_after(None)
            .filter(|group| match &self.group {
                Some(wanted) => group.settings.id == *wanted,
                None => !group.settings.private,
            });
        let mut found = groups.filter_map(|group| {
            let index = group
                .members()
                .binary_search_by(|member| member.id.cmp(&name))
                .ok()?;
            // What belongs to its place in that group stays behind.
            let member = Member {
                granted: false,
                control_ssrc: None,
                ..group.members()[index].clone()
            };
            Some((group.settings.id.as_str(), member))
        });
        let name = name.as_str();
        let Some((group, member)) = found.next() else {
            let cause = match &self.group {
                Some(group) => format!("group {:?} has no member {name:?}", group.as_str()),
                None => format!("no group has a member {name:?}"),
            };
            let fix = "check the identifier, or give a definition with `id` and `video`";
            return Err(refuse(StatusCode::NOT_FOUND, cause, fix));
        };
        if let Some((other, _)) = found.find(|(_, other)| *other != member) {
            let cause = format!("groups {group:?} and {other:?} define {name:?} differently");
            return Err(refuse(
                StatusCode::CONFLICT,
                cause,
                "name one as `group`, or give a definition",
            ));
        }
        if member.role != Role::Both && member.role != role {
            let verb = if member.role.sends() {
                "receive"
            } else {
                "transmit"
            };
            let cause = format!("{name:?} may not {verb} in group {group:?}");
            return Err(refuse(
                StatusCode::CONFLICT,
                cause,
                "choose another `mode`, or give a definition",
            ));
        }
        Ok(member)
    }
}

/// The group and the two members, caller first, that a body asks for.
fn read(
    registry: &Registry,
    id: &GroupId,
    mut object: Map<String, Value>,
) -> Result<(GroupSettings, Vec<Member>), Problem> {
    if registry
        .group(id)
        .is_ok_and(|group| !group.settings.private)
    {
        let cause = format!(
            "{:?} is a group, and calls share the groups' identifiers",
            id.as_str()
        );
        let fault = Fault::new("call", cause, "choose another identifier");
        return Err(Problem::new(StatusCode::CONFLICT, fault));
    }
    let call: CallDefinition = definition(id.as_str(), object.clone(), &[])?;
    if call.mode == Mode::TwoWay {
        object.entry("max_transmitters").or_insert(2.into());
    }
    let mut settings: GroupSettings = definition(id.as_str(), object, &OWN_KEYS)?;
    let (caller, callee) = (call.party(registry, id, 0)?, call.party(registry, id, 1)?);
    if caller.id == callee.id {
        return Err(Fault::new("callee", "is the caller", "name two different users").into());
    }
    settings.private = true;
    settings.initiator = Some(caller.id.clone());
    Ok((settings, vec![caller, callee]))
}

/// Set up a private call, or change it
///
/// The call is a group with the same identifier, so the routes of groups serve it. In a push or a
/// pull, the one who transmits is asked for at once.
#[utoipa::path(put, path = "/v1/private-calls/{call}", tag = "private calls",
    request_body = CallDefinition,
    responses(
        (status = OK, description = "Updated", body = PrivateCall),
        (status = CREATED, description = "Created", body = PrivateCall),
        (status = NOT_FOUND, description = "No group has the member named"),
        (status = CONFLICT, description = "The identifier is a group's or that of a call between others, or a member does not fit"),
        (status = INSUFFICIENT_STORAGE, description = "The store's disk is full"),
        (status = SERVICE_UNAVAILABLE, description = "The store's disk fails or is stuck"),
    ))]
pub(super) async fn put_private_call(
    State(node): NodeState,
    id: GroupId,
    Taker(taker): Taker,
    body: Body<SMALL_BODY_BYTES>,
) -> Result<(StatusCode, Json<PrivateCall>), Problem> {
    let (settings, members) = read(&node.registry(), &id, body.object(id.as_str())?)?;
    let parties: Vec<_> = members.iter().map(|member| member.id.clone()).collect();
    let sender = members.iter().find(|member| member.role == Role::SendOnly);
    let sender = sender.map(|member| member.id.clone());
    let edit = Edit::PutGroup(settings, members);
    let defined = node.define_for(taker.as_ref(), edit).await;
    let defined = defined.map_err(|refusal| {
        match parties.iter().position(|id| Some(id) == refusal.culprit()) {
            Some(index) => Problem::within(PARTIES[index], refusal),
            None => refusal.into(),
        }
    })?;
    if let Some(member) = sender {
        let assign_ssrcs = false;
        let request = Implicit {
            member,
            assign_ssrcs,
        };
        node.request_implicitly(&id, request).await?;
    }
    let call = PrivateCall::of(&node.registry(), &id)?;
    node.saved().await;
    Ok((defined.into(), call))
}

/// Show a private call
#[utoipa::path(get, path = "/v1/private-calls/{call}", tag = "private calls",
    responses(
        (status = OK, description = "The call", body = PrivateCall),
        (status = NOT_FOUND, description = "No such call"),
    ))]
pub(super) async fn get_private_call(
    State(node): NodeState,
    id: GroupId,
) -> Result<Json<PrivateCall>, Problem> {
    PrivateCall::of(&node.registry(), &id)
}

/// End a private call
#[utoipa::path(delete, path = "/v1/private-calls/{call}", tag = "private calls",
    responses(
        (status = NO_CONTENT, description = "Ended"),
        (status = NOT_FOUND, description = "No such call"),
        (status = CONFLICT, description = "The config file defines the call"),
        (status = INSUFFICIENT_STORAGE, description = "The store's disk is full"),
        (status = SERVICE_UNAVAILABLE, description = "The store's disk fails or is stuck"),
    ))]
pub(super) async fn delete_private_call(
    State(node): NodeState,
    id: GroupId,
) -> Result<StatusCode, Problem> {
    find(&node.registry(), &id)?;
    node.define(Edit::RemoveGroup(id)).await?;
    Ok(StatusCode::NO_CONTENT)
}
