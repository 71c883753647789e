//! An edge relay for mission-critical group video (3GPP MCVideo).

mod api;

mod call;

#[doc(hidden)]
pub mod cli;

#[doc(hidden)]
pub mod config;

mod control;

#[doc(hidden)]
pub mod media;

#[doc(hidden)]
pub mod policy;

#[doc(hidden)]
#[allow(unsafe_code)]
pub mod sys;

#[doc(hidden)]
pub mod wire;
