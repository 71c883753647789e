//! A message or a file, and what is known about it. The store keeps these as they serialize.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use crate::config::{Alias, Fault, GroupId, MemberId, Reference};

/// Milliseconds since 1970: no other clock runs on through a reboot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Moment(pub u64);

impl Moment {
    pub fn after(self, seconds: u64) -> Self {
        Self(self.0.saturating_add(seconds * 1000))
    }
}

impl From<SystemTime> for Moment {
    fn from(time: SystemTime) -> Self {
        let elapsed = time.duration_since(SystemTime::UNIX_EPOCH);
        Self(elapsed.unwrap_or_default().as_millis() as u64)
    }
}

impl fmt::Display for Moment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_rfc3339_millis(SystemTime::UNIX_EPOCH + Duration::from_millis(self.0))
            .fmt(f)
    }
}

/// Names an item and its file. A later request has a larger one.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize,
)]
#[serde(into = "String", try_from = "String")]
pub(crate) struct ItemId(u64);

impl ItemId {
    /// Following the clock keeps it new when all earlier ones have been forgotten.
    pub(super) fn next(self, now: Moment) -> Self {
        Self((self.0 + 1).max(now.0 << 16))
    }

    /// The first from this one on that belongs to the node at `place`.
    pub(super) fn rounded_up_to(self, place: usize) -> Self {
        const PLACES: u64 = 1024;
        Self(self.0 + (place as u64).wrapping_sub(self.0) % PLACES)
    }
}

impl fmt::Display for ItemId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl FromStr for ItemId {
    type Err = Fault;

    fn from_str(text: &str) -> Result<Self, Fault> {
        let id = u64::from_str_radix(text, 16).ok().map(Self);
        let fix = "take an `id` from the deferred list";
        (id.filter(|id| id.to_string() == text))
            .ok_or_else(|| Fault::new("id", "names no message or file", fix))
    }
}

impl From<ItemId> for String {
    fn from(id: ItemId) -> Self {
        id.to_string()
    }
}

impl TryFrom<String> for ItemId {
    type Error = Fault;

    fn try_from(text: String) -> Result<Self, Fault> {
        text.parse()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Target {
    Group(GroupId),
    User(MemberId),
}

impl Target {
    pub fn group(&self) -> Option<&GroupId> {
        match self {
            Self::Group(group) => Some(group),
            Self::User(_) => None,
        }
    }
}

/// What a request to transmit says besides its data.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Envelope {
    pub from: MemberId,
    pub target: Target,
    /// The functional alias that the sender acts under.
    pub alias: Option<Alias>,
    pub conversation: Reference,
    pub transaction: Reference,
}

impl Envelope {
    /// What two requests share if one repeats the other.
    pub fn key(&self) -> (MemberId, Reference) {
        (self.from.clone(), self.transaction.clone())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Content {
    Message {
        text: String,
    },
    File {
        name: String,
        size: u64,
        sha256: String,
        mandatory: bool,
    },
}

impl Content {
    pub fn size(&self) -> u64 {
        match self {
            Self::Message { text } => text.len() as u64,
            Self::File { size, .. } => *size,
        }
    }

    pub fn is_file(&self) -> bool {
        matches!(self, Self::File { .. })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Item {
    pub id: ItemId,
    pub envelope: Envelope,
    pub content: Content,
    /// How many it was sent to.
    pub recipients: usize,
    pub sent: Moment,
    pub expires: Moment,
    /// When its text or file was purged. The rest stays for a while, so that a repeat is
    /// recognised and those who missed it can be told.
    pub ended: Option<Moment>,
}

#[derive(Clone, Debug)]
pub(crate) struct Record {
    pub item: Arc<Item>,
    /// The recipients that have neither confirmed nor refused it, and whether each has deferred it.
    pub waiting: BTreeMap<MemberId, bool>,
}
