//! `ctl overview`.

use serde_json::{Value, json};
use ureq::http::Method;

use super::output::{items, table, titled_table};
use super::{Context, Failure, group};
use crate::config::GroupId;

#[derive(Debug, clap::Args)]
pub(super) struct Command {
    /// Show this group's members instead of the groups
    group: Option<GroupId>,
    /// Only those whose identifier contains this
    #[arg(long, value_name = "TEXT")]
    search: Option<String>,
    /// Pass over this many
    #[arg(long, value_name = "N")]
    offset: Option<usize>,
    /// Show at most this many, up to 200 [default: 50]
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
}

impl Command {
    pub fn run(self, Context { api, out }: &Context) -> Result<(), Failure> {
        let path = match &self.group {
            Some(group) => group::path(group, &["overview"]),
            None => vec!["v1", "overview"],
        };
        let request = (api.request(Method::GET, &path))
            .query("search", self.search)
            .query("offset", self.offset)
            .query("limit", self.limit);
        let reply: Value = request.send()?.json()?;
        out.either(&reply, || match self.group {
            Some(_) => members(&reply),
            None => groups(&reply),
        })
    }
}

fn members(reply: &Value) -> String {
    let columns = [
        "id",
        "role",
        "state",
        "node",
        "video",
        "link.loss",
        "link.jitter_ms",
        "link.round_trip_ms",
    ];
    page(items(&reply["members"]), &columns, reply)
}

fn groups(reply: &Value) -> String {
    let row = |group: &Value| {
        let names =
            |list: &str, key: &'static str| items(&group[list]).iter().map(move |it| &it[key]);
        let transmitting = names("transmitters", "member").chain(names("off_network", "user"));
        json!({
            "id": group["id"],
            "members": group["member_count"],
            "transmitting": transmitting.collect::<Vec<_>>(),
            "waiting": names("queue", "member").collect::<Vec<_>>(),
            "type": group["type"],
            "home": group["home"],
        })
    };
    let rows: Vec<_> = items(&reply["groups"]).iter().map(row).collect();
    page(
        &rows,
        &["id", "members", "transmitting", "waiting", "type", "home"],
        reply,
    ) + &titled_table("Alarms", &reply["alarms"], &["kind", "group", "users"])
        + &titled_table("Troubles", &reply["troubles"], &["code", "cause"])
}

fn page(rows: &[Value], columns: &[&str], reply: &Value) -> String {
    let (table, shown, matches) = (table(rows, columns), rows.len(), &reply["matches"]);
    match *matches == shown {
        true => table,
        false => format!("{table}\n{shown} of {matches}; --offset and --search reach the others"),
    }
}
