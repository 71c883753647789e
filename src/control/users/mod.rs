//! MCData's users: their profiles, active aliases, tokens and affiliations.

mod affiliations;
mod edits;
mod memberships;

use std::collections::{BTreeMap, HashMap};
use std::ops::Bound;

use sha2::{Digest, Sha256};
use tokio::sync::watch;
use tracing::warn;

use super::{Defined, Node, Origin, Refusal, Registry};
use crate::config::{Alias, GroupId, MemberId, User};
use crate::store::{StoredUsers, TokenHash};
pub(super) use affiliations::Affiliations;
pub(crate) use edits::UserEdit;
pub(super) use memberships::Memberships;

/// What a user may send, and under which functional aliases.
#[derive(Clone, Debug)]
pub(crate) struct Profile {
    pub may_send_data: bool,
    pub max_short_data_bytes: u64,
    pub max_file_bytes: u64,
    pub max_transmit_s: u64,
    pub active_aliases: Vec<Alias>,
}

/// A group as MCData sees it.
pub(crate) struct DataGroup {
    pub lossless: bool,
    /// In the order of their identifiers, each with whether it is affiliated.
    pub members: Vec<(MemberId, bool)>,
}

/// What is kept for a user who has a profile or a token.
#[derive(Clone, Default)]
pub(crate) struct Account {
    pub profile: Option<(User, Origin)>,
    /// Only ones that the profile lists.
    pub active_aliases: Vec<Alias>,
    pub token: Option<TokenHash>,
}

impl Account {
    pub fn profile_or_defaults(&self, id: &MemberId) -> User {
        match &self.profile {
            Some((profile, _)) => profile.clone(),
            None => User::with_defaults(id.clone()),
        }
    }

    fn lists(&self, alias: &Alias) -> bool {
        (self.profile.as_ref()).is_some_and(|(profile, _)| profile.aliases.contains(alias))
    }

    /// What has become of the profile in `new`.
    pub(super) fn outcome(&self, new: &Self) -> Defined {
        match (&self.profile, &new.profile) {
            (None, Some(_)) => Defined::Created,
            (Some(_), None) => Defined::Removed,
            _ => Defined::Updated,
        }
    }

    pub(super) fn keep_listed(&mut self, mut active: Vec<Alias>) {
        active.retain(|alias| self.lists(alias));
        self.active_aliases = active;
    }
}

/// Tells when a token stops being valid.
pub(crate) struct Validity(watch::Receiver<()>);

impl Validity {
    pub async fn ended(&mut self) {
        // Nothing is ever sent: the sender is dropped with the token.
        let _ = self.0.changed().await;
    }
}

#[derive(Default)]
pub(crate) struct Users {
    accounts: BTreeMap<MemberId, Account>,
    holders: HashMap<TokenHash, (MemberId, watch::Sender<()>)>,
    pub(super) affiliations: Affiliations,
}

/// Tokens are 256 random bits, so a fast hash without salt is enough.
pub(crate) fn hash_token(token: &[u8]) -> TokenHash {
    Sha256::digest(token).into()
}

impl Users {
    pub fn configure(&mut self, origin: &Origin, profiles: Vec<User>) {
        for profile in profiles {
            let account = self.accounts.entry(profile.id.clone()).or_default();
            account.profile = Some((profile, origin.clone()));
        }
    }

    /// Adds what the store holds to the configured profiles, which take precedence.
    pub(super) fn restore(&mut self, stored: StoredUsers) {
        let mut hidden = Vec::new();
        for (id, profile) in stored.profiles {
            match &mut self.accounts.entry(id.clone()).or_default().profile {
                Some(_) => hidden.push(id),
                vacant => *vacant = Some((profile, Origin::Api)),
            }
        }
        if let Some(first) = hidden.first() {
            warn!(
                "stored profiles of users that the configuration defines are kept but not in \
                 force: {} in all, first {:?}",
                hidden.len(),
                first.as_str(),
            );
        }
        for (id, active) in stored.aliases {
            if let Some(account) = self.accounts.get_mut(&id) {
                account.keep_listed(active);
            }
        }
        for (id, hash) in stored.tokens {
            let mut account = self.accounts.get(&id).cloned().unwrap_or_default();
            account.token = Some(hash);
            self.replace(id, account);
        }
        for ((group, member), affiliated) in stored.affiliations {
            self.affiliations.set(&group, &member, Some(affiliated));
        }
    }

