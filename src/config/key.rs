//! The secret that protects a member's control messages.

use std::fmt;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Deserializer, de};
use serde_json::Value;

use super::value::Readable;

const KEY_BYTES: usize = 16;
const SALT_BYTES: usize = 12;

/// An SRTCP master key and salt for AEAD_AES_128_GCM (RFC 7714).
///
/// It has no `Serialize`, and neither `Debug` nor a refusal shows it.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct ControlKey {
    pub(crate) key: [u8; KEY_BYTES],
    pub(crate) salt: [u8; SALT_BYTES],
}

impl ControlKey {
    /// Reads the base64 of the key followed by the salt, with or without padding.
    pub fn from_base64(text: &str) -> Option<Self> {
        let bare = text.trim().trim_end_matches('=');
        let bytes = base64::prelude::BASE64_STANDARD_NO_PAD.decode(bare).ok()?;
        let (key, salt) = bytes.split_first_chunk()?;
        Some(Self {
            key: *key,
            salt: salt.try_into().ok()?,
        })
    }

    /// The key followed by the salt.
    pub(crate) fn master(&self) -> [u8; KEY_BYTES + SALT_BYTES] {
        let mut master = [0; _];
        master[..KEY_BYTES].copy_from_slice(&self.key);
        master[KEY_BYTES..].copy_from_slice(&self.salt);
        master
    }

    /// The secret as [`Self::from_base64`] reads it.
    pub fn reveal(&self) -> String {
        BASE64_STANDARD.encode(self.master())
    }
}

impl fmt::Debug for ControlKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ControlKey(..)")
    }
}

impl Readable for ControlKey {
    // Takes any value, since serde's own refusal of a wrong type quotes it.
    fn read<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let value = Value::deserialize(deserializer)?;
        value.as_str().and_then(Self::from_base64).ok_or_else(|| {
            de::Error::invalid_value(
                de::Unexpected::Other("the value given, which is not shown"),
                &"the base64 of a 16-octet key and a 12-octet salt, as from `openssl rand -base64 28`",
            )
        })
    }
}
