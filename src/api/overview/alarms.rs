//! What must be seen first: people in danger, and a node that fails them.

use serde::Serialize;
use utoipa::ToSchema;

use super::Traffic;
use crate::api::cluster::listed;
use crate::api::cluster::view::View;
use crate::call::Urgency;
use crate::config::{CutOff, GroupId, MemberId, NodeName};
use crate::control::{Group, Node};
use crate::direct::Location;

const MOST_ALARMS: usize = 100;
const MOST_USERS: usize = 5;
const MOST_NODES: usize = 8;

/// The gravest first.
#[derive(Clone, Copy, Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum AlarmKind {
    Emergency,
    /// An off-network emergency alert.
    Alert,
    ImminentPeril,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Alarm {
    kind: AlarmKind,
    group: GroupId,
    /// The first five who have declared it.
    users: Vec<MemberId>,
    user_count: usize,
    /// Where an alert's user says it is.
    #[serde(skip_serializing_if = "Option::is_none")]
    location: Option<Location>,
}

#[derive(Default)]
pub(super) struct Alarms {
    /// For each [`AlarmKind`], so that many of one cannot hide a graver one.
    kept: [Vec<Alarm>; 3],
    count: usize,
}

impl Alarms {
    pub fn gather(&mut self, group: &Group) {
        let device = group.device();
        if device.is_none() && group.call.declared().is_empty() {
            return;
        }
        for (kind, urgency) in [
            (AlarmKind::Emergency, Urgency::Emergency),
            (AlarmKind::ImminentPeril, Urgency::ImminentPeril),
        ] {
            let declared = group.call.declared().iter().filter(|it| *it.1 == urgency);
            let outside = device.filter(|device| device.urgency() == urgency);
            let outside = outside.and_then(|device| Some(&device.call()?.changed_by));
            self.add(kind, group, declared.map(|it| it.0).chain(outside), None);
        }
        for alert in device.into_iter().flat_map(|device| device.status().alerts) {
            self.add(
                AlarmKind::Alert,
                group,
                [&alert.user].into_iter(),
                alert.location,
            );
        }
    }

    fn add<'a>(
        &mut self,
        kind: AlarmKind,
        group: &Group,
        users: impl Iterator<Item = &'a MemberId> + Clone,
        location: Option<Location>,
    ) {
        let (user_count, kept) = (users.clone().count(), &mut self.kept[kind as usize]);
        self.count += usize::from(user_count > 0);
        if user_count > 0 && kept.len() < MOST_ALARMS {
            kept.push(Alarm {
                kind,
                group: group.settings.id.clone(),
                users: users.take(MOST_USERS).cloned().collect(),
                user_count,
                location,
            });
        }
    }

    /// The gravest, and how many there are in all.
    pub fn finish(self) -> (Vec<Alarm>, usize) {
        let gravest = self.kept.into_iter().flatten().take(MOST_ALARMS);
        (gravest.collect(), self.count)
    }
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum TroubleCode {
    WorkerStopped,
    Overload,
    StoreFailing,
    SetAside,
    ReloadFailed,
    EtcdUnreachable,
    LinkDown,
    StandingIn,
    CutOff,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Trouble {
    code: TroubleCode,
    /// For people: the wording may change.
    cause: String,
}

impl Trouble {
    pub fn all(node: &Node, traffic: &Traffic) -> Vec<Self> {
        let mut all = Vec::new();
        let mut add = |code, cause| all.push(Self { code, cause });
        if !node.workers().all_running() {
            let cause = "The streams that come to it are lost. See the log, and restart the relay.";
            add(TroubleCode::WorkerStopped, cause.into());
        }
        if traffic.is_overloaded() {
            let cause = "A worker cannot keep up, and sheds ordinary calls. End transmissions, or lower bit rates.";
            add(TroubleCode::Overload, cause.into());
        }
        if let Some(error) = (node.durable().store()).and_then(|store| store.condition().trouble) {
            let cause = format!("Changes cannot be stored, because {error}. Video goes on.");
            add(TroubleCode::StoreFailing, cause);
        }
        if let count @ 1.. = node.durable().set_aside().count() {
            let cause = format!(
                "Stored definitions that are not in force: {count}. `mcrelay ctl status` lists them."
            );
            add(TroubleCode::SetAside, cause);
        }
        let reloads = node.reloads().history();
        if let Some(fault) = reloads.last.as_ref().and_then(|last| last.faults.first()) {
            let cause = format!(
                "The previous configuration stays in force. {}",
                fault.placed()
            );
            add(TroubleCode::ReloadFailed, cause);
        }
        all
    }

    pub fn of_cluster(view: &View) -> Vec<Self> {
        let mut all = Vec::new();
        let mut add = |code, cause| all.push(Self { code, cause });
        let is_holding = view.cut_off == CutOff::Hold;
        if let Some(posts) = some_of(view.cut_off_from()) {
            let conduct = match is_holding {
                true => "grants nothing in them",
                false => "arbitrates for its own members, so the limits may be exceeded",
            };
            let cause =
                format!("The groups of {posts} have no home in reach. This node {conduct}.");
            add(TroubleCode::CutOff, cause);
        }
        if !view.etcd_reachable {
            let grants = if is_holding {
                ", nothing is granted,"
            } else {
                ""
            };
            let cause = format!(
                "Video goes on. Definitions cannot change{grants} and this node takes over from none that fails."
            );
            add(TroubleCode::EtcdUnreachable, cause);
        }
        if let Some(nodes) = some_of(view.unlinked()) {
            let cause = format!(
                "No link to {nodes}. Changes made here may not hold there, and messages and files held there are out of reach."
            );
            add(TroubleCode::LinkDown, cause);
        }
        if let Some(nodes) = some_of(view.stands_in_for()) {
            let cause = format!("This node has taken over the groups and members of {nodes}.");
            add(TroubleCode::StandingIn, cause);
        }
        all
    }
}

/// The first few names, if there is any.
fn some_of<'a>(mut nodes: impl Iterator<Item = &'a NodeName>) -> Option<String> {
    let first = listed(nodes.by_ref().take(MOST_NODES));
    match nodes.count() {
        0 => Some(first).filter(|first| !first.is_empty()),
        more => Some(format!("{first} and {more} more")),
    }
}
