//! Receivers' feedback, as members see it: the real binary on real sockets, on both engines.

#[path = "../common/mod.rs"]
mod common;

mod client;
mod keyframes;
mod links;
mod protected;
mod refusals;
mod repair;
mod scene;
