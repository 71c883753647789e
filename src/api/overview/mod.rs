//! `/v1/overview` and `/v1/groups/{group}/overview`: a screenful of the node, of a size that does
//! not grow with it.

mod alarms;
mod group;
mod traffic;
mod window;

use std::sync::Arc;
use std::time::Instant;

use axum::Json;
use axum::extract::{RawQuery, State};
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use self::alarms::{Alarm, Alarms, Trouble};
use self::group::Activity;
use self::traffic::Traffic;
use self::window::Window;
use super::cluster::view::{Census, View};
use super::{NodeState, Problem};
use crate::call::Urgency;
use crate::config::GroupId;
use crate::control::{Group, Node, Registry};

/// Groups looked at before the control thread's other work gets its turn.
const GROUPS_PER_TURN: usize = 256;
/// How many of a group's transmitters, and of its queue, its row shows.
const SHOWN_IN_ROW: usize = 3;

pub(super) fn routes() -> OpenApiRouter<Arc<Node>> {
    OpenApiRouter::new()
        .routes(routes!(get_overview))
        .routes(routes!(group::get_group_overview))
}

#[derive(Serialize, ToSchema)]
struct Overview {
    version: &'static str,
    engine: &'static str,
    group_count: usize,
    member_count: usize,
    transmitter_count: usize,
    queue_length: usize,
    /// What is wrong with the node itself.
    troubles: Vec<Trouble>,
    /// The first 100 of all groups, whatever the search: emergencies, alerts, imminent peril.
    alarms: Vec<Alarm>,
    alarm_count: usize,
    traffic: Traffic,
    /// The most urgent first, then those with a transmitter or a queue, then the idle ones.
    groups: Vec<Activity>,
    /// How many groups fit the search.
    matches: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    cluster: Option<View>,
}

/// Where a group stands in the list.
#[derive(Clone, Copy)]
enum Rank {
    Emergency,
    ImminentPeril,
    Active,
    Idle,
}

impl Rank {
    fn of(group: &Group) -> Self {
        let arbiter = group.call.arbiter();
        let is_idle = arbiter.transmitters().is_empty()
            && arbiter.queue().is_empty()
            && group.device().is_none_or(|device| device.call().is_none());
        match group.urgency() {
            Urgency::Emergency => Self::Emergency,
            Urgency::ImminentPeril => Self::ImminentPeril,
            Urgency::Normal if is_idle => Self::Idle,
            Urgency::Normal => Self::Active,
        }
    }
}

/// One pass over all groups, made in turns. A group that changes meanwhile is still met once.
#[derive(Default)]
struct Survey {
    after: Option<GroupId>,
    alarms: Alarms,
    census: Census,
    /// For each [`Rank`], the matches that the window may reach.
    ranked: [Vec<GroupId>; 4],
    matches: usize,
}

impl Survey {
    /// Tells whether there may be more.
    fn advance(&mut self, registry: &Registry, window: &Window) -> bool {
        let (after, mut last) = (self.after.take(), None);
        let groups = registry.groups_after(after.as_ref().map(GroupId::as_str));
        for group in groups.take(GROUPS_PER_TURN) {
            let id = &group.settings.id;
            self.alarms.gather(group);
            if let Some(map) = registry.map() {
                self.census.count(map, group);
            }
            if window.finds(id.as_str()) || window.finds_member_of(group) {
                self.matches += 1;
                let ranked = &mut self.ranked[Rank::of(group) as usize];
                ranked.extend((ranked.len() < window.end()).then(|| id.clone()));
            }
            last = Some(id);
        }
        self.after = last.cloned();
        self.after.is_some()
    }
}

/// Show the alarms, the traffic and a page of groups
#[utoipa::path(get, path = "/v1/overview", tag = "relay",
    params(Window),
    responses((status = OK, description = "The node at a glance", body = Overview)))]
async fn get_overview(
    State(node): NodeState,
    RawQuery(query): RawQuery,
) -> Result<Json<Overview>, Problem> {
    let (window, mut survey) = (Window::read(query)?, Survey::default());
    while survey.advance(&node.registry(), &window) {
        tokio::task::yield_now().await;
    }
    let traffic = Traffic::of(&node);
    let cluster = View::of(&node, &survey.census);
    let mut troubles = Trouble::all(&node, &traffic);
    troubles.extend(cluster.iter().flat_map(Trouble::of_cluster));
    let (registry, now) = (node.registry(), Instant::now());
    let groups = (window.of(survey.ranked.iter().flatten())).filter_map(|id| {
        Some(Activity::of(
            &registry,
            registry.group(id).ok()?,
            SHOWN_IN_ROW,
            now,
        ))
    });
    let ((alarms, alarm_count), totals) = (survey.alarms.finish(), registry.totals());
    Ok(Json(Overview {
        version: env!("CARGO_PKG_VERSION"),
        engine: node.workers().engine().engine.as_str(),
        group_count: totals.groups,
        member_count: totals.members,
        transmitter_count: totals.transmitters,
        queue_length: totals.queued,
        troubles,
        alarms,
        alarm_count,
        traffic,
        groups: groups.collect(),
        matches: survey.matches,
        cluster,
    }))
}
