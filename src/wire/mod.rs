//! Codecs. Nothing here does I/O, and no input makes it panic.

mod dscp;

pub mod h264;

pub mod rtcp;

pub mod rtp;

pub use dscp::Dscp;
pub use rtp::Ssrc;

/// The two RTP sessions of an MCVideo call. One grant covers both.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum MediaKind {
    Video,
    Audio,
}

impl MediaKind {
    pub const ALL: [Self; 2] = [Self::Video, Self::Audio];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Video => "video",
            Self::Audio => "audio",
        }
    }
}
