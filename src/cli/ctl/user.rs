//! `ctl user`, `token`, `alias` and `affiliation`.

use serde_json::Value;
use ureq::http::Method;

use super::{Context, Failure, definition, group, output};
use crate::config::{GroupId, MemberId};

const COLUMNS: &[&str] = &[
    "id",
    "may_send_data",
    "aliases",
    "active_aliases",
    "has_token",
    "defined_in",
];

#[derive(Debug, clap::Subcommand)]
pub(super) enum Command {
    /// List the users that have a profile
    List,
    /// Show a user's profile
    Show { user: MemberId },
    /// Create a profile, or change the keys that are named
    Set {
        user: MemberId,
        #[command(flatten)]
        definition: definition::Args,
    },
    /// Remove a profile
    Remove { user: MemberId },
}

impl Command {
    pub fn run(self, Context { api, out }: &Context) -> Result<(), Failure> {
        match self {
            Self::List => out.list(&api.get(&["v1", "users"])?, &["users"], COLUMNS),
            Self::Show { user } => out.record(&api.get(&path(&user, &[]))?),
            Self::Set { user, definition } => {
                let (path, named) = (path(&user, &[]), definition.named()?);
                let kept = definition.kept(api, &path)?;
                out.record(&api.put(&path, &definition::merged(kept, named))?)
            }
            Self::Remove { user } => {
                api.delete(&path(&user, &[]))?;
                out.done(&format!("removed the profile of {user}"))
            }
        }
    }
}

#[derive(Debug, clap::Subcommand)]
pub(super) enum Token {
    /// Print a new token, which replaces the old. It is shown only this once
    Issue { user: MemberId },
    /// Withdraw the token
    Withdraw { user: MemberId },
}

impl Token {
    pub fn run(self, Context { api, out }: &Context) -> Result<(), Failure> {
        match self {
            Self::Issue { user } => {
                let request = api.request(Method::POST, &path(&user, &["token"]));
                let reply: Value = request.send()?.json()?;
                out.either(&reply, || output::cell(&reply["token"]))
            }
            Self::Withdraw { user } => {
                api.delete(&path(&user, &["token"]))?;
                out.done(&format!("withdrew the token of {user}"))
            }
        }
    }
}

#[derive(Debug, clap::Subcommand)]
pub(super) enum Alias {
    /// Activate one of the profile's aliases, so that the user may send under it
    Activate { user: MemberId, alias: String },
    /// Deactivate it
    Deactivate { user: MemberId, alias: String },
}

impl Alias {
    pub fn run(self, Context { api, out }: &Context) -> Result<(), Failure> {
        let (method, state, user, alias) = match self {
            Self::Activate { user, alias } => (Method::PUT, "active", user, alias),
            Self::Deactivate { user, alias } => (Method::DELETE, "inactive", user, alias),
        };
        (api.request(method, &path(&user, &["aliases", &alias]))).send()?;
        out.done(&format!("{alias} is {state} for {user}"))
    }
}

#[derive(Debug, clap::Subcommand)]
pub(super) enum Affiliation {
    /// Affiliate a member, so that it gets the group's data
    Start { group: GroupId, member: MemberId },
    /// End the affiliation; the member stays in the group
    End { group: GroupId, member: MemberId },
}

impl Affiliation {
    pub fn run(self, Context { api, out }: &Context) -> Result<(), Failure> {
        let (method, is, group, member) = match self {
            Self::Start { group, member } => (Method::PUT, "is", group, member),
            Self::End { group, member } => (Method::DELETE, "is not", group, member),
        };
        let path = group::path(&group, &["affiliations", member.as_str()]);
        api.request(method, &path).send()?;
        out.done(&format!("{member} {is} affiliated to {group}"))
    }
}

/// The path of a user, followed by `below`.
pub(super) fn path<'a>(user: &'a MemberId, below: &[&'a str]) -> Vec<&'a str> {
    [&["v1", "users", user.as_str()], below].concat()
}
