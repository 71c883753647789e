//! `ctl transmission`.

use serde_json::{Value, json};

use super::direct::TRANSMITTER_COLUMNS;
use super::output::{items, table, titled_table};
use super::{Context, Failure, definition, group};
use crate::config::{GroupId, MemberId};

const COLUMNS: &[&str] = &[
    "member",
    "state",
    "position",
    "priority",
    "urgency",
    "standing",
    "flowing",
    "elapsed_ms",
    "remaining_ms",
];

#[derive(Debug, clap::Subcommand)]
pub(super) enum Command {
    /// List who transmits and who waits
    List { group: GroupId },
    /// Show where a member's request stands
    Show { group: GroupId, member: MemberId },
    /// Ask to transmit; succeeds if the request is granted or queued
    Request {
        group: GroupId,
        member: MemberId,
        /// From 0 to 255; the member's priority is the default and the most
        #[arg(long)]
        priority: Option<u8>,
        /// Upgrade the call with this request
        #[arg(long = "type", value_name = "TYPE", value_parser = super::call::URGENT_TYPES)]
        call_type: Option<String>,
        /// The member who asks on this one's behalf
        #[arg(long, value_name = "MEMBER")]
        by: Option<MemberId>,
        /// In an off-network group, transmit even if refused
        #[arg(long)]
        anyway: bool,
    },
    /// End a transmission, or cancel a request that waits
    End { group: GroupId, member: MemberId },
}

impl Command {
    pub fn run(self, Context { api, out }: &Context) -> Result<(), Failure> {
        match self {
            Self::List { group } => {
                let reply: Value = api.get(&group::path(&group, &["transmissions"]))?;
                out.either(&reply, || {
                    let members = [&reply["transmitters"], &reply["queue"]];
                    table(members.into_iter().flat_map(items), COLUMNS)
                        + &titled_table("off_network", &reply["off_network"], TRANSMITTER_COLUMNS)
                })
            }
            Self::Show { group, member } => out.record(&api.get(&path(&group, &member))?),
            Self::Request {
                group,
                member,
                priority,
                call_type,
                by,
                anyway,
            } => {
                let body = definition::present([
                    ("priority", json!(priority)),
                    ("type", json!(call_type)),
                    ("by", json!(by)),
                    ("anyway", json!(anyway.then_some(true))),
                ]);
                out.record(&api.put(&path(&group, &member), &body.into())?)
            }
            Self::End { group, member } => {
                api.delete(&path(&group, &member))?;
                out.done(&format!("{member} neither transmits nor waits in {group}"))
            }
        }
    }
}

fn path<'a>(group: &'a GroupId, member: &'a MemberId) -> Vec<&'a str> {
    group::path(group, &["transmissions", member.as_str()])
}
