//! `mcrelay ctl`: the HTTP API from a shell.
//!
//! Each noun has a module with its `Command` and a `run`. To add one, give it a variant in `Noun`,
//! rows in `docs/ctl.md` and a step in `tests/ctl/routes.rs`, which fails while a route has no
//! command. Replies stay untyped, so that whatever the relay adds to them is shown.

mod call;
mod cluster;
mod connection;
mod data;
pub(crate) mod definition;
mod direct;
mod events;
mod explain;
mod failure;
mod group;
mod member;
mod output;
mod overview;
mod parameters;
mod private_call;
mod reception;
mod relay;
mod transmission;
mod user;

use std::process::ExitCode;

use super::http::Client;
use failure::Failure;
use output::Output;

#[derive(Debug, clap::Args)]
pub(super) struct Args {
    #[command(subcommand)]
    noun: Noun,
    #[command(flatten)]
    connection: connection::Args,
    /// Print the API's JSON instead of tables
    #[arg(long, global = true, help_heading = "Output")]
    json: bool,
}

#[derive(Debug, clap::Subcommand)]
enum Noun {
    #[command(flatten)]
    Relay(relay::Command),
    /// Show alarms and who transmits, or one group's members and their links
    Overview(overview::Command),
    /// Show a cluster's nodes, the links to them, and who stands in for whom
    Cluster(cluster::Command),
    /// Say why a member sees nothing, and what to do about it
    Explain(explain::Command),
    /// List, show, define and remove groups
    #[command(subcommand)]
    Group(group::Command),
    /// List, show, define and remove a group's members
    #[command(subcommand)]
    Member(member::Command),
    /// Request, end and list transmissions
    #[command(subcommand)]
    Transmission(transmission::Command),
    /// Show, upgrade and cancel the type of a group's call
    #[command(subcommand)]
    Call(call::Command),
    /// List, start and end a member's reception of streams
    #[command(subcommand)]
    Reception(reception::Command),
    /// Show and update the video's codec, resolution, frame rate and bit rate
    #[command(subcommand)]
    Parameters(parameters::Command),
    /// Set up, show and end calls between two users
    #[command(subcommand)]
    PrivateCall(private_call::Command),
    /// Control an off-network group's call and alerts
    #[command(subcommand)]
    Direct(direct::Command),
    /// List, show, define and remove users' profiles
    #[command(subcommand)]
    User(user::Command),
    /// Issue and withdraw a user's token
    #[command(subcommand)]
    Token(user::Token),
    /// Activate and deactivate a user's functional aliases
    #[command(subcommand)]
    Alias(user::Alias),
    /// Start and end a member's affiliation to its group
    #[command(subcommand)]
    Affiliation(user::Affiliation),
    /// Send and receive short messages and files
    #[command(subcommand)]
    Data(data::Command),
    /// Follow the relay's events, a line each
    Events(events::Command),
}

/// What a command works with.
struct Context {
    api: Client,
    out: Output,
}

pub(super) fn run(args: Args) -> ExitCode {
    let out = Output { json: args.json };
    let outcome = args.connection.client().and_then(|api| {
        let api = api.on_unreachable(cluster::warn_of);
        let context = &Context { api, out };
        match args.noun {
            Noun::Relay(command) => command.run(context),
            Noun::Overview(command) => command.run(context),
            Noun::Cluster(command) => command.run(context),
            Noun::Explain(command) => command.run(context),
            Noun::Group(command) => command.run(context),
            Noun::Member(command) => command.run(context),
            Noun::Transmission(command) => command.run(context),
            Noun::Call(command) => command.run(context),
            Noun::Reception(command) => command.run(context),
            Noun::Parameters(command) => command.run(context),
            Noun::PrivateCall(command) => command.run(context),
            Noun::Direct(command) => command.run(context),
            Noun::User(command) => command.run(context),
            Noun::Token(command) => command.run(context),
            Noun::Alias(command) => command.run(context),
            Noun::Affiliation(command) => command.run(context),
            Noun::Data(command) => command.run(context),
            Noun::Events(command) => command.run(context),
        }
    });
    outcome.map_or_else(|failure| failure.report(out), |()| ExitCode::SUCCESS)
}
