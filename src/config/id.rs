//! The names of groups and members.

use std::{borrow::Borrow, fmt, str::FromStr, sync::Arc};

use serde::{Deserialize, Deserializer, Serialize};
use utoipa::ToSchema;

use super::{Fault, value};

/// The longest identifier in bytes: what the one-byte length of a TS 24.581 field can carry.
pub const MAX_ID_BYTES: usize = 255;

/// On refusal, says what to write instead.
fn checked(text: &str) -> Result<Arc<str>, String> {
    if text.trim().is_empty() {
        Err("an identifier that is not blank".into())
    } else if text.len() > MAX_ID_BYTES {
        Err(format!("an identifier of at most {MAX_ID_BYTES} bytes"))
    } else if text.contains(char::is_control) {
        Err("an identifier without control characters".into())
    } else if matches!(text, "." | "..") {
        Err("another identifier: HTTP clients drop this one from a path".into())
    } else {
        Ok(text.into())
    }
}

macro_rules! identifier {
    ($(#[$attribute:meta])* $name:ident) => {
        $(#[$attribute])*
        #[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, ToSchema)]
        #[schema(value_type = String)]
        pub struct $name(Arc<str>);

        impl $name {
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl FromStr for $name {
            type Err = Fault;

            fn from_str(text: &str) -> Result<Self, Fault> {
                checked(text)
                    .map(Self)
                    .map_err(|wanted| Fault::wrong_value("id", value::quoted(text), wanted))
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                value::text(deserializer, "an identifier in quotes", checked).map(Self)
            }
        }

        impl Borrow<str> for $name {
            fn borrow(&self) -> &str {
                &self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }
    };
}

identifier! {
    /// Names a group: 1 to 255 bytes, without control characters.
    GroupId
}

identifier! {
    /// Names a member within its group: 1 to 255 bytes, without control characters.
    MemberId
}

identifier! {
    /// A functional alias, which names a role: 1 to 255 bytes, without control characters.
    Alias
}

identifier! {
    /// Names an MCData conversation or transaction: 1 to 255 bytes, without control characters.
    Reference
}

impl Reference {
    /// A version 4 UUID, the form that TS 24.282 gives these identifiers.
    pub(crate) fn random() -> Self {
        let (a, b, c) = (
            fastrand::u32(..),
            fastrand::u16(..),
            fastrand::u16(0x4000..0x5000),
        );
        let (d, e) = (fastrand::u16(0x8000..0xc000), fastrand::u64(..1 << 48));
        Self(format!("{a:08x}-{b:04x}-{c:04x}-{d:04x}-{e:012x}").into())
    }
}
