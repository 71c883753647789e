//! Copies a single node's definitions into its cluster. Nothing that the cluster has is replaced.

use std::collections::{BTreeMap, HashMap};

use super::placement::exposed_key;
use super::rows::{self, PREFIX, Reader, Seat, UserRow};
use super::seal::Seal;
use super::write::{Seating, Write};
use crate::cluster::etcd::Client;
use crate::cluster::{Secret, SecretError};
use crate::config::{ClusterSettings, Group, GroupId, MemberId, NodeName};
use crate::store::{Contents, SharedRows, StoredUsers};

/// Counts of groups and users.
#[derive(Default)]
pub(crate) struct Imported {
    pub copied: usize,
    /// The cluster had them already.
    pub present: usize,
    /// A line for each that was left out.
    pub refused: Vec<String>,
}

/// What to write, if anything, or why not.
type Verdict = Result<Option<Write>, String>;

/// Gives them to the node of `settings`. Each group and each user is copied whole or not at all.
pub(crate) async fn import(
    settings: &ClusterSettings,
    mut contents: Contents<()>,
) -> Result<Imported, SecretError> {
    let (etcd, node) = (&Client::new(&settings.etcd, settings.lease), &settings.node);
    let agreed = Secret::agree(etcd, settings.secret.as_ref(), None).await?;
    let entries = etcd.range(PREFIX).await?.entries;
    let rows: SharedRows = entries.into_iter().map(rows::row).collect();
    let seal = &Seal::new(&agreed.secret);
    let rows = Reader { rows: &rows, seal };
    let choices: HashMap<_, _> = contents.users.affiliations.drain(..).collect();
    let groups = contents.groups.into_iter().map(|(id, group)| {
        let has_keys = group.members.iter().any(|it| it.control_key.is_some());
        let verdict = match has_keys && !agreed.is_private {
            true => Err(exposed_key().to_string()),
            false => copy_group(rows, group, &choices, node),
        };
        (format!("group {:?}", id.as_str()), verdict)
    });
    let users = accounts(contents.users).into_iter();
    let users = users.map(|(id, row)| {
        (
            format!("user {:?}", id.as_str()),
            copy_user(rows, &id, &row),
        )
    });
    let mut imported = Imported::default();
    for (name, verdict) in groups.chain(users) {
        match verdict {
            Ok(None) => imported.present += 1,
            Ok(Some(write)) if write.commit(etcd).await?.is_some() => imported.copied += 1,
            Ok(Some(_)) => (imported.refused).push(format!("{name}: it was changed meanwhile")),
            Err(cause) => imported.refused.push(format!("{name}: {cause}")),
        }
    }
    Ok(imported)
}

fn copy_group(
    rows: Reader<'_>,
    mut group: Group,
    choices: &HashMap<(GroupId, MemberId), bool>,
    node: &NodeName,
) -> Verdict {
    group.settings.home = Some(node.clone());
    let settings = &group.settings;
    let mut seats = group.members.into_iter().map(|mut member| {
        member.node = Some(node.clone());
        let affiliated = choices.get(&(settings.id.clone(), member.id.clone()));
        let affiliated = affiliated.copied();
        (member.id.clone(), Some(Seat { member, affiliated }))
    });
    let Some(present) = rows.settings(&settings.id).map_err(|it| it.to_string())? else {
        let was_member = false;
        let changes = seats.map(|(id, seat)| (id, Seating { seat, was_member }));
        return (rows.put_group(settings, changes.collect(), node)).map_err(|it| it.to_string());
    };
    if present.settings != *settings {
        return Err("the cluster has one of this name, with other settings or another home".into());
    }
    let present = rows.seats(&present).map_err(|it| it.to_string())?;
    match seats.find(|(id, seat)| present.get(id).and_then(|it| it.as_ref().ok()) != Some(seat)) {
        None => Ok(None),
        Some((id, _)) => Err(format!(
            "the cluster has one of this name, in which member {:?} differs or is missing",
            id.as_str()
        )),
    }
}

fn copy_user(rows: Reader<'_>, id: &MemberId, row: &UserRow) -> Verdict {
    match rows.user(id).map_err(|cause| cause.to_string())? {
        present if present == *row => Ok(None),
        present if present == UserRow::default() => Ok(Some(rows.set_user(id, row))),
        _ => Err("the cluster has one of this name, with another profile, token or aliases".into()),
    }
}

fn accounts(stored: StoredUsers) -> BTreeMap<MemberId, UserRow> {
    let mut accounts = BTreeMap::<_, UserRow>::new();
    for (id, profile) in stored.profiles {
        accounts.entry(id).or_default().profile = Some(profile);
    }
    for (id, hash) in stored.tokens {
        accounts.entry(id).or_default().token = Some(hash);
    }
    for (id, active) in stored.aliases {
        accounts.entry(id).or_default().active_aliases = active;
    }
    accounts
}
