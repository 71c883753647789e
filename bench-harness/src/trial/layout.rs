//! Gives a scenario's members their addresses on a rig, and picks the witnesses among them.

use std::net::SocketAddr;

use anyhow::{Result, ensure};

use crate::contender::{GroupPlan, Topology};
use crate::rig::{MemberKind, Rig, RigKind};
use crate::scenario::{ChurnGroup, Scenario};
use crate::traffic::Witness;

const MAX_LOOPBACK_WITNESSES: usize = 4096;
/// Where there is a counter, witnesses are few, since the relay's core pays for delivering to them.
const WATCHED_GROUPS: usize = 4;
const WITNESSES_IN_A_GROUP: usize = 3;

pub(crate) struct Layout {
    pub topology: Topology,
    pub witnesses: Vec<Witness>,
    /// For each stream, the receivers that only the rig's counter sees.
    pub counted: Vec<u64>,
    /// The member of the first group that sends without a grant.
    pub intruder: Option<SocketAddr>,
    pub churner: Option<Churner>,
    members: usize,
}

/// The transmitter whose grant keeps changing, by its place in the topology.
#[derive(Clone, Copy)]
pub(crate) struct Churner {
    pub group: usize,
    pub transmitter: usize,
}

/// Up to `count` numbers below `total`, evenly spread from the first to the last.
fn spread(count: usize, total: usize) -> Vec<usize> {
    (0..count).map(|n| n * (total - 1) / (count - 1)).collect()
}

impl Layout {
    pub fn new(scenario: &Scenario, rig: &Rig) -> Result<Self> {
        let (active, receivers) = (scenario.active_groups, scenario.receivers);
        let watch_all = rig.kind() == RigKind::Loopback;
        ensure!(
            !watch_all || active * receivers <= MAX_LOOPBACK_WITNESSES,
            "on loopback every receiver of a stream is a socket, and {} are more than \
             {MAX_LOOPBACK_WITNESSES}: use the link or offload rig",
            active * receivers
        );
        let watched_groups = spread(WATCHED_GROUPS, active);
        let watched_receivers = spread(WITNESSES_IN_A_GROUP, receivers);
        let mut layout = Self {
            topology: Topology::default(),
            witnesses: Vec::new(),
            counted: Vec::new(),
            intruder: None,
            churner: None,
            members: 0,
        };
        for group in 0..scenario.groups {
            let watched = |receiver| {
                let chosen =
                    watched_groups.contains(&group) && watched_receivers.contains(&receiver);
                group < active && (watch_all || chosen)
            };
            let before = layout.witnesses.len();
            layout.add_group(rig, receivers, watched);
            if group < active {
                let witnesses = layout.witnesses.len() - before;
                layout.counted.push((receivers - witnesses) as u64);
            }
        }
        if scenario.ungranted_rate.is_some() {
            layout.intruder = Some(layout.add_transmitter(rig));
        }
        if let Some(churn) = scenario.churn {
            let group = match churn.group {
                ChurnGroup::Idle => {
                    layout.add_group(rig, receivers, |_| false);
                    scenario.groups
                }
                ChurnGroup::Active => {
                    layout.add_transmitter(rig);
                    0
                }
            };
            let transmitter = layout.topology.groups[group].transmitters.len() - 1;
            layout.churner = Some(Churner { group, transmitter });
        }
        Ok(layout)
    }

    /// Lets the caller bind the last receiver of a group that has no stream.
    pub fn expose_last_receiver(&mut self, rig: &Rig, group: usize) -> SocketAddr {
        let address = self.next_address(rig, MemberKind::Witness);
        let receivers = &mut self.topology.groups[group].receivers;
        receivers.pop();
        receivers.push(address);
        address
    }

    /// Adds a group without a stream, all of whose members the caller may bind. Returns its place.
    pub fn add_exposed_group(&mut self, rig: &Rig, receivers: usize) -> usize {
        let index = self.topology.groups.len();
        self.add_group(rig, 0, |_| false);
        self.topology.groups[index].receivers = (0..receivers)
            .map(|_| self.next_address(rig, MemberKind::Witness))
            .collect();
        index
    }

    fn add_group(&mut self, rig: &Rig, receivers: usize, watched: impl Fn(usize) -> bool) {
        let index = self.topology.groups.len();
        let mut group = GroupPlan {
            id: format!("bench-{}-{index}", std::process::id()),
            transmitters: vec![self.next_address(rig, MemberKind::Witness)],
            receivers: Vec::new(),
        };
        for receiver in 0..receivers {
            group.receivers.push(if watched(receiver) {
                let address = self.next_address(rig, MemberKind::Witness);
                let stream = index as u32;
                self.witnesses.push(Witness { address, stream });
                address
            } else {
                self.next_address(rig, MemberKind::Counted)
            });
        }
        self.topology.groups.push(group);
    }

    /// Adds one without a grant to the first group.
    fn add_transmitter(&mut self, rig: &Rig) -> SocketAddr {
        let address = self.next_address(rig, MemberKind::Witness);
        self.topology.groups[0].transmitters.push(address);
        address
    }

    fn next_address(&mut self, rig: &Rig, kind: MemberKind) -> SocketAddr {
        self.members += 1;
        rig.member_address(self.members - 1, kind)
    }
}
