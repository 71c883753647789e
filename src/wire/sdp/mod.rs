//! Session descriptions (RFC 8866): reads a member's offer and writes the answer (RFC 3264), with
//! the `MCVideo` format of TS 24.581 12.1.2.

mod answer;
mod control;
mod offer;
#[cfg(test)]
mod tests;
mod video;

pub use answer::{Acceptance, Answer};
pub use control::ControlParameters;
pub use offer::{Offer, Stream};
pub use video::{FrameRate, MAX_KBPS, MAX_PIXELS, VideoParameters, without_keys};

/// Why a text is not a usable offer. It quotes no attribute, since some hold keys.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}{cause}", line.map(|line| format!("line {line}: ")).unwrap_or_default())]
pub struct Error {
    /// From 1; `None` if something is missing altogether.
    pub line: Option<usize>,
    pub cause: String,
}

impl Error {
    fn at(line: usize, cause: impl Into<String>) -> Self {
        Self {
            line: Some(line),
            cause: cause.into(),
        }
    }
}

/// Which way a stream flows, as seen by whoever wrote the description.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Direction {
    pub sends: bool,
    pub receives: bool,
}

impl Direction {
    pub const SEND_RECEIVE: Self = Self::new(true, true);
    pub const SEND_ONLY: Self = Self::new(true, false);
    pub const RECEIVE_ONLY: Self = Self::new(false, true);
    pub const INACTIVE: Self = Self::new(false, false);

    const fn new(sends: bool, receives: bool) -> Self {
        Self { sends, receives }
    }

    fn named(attribute: &str) -> Option<Self> {
        let all = [
            Self::SEND_RECEIVE,
            Self::SEND_ONLY,
            Self::RECEIVE_ONLY,
            Self::INACTIVE,
        ];
        all.into_iter()
            .find(|direction| direction.attribute() == attribute)
    }

    fn attribute(self) -> &'static str {
        match (self.sends, self.receives) {
            (true, true) => "sendrecv",
            (true, false) => "sendonly",
            (false, true) => "recvonly",
            (false, false) => "inactive",
        }
    }
}

/// The `name` or `name=value` items of an `a=fmtp` line, after its format.
fn format_parameters<'a>(
    fmtp: &'a str,
    separators: &'a [char],
) -> impl Iterator<Item = (&'a str, Option<&'a str>)> {
    let (_format, items) = fmtp.split_once(' ').unwrap_or_default();
    let items = items.split(separators).map(str::trim);
    items
        .filter(|item| !item.is_empty())
        .map(|item| match item.split_once('=') {
            Some((name, value)) => (name.trim_end(), Some(value.trim_start())),
            None => (item, None),
        })
}
