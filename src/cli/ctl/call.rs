//! `ctl call`.

use serde_json::json;
use ureq::http::Method;

use super::{Context, Failure, group};
use crate::config::{GroupId, MemberId};

pub(super) const TYPES: [&str; 3] = ["broadcast", "imminent_peril", "emergency"];
pub(super) const URGENT_TYPES: [&str; 2] = ["imminent_peril", "emergency"];

#[derive(Debug, clap::Subcommand)]
pub(super) enum Command {
    /// Show the call's type and who set it
    Show { group: GroupId },
    /// Make it a broadcast, imminent peril or emergency call
    Set {
        group: GroupId,
        #[arg(value_name = "TYPE", value_parser = TYPES)]
        call_type: String,
        /// The member who does so
        #[arg(long, value_name = "MEMBER")]
        by: MemberId,
    },
    /// Cancel one type, or all
    Cancel {
        group: GroupId,
        #[arg(value_name = "TYPE", value_parser = TYPES)]
        call_type: Option<String>,
        /// The member who does so; by default the operator
        #[arg(long, value_name = "MEMBER")]
        by: Option<MemberId>,
    },
}

impl Command {
    pub fn run(self, Context { api, out }: &Context) -> Result<(), Failure> {
        match self {
            Self::Show { group } => out.record(&api.get(&path(&group))?),
            Self::Set {
                group,
                call_type,
                by,
            } => {
                let body = json!({"type": call_type, "by": by});
                out.record(&api.put(&path(&group), &body)?)
            }
            Self::Cancel {
                group,
                call_type,
                by,
            } => {
                let request = api.request(Method::DELETE, &path(&group));
                request.query("by", by).query("type", call_type).send()?;
                out.record(&api.get(&path(&group))?)
            }
        }
    }
}

fn path(group: &GroupId) -> Vec<&str> {
    group::path(group, &["call"])
}
