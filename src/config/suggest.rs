//! Guesses what a user meant by an unknown key or value.

use serde::de::DeserializeOwned;

use super::{
    ControlSettings, Fault, GroupSettings, Member, WorkerSettings, api::ApiTable,
    listen::ListenTable, node::StoreTable, tree::keys_of,
};

/// Longer text resembles no name, and comparing it would be slow.
const MAX_NAME_BYTES: usize = 64;

/// Every table of the file, as a fix names it, with its keys.
fn tables() -> [(&'static str, &'static [&'static str]); 12] {
    fn table<T: DeserializeOwned>(name: &'static str) -> (&'static str, &'static [&'static str]) {
        (name, keys_of::<T>())
    }
    [
        table::<ListenTable>("[listen]"),
        table::<ApiTable>("[api]"),
        table::<WorkerSettings>("[workers]"),
        table::<ControlSettings>("[control]"),
        table::<StoreTable>("[store]"),
        table::<super::DataSettings>("[data]"),
        table::<super::LogSettings>("[log]"),
        table::<super::cluster::ClusterTable>("[cluster]"),
        table::<GroupSettings>("a group ([[group]], above its members)"),
        table::<super::Direct>("[group.direct] in the config file"),
        table::<Member>("a member ([[group.member]])"),
        table::<super::User>("a user ([[user]])"),
    ]
}

/// The name that `written` is most likely a slip for: a few letters off, or a part of it.
pub(super) fn closest<'a>(written: &str, names: &[&'a str]) -> Option<&'a str> {
    if written.len() > MAX_NAME_BYTES {
        return None;
    }
    let letters = |name: &str| name.to_lowercase().replace(['_', '-', ' '], "");
    let written = letters(written);
    let likely = names.iter().filter_map(|&name| {
        let known = letters(name);
        let distance = strsim::damerau_levenshtein(&written, &known);
        let part = written.len().min(known.len()) >= 4
            && (known.contains(&written) || written.contains(&known));
        (part || distance <= (known.len() / 3).max(1)).then_some((distance, name))
    });
    likely
        .min_by_key(|(distance, _)| *distance)
        .map(|(_, name)| name)
}

/// The fault of `key` standing in a table whose keys are `known`.
pub(super) fn unknown_key(key: &str, known: &[&str]) -> Fault {
    let tables = tables();
    let homes = |key: &str| {
        let homes = tables
            .iter()
            .filter(|(_, keys)| keys.contains(&key))
            .map(|(name, _)| *name);
        homes.collect::<Vec<_>>().join(" or ")
    };
    let home = homes(key);
    if !home.is_empty() {
        return Fault::new(
            key,
            "this key belongs to another table",
            format!("move it to {home}"),
        );
    }
    let everywhere: Vec<_> = tables
        .iter()
        .flat_map(|(_, keys)| keys.iter().copied())
        .collect();
    let fix = if let Some(meant) = closest(key, known) {
        format!("did you mean `{meant}`?")
    } else if closest(key, &["member"]).is_some() {
        "a member goes under [[group.member]] in the file, and under /v1/groups/{group}/members in the API".into()
    } else if let Some(meant) = closest(key, &everywhere) {
        format!("did you mean `{meant}`, in {}?", homes(meant))
    } else {
        format!("remove it; the keys here are {}", known.join(", "))
    };
    Fault::new(
        &key.chars().take(MAX_NAME_BYTES).collect::<String>(),
        "unknown key",
        fix,
    )
}
