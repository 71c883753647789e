//! Groups that are also off-network groups: the gateway between a group's own call and the
//! off-network device that this node is, and the multicast sockets that carry its messages.

mod gateway;
mod link;
mod protection;

pub(super) use gateway::Gateway;
pub(super) use link::Outbound;
pub(crate) use link::{DirectCounts, Links};
