//! The table with a node's copy of its cluster's definitions.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use redb::ReadTransaction;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::format::Table;
use super::{Batch, Cause};

const SHARED: Table = Table("shared");

/// By their keys in etcd.
pub(crate) type SharedRows = BTreeMap<String, SharedRow>;

/// A value as etcd has it, still sealed.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct SharedRow {
    /// The revision of its last change.
    pub modified: i64,
    #[serde(serialize_with = "to_base64", deserialize_with = "from_base64")]
    pub value: Vec<u8>,
}

fn to_base64<S: Serializer>(bytes: &[u8], to: S) -> Result<S::Ok, S::Error> {
    to.serialize_str(&BASE64_STANDARD.encode(bytes))
}

fn from_base64<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<u8>, D::Error> {
    let text = String::deserialize(from)?;
    BASE64_STANDARD.decode(text).map_err(de::Error::custom)
}

impl Batch {
    pub fn set_shared(&mut self, key: &str, row: Option<&SharedRow>) {
        self.set(SHARED, key, row);
    }
}

pub(super) fn read(from: &ReadTransaction) -> Result<SharedRows, Cause> {
    let mut rows = SharedRows::new();
    SHARED.scan(from, |key, value| {
        rows.insert(key.into(), SHARED.decode(key, value)?);
        Ok(())
    })?;
    Ok(rows)
}
