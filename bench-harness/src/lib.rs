//! What `mcrelay-bench` measures and where: the rigs, the relays and their usage. It is a library
//! for the sake of the harness's own tests, and may change in any release.

pub mod contender;
pub mod rig;
pub mod usage;
