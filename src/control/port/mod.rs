//! The control port.

mod ssrc;

pub(crate) use ssrc::relay_ssrc;
