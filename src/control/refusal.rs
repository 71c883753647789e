//! Why the control plane refused an operation.

use super::Origin;
use crate::config::{Fault, GroupId, MemberId};

/// A refused operation has changed nothing.
#[derive(Debug)]
pub(crate) enum Refusal {
    NoGroup(GroupId),
    NoMember(GroupId, MemberId),
    /// The group's definition belongs to somebody else.
    DefinedElsewhere(GroupId, Origin),
    /// The member cannot work on this relay.
    Invalid(MemberId, Vec<Fault>),
    /// The member collides with another one.
    Clash(MemberId, Fault),
    /// There would be too many groups or members.
    Full(Fault),
}

impl Refusal {
    /// The member whose definition is at fault, if one is.
    pub fn culprit(&self) -> Option<&MemberId> {
        match self {
            Self::Invalid(member, _) | Self::Clash(member, _) => Some(member),
            _ => None,
        }
    }

    pub fn into_faults(self) -> Vec<Fault> {
        vec![match self {
            Self::NoGroup(group) => Fault::new(
                "group",
                format!("there is no group {:?}", group.as_str()),
                "check the identifier, or create the group first",
            ),
            Self::NoMember(group, member) => Fault::new(
                "member",
                format!(
                    "group {:?} has no member {:?}",
                    group.as_str(),
                    member.as_str()
                ),
                "check the identifier, or add the member first",
            ),
            Self::DefinedElsewhere(group, origin) => Fault::new(
                "group",
                format!("group {:?} is defined in {origin}", group.as_str()),
                "change it there and restart the relay",
            ),
            Self::Invalid(_, faults) => return faults,
            Self::Clash(_, fault) | Self::Full(fault) => fault,
        }]
    }
}
