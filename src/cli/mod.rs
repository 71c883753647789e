//! The `cli` module.

pub mod http;
