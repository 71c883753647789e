//! `ctl cluster`.

use serde_json::Value;

use super::output::{record, remark, titled_table};
use super::{Context, Failure};
use crate::config::NodeName;

#[derive(Debug, clap::Args)]
pub(super) struct Command {
    #[command(subcommand)]
    verb: Option<Verb>,
}

#[derive(Debug, clap::Subcommand)]
enum Verb {
    /// Forget a node that is gone for good, and has no groups or members
    Forget { node: NodeName },
}

impl Command {
    pub fn run(self, Context { api, out }: &Context) -> Result<(), Failure> {
        if let Some(Verb::Forget { node }) = self.verb {
            api.delete(&["v1", "cluster", "nodes", node.as_str()])?;
            return out.done(&format!("forgot {node}"));
        }
        let reply: Value = api.get(&["v1", "cluster"])?;
        out.either(&reply, || tables(reply.clone()))
    }
}

fn tables(mut reply: Value) -> String {
    let mut take = |key| reply.as_object_mut()?.remove(key);
    let [nodes, posts] = ["nodes", "posts"].map(|key| take(key).unwrap_or_default());
    let columns = [
        "name",
        "live",
        "link",
        "round_trip_ms",
        "groups",
        "members",
        "addresses.link",
        "addresses.video",
        "version",
    ];
    record(&reply)
        + &titled_table("Nodes", &nodes, &columns)
        + &titled_table("Posts", &posts, &["name", "holder", "epoch", "vacant"])
}

pub(super) fn warn_of(nodes: &str) {
    remark(&format!(
        "warning: no answer from {nodes}: a change may not be in force there, and a list lacks what is held there"
    ));
}
