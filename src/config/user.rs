//! MCData user profiles as the file and the API define them.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Alias, Fault, MemberId, value::bounded};

const MAX_USERS: usize = 100_000;
const MAX_ALIASES: usize = 64;

/// A user's permission, limits and functional aliases.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct User {
    /// Its identifier as a member of groups. May be left out of a request, whose path names it.
    #[schema(required = false)]
    pub id: MemberId,
    /// Whether it may send short data and files.
    #[serde(default = "yes")]
    #[schema(default = true)]
    pub may_send_data: bool,
    /// The longest text that it may send, in bytes of UTF-8.
    #[serde(
        default = "short_data_bytes",
        deserialize_with = "bounded::<_, _, 1, 65535>"
    )]
    #[schema(default = 8192, minimum = 1, maximum = 65535)]
    pub max_short_data_bytes: u64,
    /// The largest file that it may send.
    #[serde(
        default = "file_bytes",
        deserialize_with = "bounded::<_, _, 1, { 1 << 40 }>"
    )]
    #[schema(default = 2147483648_u64, minimum = 1, maximum = 1099511627776_u64)]
    pub max_file_bytes: u64,
    /// The longest that one upload may take.
    #[serde(default = "transmit_s", deserialize_with = "bounded::<_, _, 1, 86400>")]
    #[schema(default = 3600, minimum = 1, maximum = 86400)]
    pub max_transmit_s: u64,
    /// The functional aliases that it may activate.
    #[serde(default)]
    #[schema(max_items = 64)]
    pub aliases: Vec<Alias>,
}

fn yes() -> bool {
    true
}

fn short_data_bytes() -> u64 {
    8192
}

fn file_bytes() -> u64 {
    2 << 30
}

fn transmit_s() -> u64 {
    3600
}

impl User {
    /// What holds for a member without a profile.
    pub(crate) fn with_defaults(id: MemberId) -> Self {
        Self {
            id,
            may_send_data: yes(),
            max_short_data_bytes: short_data_bytes(),
            max_file_bytes: file_bytes(),
            max_transmit_s: transmit_s(),
            aliases: Vec::new(),
        }
    }

    pub(crate) fn check(&self) -> Result<(), Fault> {
        if self.aliases.len() > MAX_ALIASES {
            let cause = format!("a user can have {MAX_ALIASES} aliases at most");
            return Err(Fault::new("aliases", cause, "remove some"));
        }
        let mut seen = HashSet::new();
        match self.aliases.iter().find(|alias| !seen.insert(*alias)) {
            Some(alias) => {
                let cause = format!("{:?} is listed twice", alias.as_str());
                Err(Fault::new("aliases", cause, "list each alias once"))
            }
            None => Ok(()),
        }
    }
}

/// Refuses a number of users with a profile or a token that is over the limit.
pub(crate) fn check_user_count(count: usize) -> Result<(), Fault> {
    if count <= MAX_USERS {
        return Ok(());
    }
    let cause = format!("at most {MAX_USERS} users can have a profile or a token");
    Err(Fault::new("user", cause, "remove some"))
}
