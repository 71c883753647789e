//! `ctl member`.

use std::path::PathBuf;

use serde_json::Value;

use super::{Context, Failure, definition, group};
use crate::config::{GroupId, MemberId};

pub(super) const COLUMNS: &[&str] = &[
    "id",
    "video",
    "audio",
    "control",
    "node",
    "served_by",
    "role",
    "priority",
    "may_preempt",
    "granted",
    "misfit",
    "source_mismatch",
    "audio_source_mismatch",
    "link.loss",
    "link.jitter_ms",
    "link.round_trip_ms",
];

/// What an SDP offer says afresh, unless a key overrides it.
const OFFERED_KEYS: [&str; 8] = [
    "video",
    "audio",
    "audio_source",
    "control",
    "ssrc",
    "audio_ssrc",
    "control_ssrc",
    "rtcp_mux",
];

#[derive(Debug, clap::Subcommand)]
pub(super) enum Command {
    /// List a group's members
    List { group: GroupId },
    /// Show a member
    Show { group: GroupId, member: MemberId },
    /// Add a member, or change the keys that are named
    Set {
        group: GroupId,
        member: MemberId,
        /// Take its addresses from an SDP offer, and print the answer; - is standard input
        #[arg(long, value_name = "FILE")]
        sdp: Option<PathBuf>,
        #[command(flatten)]
        definition: definition::Args,
    },
    /// Remove a member, and end its transmission
    Remove { group: GroupId, member: MemberId },
}

impl Command {
    pub fn run(self, Context { api, out }: &Context) -> Result<(), Failure> {
        match self {
            Self::List { group } => {
                let reply = api.get(&group::path(&group, &["members"]))?;
                out.list(&reply, &["members"], COLUMNS)
            }
            Self::Show { group, member } => out.record(&api.get(&path(&group, &member))?),
            Self::Set {
                group,
                member,
                sdp,
                definition,
            } => {
                let (path, mut named) = (path(&group, &member), definition.named()?);
                if let Some(file) = sdp {
                    named.insert("sdp".into(), definition::read(&file)?.into());
                }
                let mut kept = definition.kept(api, &path)?;
                if named.contains_key("sdp") {
                    kept.retain(|key, _| !OFFERED_KEYS.contains(&key.as_str()));
                }
                if named.contains_key("control_key") {
                    // It stands for the old key, which replies never show.
                    kept.remove("control_protected");
                }
                let reply: Value = api.put(&path, &definition::merged(kept, named))?;
                match reply["sdp"].as_str() {
                    Some(answer) => out.either(&reply, || answer.into()),
                    None => out.record(&reply),
                }
            }
            Self::Remove { group, member } => {
                api.delete(&path(&group, &member))?;
                out.done(&format!("removed {member} from {group}"))
            }
        }
    }
}

fn path<'a>(group: &'a GroupId, member: &'a MemberId) -> Vec<&'a str> {
    group::path(group, &["members", member.as_str()])
}
