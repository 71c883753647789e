//! The load harness of mcrelay. It is a library for the sake of its own tests, and may change in
//! any release.

mod bench;
mod capacity;
mod cluster;
mod input;
mod interrupt;
mod remote;
mod report;
mod scenario;
mod simulate;
mod targets;
mod traffic;
mod trial;

pub mod cli;
pub mod contender;
pub mod picture;
pub mod rig;
pub mod usage;