    pub fn get(&self, id: &MemberId) -> Option<&Account> {
        self.accounts.get(id)
    }

    /// What a store would hold of them.
    pub(super) fn stored(&self) -> StoredUsers {
        let mut stored = StoredUsers {
            affiliations: self.affiliations.all().collect(),
            ..StoredUsers::default()
        };
        for (id, account) in &self.accounts {
            if let Some((profile, Origin::Api)) = &account.profile {
                stored.profiles.push((id.clone(), profile.clone()));
            }
            (stored.tokens).extend(account.token.map(|hash| (id.clone(), hash)));
            (stored.aliases).push((id.clone(), account.active_aliases.clone()));
        }
        stored
    }

    /// In the order of their identifiers.
    pub fn after(&self, after: Option<&str>) -> impl Iterator<Item = (&MemberId, &Account)> {
        let start = after.map_or(Bound::Unbounded, Bound::Excluded);
        self.accounts.range::<str, _>((start, Bound::Unbounded))
    }

    pub(super) fn replace(&mut self, id: MemberId, account: Account) {
        let old = self.accounts.remove(&id).and_then(|old| old.token);
        if old != account.token {
            old.and_then(|hash| self.holders.remove(&hash));
            let holder = |hash| (hash, (id.clone(), watch::Sender::new(())));
            self.holders.extend(account.token.map(holder));
        }
        if account.profile.is_some() || account.token.is_some() {
            self.accounts.insert(id, account);
        }
    }
}

impl Registry {
    /// Whether `id` has a profile or is a member of some group.
    fn is_user(&mut self, id: &MemberId) -> bool {
        let account = self.users.accounts.get(id);
        account.is_some_and(|account| account.profile.is_some()) || self.is_in_any_group(id)
    }

    /// That of a member with neither a profile nor a token is empty.
    pub fn account(&mut self, id: &MemberId) -> Result<Account, Refusal> {
        match self.users.accounts.get(id).cloned() {
            Some(account) => Ok(account),
            None if self.is_in_any_group(id) => Ok(Account::default()),
            None => Err(Refusal::NoUser(id.clone())),
        }
    }

    /// Whose token this is. It counts only while its holder has a profile or a group.
    pub fn authenticate(&mut self, token: &[u8]) -> Option<(MemberId, Validity)> {
        let (id, validity) = self.users.holders.get(&hash_token(token))?;
        let (id, validity) = (id.clone(), Validity(validity.subscribe()));
        self.is_user(&id).then_some((id, validity))
    }
}

impl Node {
    /// `None` for somebody with neither a profile nor a group.
    pub fn profile(&self, id: &MemberId) -> Option<Profile> {
        let mut registry = self.registry();
        let account = registry.is_user(id).then(|| registry.account(id))?.ok()?;
        let user = account.profile_or_defaults(id);
        Some(Profile {
            may_send_data: user.may_send_data,
            max_short_data_bytes: user.max_short_data_bytes,
            max_file_bytes: user.max_file_bytes,
            max_transmit_s: user.max_transmit_s,
            active_aliases: account.active_aliases,
        })
    }

    pub fn data_group(&self, id: &GroupId) -> Result<DataGroup, Refusal> {
        let registry = self.registry();
        let group = registry.group(id)?;
        let members = group.members().iter();
        let members = members.map(|it| (it.id.clone(), registry.is_affiliated(id, it)));
        Ok(DataGroup {
            lossless: group.settings.lossless,
            members: members.collect(),
        })
    }
}
