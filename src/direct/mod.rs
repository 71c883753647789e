//! Off-network operation: group calls and transmission control without a server. No I/O; the time
//! is an argument, and randomness comes from a seed.

pub mod floor;
pub mod seconds;

pub use floor::sender;

pub use crate::call::Urgency;
