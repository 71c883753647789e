//! The table that says whose packets are relayed, and to whom. The control plane writes it through
//! a [`Writer`]; workers read the [`Table`] without locks and never wait for the writer.
//!
//! ```text
//! source address ──► Route (one grant's video or audio) ──► Roster ──► Receiver ──► Peer
//! any member address ───────────────────────────────────────────────────────────► Peer
//! ```
//!
//! Routes and rosters never change; an update replaces the hash buckets that hold the group's own
//! addresses. A worker looks a packet up after receiving it, so a packet that arrives once
//! [`Writer::publish`] has returned cannot meet the old route. That is all exact revocation takes:
//! the writer needs no answer from any worker.

mod index;
mod peer;
mod roster;
mod route;
mod source;
mod splice;
mod table;
mod writer;

#[cfg(test)]
mod tests;

pub use peer::{Peer, Unsent};
pub use roster::{Location, MemberPolicy, Receiver, Roster};
pub use route::{GrantId, GrantPolicy, GroupKey, MAX_GRANTS, Route};
pub use source::Source;
pub use splice::{Bookmark, Head, Offsets, Splice};
pub use table::{Refusal, Table};
pub use writer::{GroupPolicy, Writer};
