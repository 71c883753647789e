//! Changes to a user's account. Like definitions, each is checked, stored and then applied.

use std::sync::Arc;

use serde_json::json;

use super::Account;
use crate::config::{self, Alias, MemberId, User};
use crate::control::{Actor, Defined, Node, Origin, Refusal, Registry};
use crate::store::{Batch, TokenHash};

#[derive(Clone)]
pub(crate) enum UserEdit {
    /// Aliases that it no longer lists are deactivated.
    PutProfile(User),
    /// Removes the profile, the token and the active aliases.
    Remove,
    Activate(Alias),
    Deactivate(Alias),
    /// Replaces or withdraws the token.
    SetToken(Option<TokenHash>),
}

impl Registry {
    /// The account before and after an edit that all rules allow.
    pub(in crate::control) fn edited(
        &mut self,
        id: &MemberId,
        edit: UserEdit,
    ) -> Result<(Account, Account), Refusal> {
        let old = match edit {
            UserEdit::PutProfile(_) => self.users.accounts.get(id).cloned().unwrap_or_default(),
            _ => self.account(id)?,
        };
        if let (UserEdit::PutProfile(_) | UserEdit::Remove, Some((_, origin @ Origin::Config(_)))) =
            (&edit, &old.profile)
        {
            return Err(Refusal::UserDefinedElsewhere(id.clone(), origin.clone()));
        }
        if matches!(edit, UserEdit::PutProfile(_) | UserEdit::SetToken(Some(_)))
            && !self.users.accounts.contains_key(id)
        {
            config::check_user_count(self.users.accounts.len() + 1).map_err(Refusal::Full)?;
        }
        let mut new = old.clone();
        match edit {
            UserEdit::PutProfile(profile) => {
                new.profile = Some((profile, Origin::Api));
                new.keep_listed(old.active_aliases.clone());
            }
            UserEdit::Remove => new = Account::default(),
            UserEdit::Activate(alias) if !old.lists(&alias) => {
                return Err(Refusal::UnlistedAlias(id.clone(), alias));
            }
            UserEdit::Activate(alias) => {
                if let Err(place) = new.active_aliases.binary_search(&alias) {
                    new.active_aliases.insert(place, alias);
                }
            }
            UserEdit::Deactivate(alias) => new.active_aliases.retain(|active| *active != alias),
            UserEdit::SetToken(Some(_)) if !self.is_user(id) => {
                return Err(Refusal::NoUser(id.clone()));
            }
            UserEdit::SetToken(hash) => new.token = hash,
        }
        Ok((old, new))
    }
}

impl Node {
    /// Checks, stores and applies an edit, and reports what it has changed.
    pub async fn edit_user(
        self: &Arc<Self>,
        id: MemberId,
        edit: UserEdit,
    ) -> Result<Defined, Refusal> {
        if let Some(cluster) = self.cluster() {
            return self.share_account(cluster, id, edit).await;
        }
        let node = self.clone();
        self.in_turn(async move {
            let (old, new) = node.registry().edited(&id, edit)?;
            node.durable().write(rows(&id, &old, &new)).await?;
            node.report_account(&id, &old, &new);
            let defined = old.outcome(&new);
            node.registry().users.replace(id, new);
            Ok(defined)
        })
        .await
    }

    /// Gives or takes a profile of the config file. The user keeps its token.
    pub(in crate::control) fn configure_user(&self, id: MemberId, profile: Option<(User, Origin)>) {
        let old = self.registry().users.get(&id).cloned().unwrap_or_default();
        let mut new = Account {
            profile,
            ..old.clone()
        };
        new.keep_listed(old.active_aliases.clone());
        if let Some(store) = self.durable().store()
            && self.cluster().is_none()
            && new.active_aliases != old.active_aliases
        {
            let mut batch = Batch::default();
            batch.set_aliases(&id, &new.active_aliases);
            // Nothing waits for it, since a start drops the unlisted aliases too.
            drop(store.write(batch));
        }
        self.report_account(&id, &old, &new);
        self.registry().users.replace(id, new);
    }

    pub(in crate::control) fn report_account(&self, id: &MemberId, old: &Account, new: &Account) {
        let report = |name, data| {
            Actor::current().record(name, None, Some(id), &data);
            self.events().publish(name, None, Some(id), data);
        };
        if old.profile != new.profile {
            let change = match old.outcome(new) {
                Defined::Created => "profile_added",
                Defined::Updated => "profile_changed",
                Defined::Removed => "profile_removed",
            };
            report("user_changed", json!({ "change": change }));
        }
        if old.token != new.token {
            let change = new.token.map_or("token_withdrawn", |_| "token_issued");
            report("user_changed", json!({ "change": change }));
        }
        for (with, without, active) in [(old, new, false), (new, old, true)] {
            for alias in &with.active_aliases {
                if !without.active_aliases.contains(alias) {
                    report("alias", json!({ "alias": alias, "active": active }));
                }
            }
        }
    }
}

fn rows(id: &MemberId, old: &Account, new: &Account) -> Batch {
    let mut batch = Batch::default();
    if old.profile != new.profile {
        batch.set_profile(id, new.profile.as_ref().map(|(profile, _)| profile));
    }
    // The store may still have the active aliases of a profile that the config file once held.
    if old.profile != new.profile || old.active_aliases != new.active_aliases {
        batch.set_aliases(id, &new.active_aliases);
    }
    if old.token != new.token {
        batch.set_token(id, new.token.as_ref());
    }
    batch
}
