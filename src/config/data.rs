//! The `[data]` table.

use serde::Deserialize;

use super::value::bounded;

/// The quotas and timers of MCData. `docs/configuration.md` describes each key.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct DataSettings {
    #[serde(deserialize_with = "bounded::<_, _, 1, { 1 << 50 }>")]
    pub max_store_bytes: u64,
    #[serde(deserialize_with = "bounded::<_, _, 1, 1_000_000>")]
    pub max_items: usize,
    #[serde(deserialize_with = "bounded::<_, _, 1, 1_000_000>")]
    pub max_items_per_user: usize,
    // With downloads and readers of events, these two stay below the API's connections.
    #[serde(deserialize_with = "bounded::<_, _, 1, 128>")]
    pub max_transfers: usize,
    #[serde(deserialize_with = "bounded::<_, _, 0, 256>")]
    pub max_queued_transfers: usize,
    #[serde(deserialize_with = "bounded::<_, _, 50, 1_000_000>")]
    pub max_transfer_mbps: u64,
    #[serde(deserialize_with = "bounded::<_, _, 1, 31_536_000>")]
    pub expiry_s: u64,
    #[serde(deserialize_with = "bounded::<_, _, 1, 86_400>")]
    pub announce_s: u64,
}

impl Default for DataSettings {
    fn default() -> Self {
        Self {
            max_store_bytes: 8 << 30,
            max_items: 100_000,
            max_items_per_user: 10_000,
            max_transfers: 8,
            max_queued_transfers: 64,
            max_transfer_mbps: 800,
            expiry_s: 604_800,
            announce_s: 60,
        }
    }
}
