//! Why the control plane refused an operation.

use super::Origin;
use crate::config::{Alias, Fault, GroupId, MemberId};
use crate::store::WriteError;

const CHANGE_THE_FILE: &str = "change it there, and reload with SIGHUP or `mcrelay ctl reload`";

/// A refused operation has changed nothing.
#[derive(Debug)]
pub(crate) enum Refusal {
    NoGroup(GroupId),
    NoMember(GroupId, MemberId),
    /// The group's definition belongs to somebody else.
    DefinedElsewhere(GroupId, Origin),
    NoUser(MemberId),
    /// The user's profile belongs to the configuration.
    UserDefinedElsewhere(MemberId, Origin),
    /// The user's profile does not list the alias.
    UnlistedAlias(MemberId, Alias),
    /// The member cannot work on this relay.
    Invalid(MemberId, Vec<Fault>),
    /// The member collides with another one.
    Clash(MemberId, Fault),
    /// There would be too many groups, members or users.
    Full(Fault),
    /// The change could not be stored.
    Unstored(WriteError),
    /// The group's `home` names no node.
    NoHome(Fault),
    /// The change could not be written to etcd. Its fault says if it may have been all the same.
    Unshared(Fault),
}

impl From<WriteError> for Refusal {
    fn from(error: WriteError) -> Self {
        Self::Unstored(error)
    }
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
                CHANGE_THE_FILE,
            ),
            Self::NoUser(user) => Fault::new(
                "user",
                format!("{:?} has no profile and is in no group", user.as_str()),
                "check the identifier, or create the user first",
            ),
            Self::UserDefinedElsewhere(user, origin) => Fault::new(
                "user",
                format!("user {:?} is defined in {origin}", user.as_str()),
                CHANGE_THE_FILE,
            ),
            Self::UnlistedAlias(user, alias) => Fault::new(
                "alias",
                format!("user {:?} has no alias {:?}", user.as_str(), alias.as_str()),
                "add it to the `aliases` of the user's profile first",
            ),
            Self::Unstored(error) => Fault::new(
                "store",
                format!("the change cannot be stored and was not made, because {error}"),
                match error {
                    WriteError::Full(_) => "make room on the store's disk, and try again",
                    _ => "see the relay's log and check the store's disk, then try again",
                },
            ),
            Self::Invalid(_, faults) => return faults,
            Self::NoHome(fault) | Self::Unshared(fault) => fault,
            Self::Clash(_, fault) | Self::Full(fault) => fault,
        }]
    }
}
