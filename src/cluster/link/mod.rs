//! Connections between nodes, authenticated and sealed. The protocol is this project's own.

mod handshake;
mod sealed;
#[cfg(test)]
mod tests;

pub(crate) use handshake::{Credentials, Failure, Purpose};
pub(crate) use sealed::Sealed;
