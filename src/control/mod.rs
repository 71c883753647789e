//! The control plane: owns the groups and their arbiters, and publishes what they decide to the
//! workers. Every operation has taken effect on all workers by the time it returns.

mod adaptation;
mod audit;
pub(crate) mod cluster;
mod data;
mod definitions;
mod direct;
mod durable;
pub(crate) mod events;
mod evidence;
pub(crate) mod explain;
mod feedback;
mod group;
mod log_limit;
mod node;
mod outbox;
mod pace;
mod participants;
mod port;
mod records;
mod refusal;
mod registry;
mod reload;
mod set_aside;
mod sites;
mod sources;
#[cfg(test)]
mod tests;
mod throttles;
pub(crate) mod users;

pub(crate) use audit::Actor;
pub(crate) use data::{Data, DataRefusal, DeferredList, Sent, Upload};
pub(crate) use definitions::{Defined, Edit};
pub(crate) use direct::{DirectCounts, Links};
pub(crate) use durable::Durable;
pub(crate) use feedback::{Feedback, FeedbackCounts, LinkSummary, Spread};
pub(crate) use group::{Group, Origin};
pub(crate) use log_limit::LogLimit;
pub(crate) use node::Node;
pub(crate) use port::{Counts, Port, Sockets};
pub(crate) use records::{Bookmarks, Records};
pub(crate) use refusal::Refusal;
pub(crate) use registry::{Registry, Totals};
pub(crate) use reload::{Reload, Reloads};
