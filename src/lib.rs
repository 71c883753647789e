//! An edge relay for mission-critical group video (3GPP MCVideo), for Linux.
//!
//! A member sends one RTP stream; the relay checks that it holds permission to transmit and copies
//! the stream to the rest of its group. This library runs the relay inside another program: load a
//! [`Config`], start a [`Relay`], and drive it over its HTTP API.
//!
//! ```
//! use mcrelay::{Config, Relay};
//!
//! let config = Config::parse(
//!     r#"
//!     [listen]
//!     video = "127.0.0.1:0"
//!     api = "127.0.0.1:0"
//!
//!     [store]
//!     persist = false
//!
//!     [[group]]
//!     id = "engine-7"
//!     "#,
//! )?;
//! let relay = Relay::start(config)?;
//! println!("send RTP to {}", relay.video_address());
//! println!("see http://{}/v1/groups/engine-7", relay.api_address());
//! relay.stop();
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Only the items listed on this page are offered. The hidden modules are public for the sake of
//! the project's own binaries, tests and benchmarks, and may change in any release.

#[cfg(not(target_os = "linux"))]
compile_error!("mcrelay runs on Linux only");

mod api;
mod call;
mod cluster;
mod control;
mod data;
mod handover;
mod log;
mod relay;
mod store;

#[doc(hidden)]
pub mod cli;

#[doc(hidden)]
pub mod config;

#[doc(hidden)]
pub mod direct;

#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzzing;

#[doc(hidden)]
pub mod media;

#[doc(hidden)]
pub mod policy;

#[doc(hidden)]
#[allow(unsafe_code)]
pub mod sys;

#[doc(hidden)]
pub mod wire;

#[doc(inline)]
pub use config::{Config, ConfigError, Fault};
pub use relay::{Relay, StartError};
