//! The command line. Each command has a module with its `Args` and its `run`.

mod check;
pub(crate) mod client;
pub(crate) mod ctl;
pub(crate) mod demo;
mod doctor;
pub mod http;
mod import;
mod manual;
mod pid_file;
pub mod serve;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

#[derive(Debug, Parser)]
#[command(name = "mcrelay", version, about, long_about = None)]
enum Command {
    /// Relay video between members on loopback, with no set-up, and check every packet
    Demo(demo::Args),
    /// Run the relay until SIGTERM or SIGINT
    Serve(serve::Args),
    /// Validate a config file
    Check(check::Args),
    /// Say what this host offers the relay, and what to tune
    Doctor(doctor::Args),
    /// Ask for permission to transmit on behalf of a plain RTP camera, and feed a player
    Client(Box<client::Args>),
    /// Use the API of a running relay
    Ctl(Box<ctl::Args>),
    /// Copy the groups and users of a stopped relay's store into its cluster
    Import(import::Args),
    /// Print a script that completes commands and flags in a shell
    Completions(manual::CompletionsArgs),
    /// Print the man page
    Man(manual::ManArgs),
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    match Command::parse() {
        Command::Demo(args) => demo::run(args),
        Command::Serve(args) => serve::run(args),
        Command::Check(args) => check::run(args),
        Command::Client(args) => client::run(*args),
        Command::Doctor(args) => doctor::run(args),
        Command::Ctl(args) => ctl::run(*args),
        Command::Import(args) => import::run(args),
        Command::Completions(args) => manual::completions(args, Command::command()),
        Command::Man(args) => manual::man(args, Command::command()),
    }
}
