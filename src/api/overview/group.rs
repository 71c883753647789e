//! One group at a glance.

use std::net::SocketAddr;
use std::time::Instant;

use axum::Json;
use axum::extract::{RawQuery, State};
use serde::Serialize;
use utoipa::ToSchema;

use super::window::Window;
use crate::api::feedback::Link;
use crate::api::transmissions::{Transmission, TransmissionState};
use crate::api::{NodeState, Problem};
use crate::call::{CallType, Urgency};
use crate::config::{GroupId, Member, MemberId, NodeName, Role};
use crate::control::{Group, Registry};
use crate::direct::floor::Transmitter;

/// As many as a group can have transmitters.
const SHOWN_IN_DETAIL: usize = 64;

/// Who transmits and who waits. The lists may be cut short; the counts are not.
#[derive(Serialize, ToSchema)]
#[schema(as = GroupActivity)]
pub(super) struct Activity {
    id: GroupId,
    /// In a cluster, the node that arbitrates for it now.
    #[serde(skip_serializing_if = "Option::is_none")]
    home: Option<NodeName>,
    /// The gravest of the call's types, on the network or off it.
    #[serde(rename = "type")]
    call_type: CallType,
    member_count: usize,
    max_transmitters: usize,
    transmitter_count: usize,
    queue_length: usize,
    transmitters: Vec<Transmission>,
    queue: Vec<Transmission>,
    /// In an off-network group, the other nodes that transmit.
    #[serde(skip_serializing_if = "Option::is_none")]
    off_network: Option<Vec<Transmitter>>,
}

impl Activity {
    pub fn of(registry: &Registry, group: &Group, shown: usize, now: Instant) -> Self {
        let (transmitters, queue) = (
            group.call.arbiter().transmitters(),
            group.call.arbiter().queue(),
        );
        let granted = |request| Transmission::new(group, request, None, now);
        let queued = |(request, position)| Transmission::new(group, request, Some(position), now);
        Self {
            id: group.settings.id.clone(),
            home: (registry.map().zip(group.settings.home.as_ref()))
                .map(|(map, home)| map.holder(home).clone()),
            call_type: match group.urgency() {
                Urgency::Normal => group.call.call_type(),
                urgency => urgency.into(),
            },
            member_count: group.members().len(),
            max_transmitters: group.settings.max_transmitters,
            transmitter_count: transmitters.len(),
            queue_length: queue.len(),
            transmitters: transmitters.iter().take(shown).map(granted).collect(),
            queue: queue.iter().zip(1..).take(shown).map(queued).collect(),
            off_network: (group.device())
                .map(|device| device.transmitters().into_iter().take(shown).collect()),
        }
    }
}

#[derive(Serialize, ToSchema)]
struct MemberRow {
    id: MemberId,
    role: Role,
    #[schema(value_type = String)]
    video: SocketAddr,
    /// In a cluster, the node that serves it now.
    #[serde(skip_serializing_if = "Option::is_none")]
    node: Option<NodeName>,
    /// Present while it transmits or waits.
    #[serde(skip_serializing_if = "Option::is_none")]
    state: Option<TransmissionState>,
    /// Present while it reports on the video that it receives.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(inline)]
    link: Option<Link>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct GroupOverview {
    #[serde(flatten)]
    activity: Activity,
    /// In the order of their identifiers.
    members: Vec<MemberRow>,
    /// How many members fit the search.
    matches: usize,
}

/// Show a group's call and a page of its members
#[utoipa::path(get, path = "/v1/groups/{group}/overview", tag = "groups",
    params(Window),
    responses((status = OK, description = "The group at a glance", body = GroupOverview)))]
pub(super) async fn get_group_overview(
    State(node): NodeState,
    id: GroupId,
    RawQuery(query): RawQuery,
) -> Result<Json<GroupOverview>, Problem> {
    let (window, registry, now) = (Window::read(query)?, node.registry(), Instant::now());
    let group = registry.group(&id)?;
    let found = (group.members().iter()).filter(|member| window.finds(member.id.as_str()));
    let found: Vec<_> = found.collect();
    let row = |member: &Member| MemberRow {
        id: member.id.clone(),
        role: member.role,
        video: member.video,
        node: registry.map().map(|map| map.server_of(member).clone()),
        state: (group.call.arbiter().request_of(&member.id))
            .map(|(_, position)| TransmissionState::at(position)),
        link: (registry.feedback().link(&id, &member.id, now)).map(|link| Link::of(link, now)),
    };
    Ok(Json(GroupOverview {
        activity: Activity::of(&registry, group, SHOWN_IN_DETAIL, now),
        matches: found.len(),
        members: window.of(found.into_iter()).map(row).collect(),
    }))
}
