//! `ctl group`.

use serde_json::Value;

use super::{Context, Failure, definition, member, output};
use crate::config::GroupId;

pub(super) const COLUMNS: &[&str] = &[
    "id",
    "member_count",
    "transmitter_count",
    "max_transmitters",
    "queue_length",
    "defined_in",
    "home",
    "served_by",
];

#[derive(Debug, clap::Subcommand)]
pub(super) enum Command {
    /// List the groups
    List,
    /// Show a group with its members
    Show { group: GroupId },
    /// Create a group, or change the keys that are named
    Set {
        group: GroupId,
        #[command(flatten)]
        definition: definition::Args,
    },
    /// Remove a group with its members and transmissions
    Remove { group: GroupId },
}

impl Command {
    pub fn run(self, Context { api, out }: &Context) -> Result<(), Failure> {
        let reply = match self {
            Self::List => return out.list(&api.get(&["v1", "groups"])?, &["groups"], COLUMNS),
            Self::Show { group } => api.get(&path(&group, &[]))?,
            Self::Set { group, definition } => {
                let (path, named) = (path(&group, &[]), definition.named()?);
                let mut kept = definition.kept(api, &path)?;
                // Members stay by themselves, and sending them back would redefine them.
                kept.remove("members");
                api.put(&path, &definition::merged(kept, named))?
            }
            Self::Remove { group } => {
                api.delete(&path(&group, &[]))?;
                return out.done(&format!("removed {group}"));
            }
        };
        out.either(&reply, || with_members(reply.clone()))
    }
}

/// The path of a group, followed by `below`.
pub(super) fn path<'a>(group: &'a GroupId, below: &[&'a str]) -> Vec<&'a str> {
    [&["v1", "groups", group.as_str()], below].concat()
}

fn with_members(mut group: Value) -> String {
    let members = group
        .as_object_mut()
        .and_then(|keys| keys.remove("members"));
    let settings = output::record(&group);
    match output::items(&members.unwrap_or_default()) {
        [] => settings,
        members => format!("{settings}\n\n{}", output::table(members, member::COLUMNS)),
    }
}
