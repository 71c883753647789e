//! The packet path: workers that receive, admit, batch and replicate.
//!
//! Once a worker runs, nothing on its thread locks, allocates or logs.

mod batcher;
mod clock;
mod counters;
mod engine;
mod fan_out;
mod ingress;
mod loop_guard;
mod mailbox;
mod notice;
mod overload;
mod pause;
mod ports;
mod repair;
mod residence;
mod settings;
mod split;
mod trunk;
mod vitals;
mod watch;
mod worker;
mod workers;

pub use counters::{DropReason, WorkerCounters};
pub use engine::{EngineKind, EngineReport};
pub use mailbox::WorkerId;
pub use notice::{Notice, Rtcp};
pub use overload::Throttle;
pub(crate) use ports::{files_needed, sockets_per_port};
pub use settings::{EngineChoice, Settings};
pub use workers::{StartError, Workers};
