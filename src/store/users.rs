//! The tables of users' profiles, tokens, active aliases and affiliations.

use redb::ReadTransaction;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::format::{Table, member_key};
use super::{Batch, Cause};
use crate::config::{Alias, GroupId, MemberId, User};

const USERS: Table = Table("users");
const TOKENS: Table = Table("tokens");
const ALIASES: Table = Table("aliases");
const AFFILIATIONS: Table = Table("affiliations");

/// The SHA-256 of a user's token.
pub(crate) type TokenHash = [u8; 32];

/// Without a store, it passes from one release to the next as it serialises.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct StoredUsers {
    pub profiles: Vec<(MemberId, User)>,
    pub tokens: Vec<(MemberId, TokenHash)>,
    pub aliases: Vec<(MemberId, Vec<Alias>)>,
    pub affiliations: Vec<((GroupId, MemberId), bool)>,
}

/// With `None`, each of these removes the row.
impl Batch {
    pub fn set_profile(&mut self, user: &MemberId, profile: Option<&User>) {
        self.set(USERS, user.as_str(), profile);
    }

    pub fn set_token(&mut self, user: &MemberId, hash: Option<&TokenHash>) {
        self.set(TOKENS, user.as_str(), hash);
    }

    pub fn set_aliases(&mut self, user: &MemberId, active: &[Alias]) {
        let active = Some(active).filter(|active| !active.is_empty());
        self.set(ALIASES, user.as_str(), active);
    }

    pub fn set_affiliation(&mut self, group: &GroupId, member: &MemberId, to: Option<bool>) {
        self.set(AFFILIATIONS, &member_key(group, member), to);
    }
}

pub(super) fn read(from: &ReadTransaction) -> Result<StoredUsers, Cause> {
    let user = |key: &str| key.parse().ok();
    let membership = |key: &str| {
        let (group, member) = key.split_once('\0')?;
        group.parse().ok().zip(member.parse().ok())
    };
    Ok(StoredUsers {
        profiles: rows(from, USERS, user)?,
        tokens: rows(from, TOKENS, user)?,
        aliases: rows(from, ALIASES, user)?,
        affiliations: rows(from, AFFILIATIONS, membership)?,
    })
}

fn rows<K, V: DeserializeOwned>(
    from: &ReadTransaction,
    table: Table,
    parse: impl Fn(&str) -> Option<K>,
) -> Result<Vec<(K, V)>, Cause> {
    let mut rows = Vec::new();
    table.scan(from, |key, value| {
        let parsed = parse(key).ok_or_else(|| table.damaged(key, "its key names nobody"))?;
        rows.push((parsed, table.decode(key, value)?));
        Ok(())
    })?;
    Ok(rows)
}
