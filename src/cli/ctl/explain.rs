//! `ctl explain`.

use serde_json::Value;

use super::{Context, Failure, group, output};
use crate::config::{GroupId, MemberId};

#[derive(Debug, clap::Args)]
pub(super) struct Command {
    group: GroupId,
    member: MemberId,
}

impl Command {
    pub fn run(self, Context { api, out }: &Context) -> Result<(), Failure> {
        let path = group::path(&self.group, &["members", self.member.as_str(), "explain"]);
        let reply: Value = api.get(&path)?;
        out.either(&reply, || {
            let verdict = if reply["sending"] == true {
                "Video is sent to"
            } else {
                "No stream gets through to"
            };
            let paragraph = |finding: &Value| {
                let [code, cause, fix] =
                    ["code", "cause", "fix"].map(|key| output::cell(&finding[key]));
                format!("\n\n{code}: {cause}\n  fix: {fix}")
            };
            let findings: String = output::items(&reply["findings"])
                .iter()
                .map(paragraph)
                .collect();
            format!("{verdict} {}{findings}", self.member)
        })
    }
}
