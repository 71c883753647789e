//! What the control port counts.

use crate::wire::{mcv::DecodeError, srtcp::Rejection};

macro_rules! reasons {
    ($($(#[$doc:meta])* $reason:ident $name:literal,)*) => {
        /// Why a message went no further. A datagram that was not opened counts as one message.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(super) enum Dropped {
            $($(#[$doc])* $reason,)*
        }

        const NAMES: &[&str] = &[$($name,)*];
    };
}

reasons! {
    /// From an address that is no member's `control`.
    UnknownSource "unknown_source",
    TooLarge "too_large",
    Malformed "malformed",
    /// RTCP, but no message that a server takes.
    UnknownMessage "unknown_message",
    /// The header's SSRC names none of the sender's groups, and has to.
    WrongSsrc "wrong_ssrc",
    /// From the address of a member with a key, and not protected with it.
    NotAuthentic "not_authentic",
    Replayed "replayed",
    RateLimited "rate_limited",
    /// Dropped by the kernel at a full socket.
    SocketOverflow "socket_overflow",
    /// One SSRC would serve both directions under one key.
    SsrcClash "ssrc_clash",
    /// No SRTCP index is known to be unused.
    NoIndex "no_index",
    SendFailed "send_failed",
}

impl From<DecodeError> for Dropped {
    fn from(error: DecodeError) -> Self {
        match error {
            DecodeError::Malformed => Self::Malformed,
            DecodeError::Unknown => Self::UnknownMessage,
        }
    }
}

impl From<Rejection> for Dropped {
    fn from(rejection: Rejection) -> Self {
        match rejection {
            Rejection::NotAuthentic => Self::NotAuthentic,
            Rejection::Replayed => Self::Replayed,
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Counts {
    /// Messages handed to a call.
    pub received: u64,
    pub sent: u64,
    dropped: [u64; NAMES.len()],
}

impl Counts {
    pub(super) fn add(&mut self, reason: Dropped, count: u64) {
        self.dropped[reason as usize] += count;
    }

    /// Every reason's name, with its count.
    pub fn dropped(&self) -> impl Iterator<Item = (&'static str, u64)> {
        NAMES.iter().copied().zip(self.dropped)
    }
}
