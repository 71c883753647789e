//! Off-network operation: group calls and transmission control without a server. No I/O; the time
//! is an argument, and randomness comes from a seed.

mod alert;
pub mod arbitration;
mod call;
mod device;
pub mod floor;
mod node;
pub mod seconds;
mod user;

pub use device::Device;
pub use floor::sender;
pub use node::Output;
pub use user::{
    Alert, CallInfo, CallState, Command, EndCause, Event, Location, Refusal, Status,
    VideoIndication,
};

pub use crate::call::Urgency;
pub use crate::wire::monp::CallType;
