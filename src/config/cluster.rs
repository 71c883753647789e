//! The `[cluster]` table.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::NodeName;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClusterSettings {
    pub node: NodeName,
    pub cut_off: CutOff,
    pub lease: Duration,
}

/// What a node does while it reaches no home of a group.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum CutOff {
    /// It arbitrates for its own members.
    #[default]
    Local,
    /// It grants nothing.
    Hold,
}
