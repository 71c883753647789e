//! What a run of faults records. The field names are the JSON format.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::cluster::cast::{Cast, Floor};
use crate::cluster::crowd::{Reception, Time};
use crate::cluster::deployment::{CutOff, Server};
use crate::rig::sites::{Cut, Site};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct History {
    pub seed: u64,
    pub cut_off: CutOff,
    pub cast: Cast,
    pub calls: Vec<Call>,
    pub rounds: Vec<Round>,
    pub takeovers: Vec<Takeover>,
    pub receptions: Vec<Reception>,
}

/// One request to the API.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Call {
    pub site: Site,
    pub action: Action,
    pub start: Time,
    pub end: Time,
    pub outcome: Outcome,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Action {
    /// For this camera.
    Request(usize),
    Revoke(usize),
    /// Gives the group, member or user at `path` a version that no other call has, or removes it.
    Define {
        path: String,
        version: Option<u64>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Outcome {
    /// With a status below 300. For a request, 200 is a grant.
    Acknowledged { status: u16, unreachable: Vec<Site> },
    /// With a status from 400 to 499, which changes nothing.
    Refused { status: u16 },
    /// With the cause `cut_off`.
    CutOff,
    /// Nothing listened.
    NotSent,
    /// No answer, or a server's error.
    Unknown { why: String },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Fault {
    Kill(Server),
    Pause(Server),
    Cut(Cut),
}

/// Faults, their healing, and the state that the nodes then came to with no call under way.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Round {
    pub faults: Vec<Fault>,
    /// All of them were in force from here...
    pub struck: Time,
    /// ...to here.
    pub healing: Time,
    /// When the views were complete.
    pub settled: Time,
    /// By site. `None` if the node did not answer.
    pub views: [Option<View>; 3],
}

/// What one site saw.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct View {
    /// Whether its node had etcd and both links, and saw every post with its own node.
    pub is_whole: bool,
    /// By group.
    pub floors: Vec<Floor>,
    /// By group, the cameras that its screen was getting, sorted.
    pub receiving: Vec<Vec<usize>>,
    /// The version at each path.
    pub definitions: BTreeMap<String, u64>,
}

/// A node was first seen to hold another's post.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Takeover {
    pub seen: Time,
    pub post: Site,
    pub holder: Site,
}

impl Call {
    pub fn is_grant(&self) -> bool {
        matches!(self.action, Action::Request(_))
            && matches!(self.outcome, Outcome::Acknowledged { status: 200, .. })
    }

    /// If it was acknowledged, the nodes that did not confirm it.
    pub fn unreachable(&self) -> Option<&[Site]> {
        match &self.outcome {
            Outcome::Acknowledged { unreachable, .. } => Some(unreachable),
            _ => None,
        }
    }
}

impl fmt::Display for Call {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self {
            site,
            action,
            start,
            end,
            outcome,
        } = self;
        write!(
            f,
            "{action:?} at {site} from {start} to {end} µs ({outcome:?})"
        )
    }
}

impl Round {
    /// The view of all three sites, if they have the same.
    pub fn agreed(&self) -> Option<&View> {
        let [first, others @ ..] = &self.views;
        first
            .as_ref()
            .filter(|_| others.iter().all(|other| other == first))
    }
}

impl View {
    /// Whether the cluster is whole, and the screens get exactly what is granted.
    pub fn is_steady(&self) -> bool {
        let granted = self.floors.iter().map(|floor| &floor.transmitters);
        self.is_whole && granted.eq(&self.receiving)
    }
}
