//! Codecs. Nothing here does I/O, and no input makes it panic.

mod dscp;

pub mod h264;

pub mod mcv;

pub mod monp;

pub mod nal;

pub mod rtcp;

pub mod rtp;

pub mod sdp;

pub mod srtcp;

pub mod trunk;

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

/// The octets of a test vector, which may hold white space.
#[cfg(test)]
fn hex(text: &str) -> Vec<u8> {
    let digits: String = text.split_whitespace().collect();
    let octet = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
    (0..digits.len()).step_by(2).map(octet).collect()
}
