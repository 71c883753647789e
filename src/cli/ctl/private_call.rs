//! `ctl private-call`.

use serde_json::{Value, json};

use super::{Context, Failure, definition, group, output};
use crate::config::{GroupId, MemberId};

#[derive(Debug, clap::Subcommand)]
pub(super) enum Command {
    /// List the private calls
    List,
    /// Show a call with its two users
    Show { call: GroupId },
    /// Set a call up, or change what is named
    Set {
        call: GroupId,
        /// A member of some group. `caller=@FILE` gives a definition instead
        #[arg(long, value_name = "MEMBER")]
        caller: Option<MemberId>,
        /// Likewise
        #[arg(long, value_name = "MEMBER")]
        callee: Option<MemberId>,
        /// In a push the caller transmits, in a pull the callee
        #[arg(long, value_parser = ["two_way", "push", "pull"])]
        mode: Option<String>,
        /// The group in which to look the two up; by default all
        #[arg(long)]
        group: Option<GroupId>,
        #[command(flatten)]
        definition: definition::Args,
    },
    /// End a call
    End { call: GroupId },
}

impl Command {
    pub fn run(self, Context { api, out }: &Context) -> Result<(), Failure> {
        match self {
            Self::List => {
                let all: Value = api.get(&["v1", "groups"])?;
                let groups = output::items(&all["groups"]).iter();
                let calls: Vec<_> = groups.filter(|group| group["private"] == true).collect();
                out.list(&json!({"groups": calls}), &["groups"], group::COLUMNS)
            }
            Self::Show { call } => out.record(&api.get(&path(&call))?),
            Self::Set {
                call,
                caller,
                callee,
                mode,
                group,
                definition,
            } => {
                let mut named = definition.named()?;
                named.extend(definition::present([
                    ("caller", json!(caller)),
                    ("callee", json!(callee)),
                    ("mode", json!(mode)),
                    ("group", json!(group)),
                ]));
                let mut kept = definition.kept(api, &path(&call))?;
                if named.contains_key("mode") {
                    // Its default follows the mode.
                    kept.remove("max_transmitters");
                }
                out.record(&api.put(&path(&call), &definition::merged(kept, named))?)
            }
            Self::End { call } => {
                api.delete(&path(&call))?;
                out.done(&format!("ended {call}"))
            }
        }
    }
}

fn path(call: &GroupId) -> [&str; 3] {
    ["v1", "private-calls", call.as_str()]
}
