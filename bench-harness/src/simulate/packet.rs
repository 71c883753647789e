//! A message on the air.

use anyhow::{Context, Result};
use mcrelay::wire::{mcv, monp};

/// IPv4 and UDP.
const HEADER_BYTES: usize = 28;

pub(super) enum Packet {
    Monp(monp::Message),
    Control(mcv::Message),
}

impl Packet {
    /// What receivers make of its bytes, and how many those are.
    pub fn through_codec(&self) -> Result<(Self, usize)> {
        let (decoded, bytes) = match self {
            Self::Monp(message) => {
                let bytes = message.encode();
                (monp::decode(&bytes).ok().map(Self::Monp), bytes)
            }
            Self::Control(message) => {
                let bytes = message.encode(mcv::VideoSsrcField::default());
                let decoded = mcv::decode(&bytes).next().and_then(Result::ok);
                (decoded.map(Self::Control), bytes)
            }
        };
        let decoded = decoded.with_context(|| format!("a {} does not decode", self.name()))?;
        Ok((decoded, HEADER_BYTES + bytes.len()))
    }

    pub fn name(&self) -> String {
        match self {
            Self::Monp(message) => message.name().into(),
            Self::Control(message) => format!("{:?}", message.kind),
        }
    }
}
