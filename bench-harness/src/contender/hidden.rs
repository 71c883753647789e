//! The subcommands by which the harness runs itself as a child.

use std::ffi::OsString;
use std::os::unix::process::{CommandExt, parent_id};
use std::process::{Command, ExitCode};

use anyhow::{Context, Result, ensure};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal};

use super::baseline;

/// To be flattened into the harness's own subcommands.
#[derive(Debug, clap::Subcommand)]
pub enum Hidden {
    #[command(hide = true)]
    InternalLaunch {
        parent: u32,
        program: OsString,
        arguments: Vec<OsString>,
    },
    #[command(hide = true)]
    InternalServe(mcrelay::cli::serve::Args),
    #[command(hide = true)]
    InternalTokioUring,
    #[command(hide = true)]
    InternalFloor,
}

/// Call it before starting any thread or changing any signal's handling.
pub fn run(command: Hidden) -> ExitCode {
    let outcome = match command {
        Hidden::InternalServe(args) => return mcrelay::cli::serve::run(args),
        Hidden::InternalLaunch {
            parent,
            program,
            arguments,
        } => launch(parent, Command::new(program).args(arguments)),
        Hidden::InternalTokioUring => baseline::serve(baseline::tokio_uring::relay),
        Hidden::InternalFloor => baseline::serve(baseline::floor::relay),
    };
    outcome.map_or_else(
        |error| {
            eprintln!("{error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

/// Becomes `command`, with settings that only a process itself can make.
fn launch(parent: u32, command: &mut Command) -> Result<()> {
    set_pdeathsig(Signal::SIGKILL)?;
    ensure!(parent_id() == parent, "the harness has already ended");
    SigSet::empty().thread_set_mask()?;
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
    Err(command.exec()).with_context(|| format!("cannot run {:?}", command.get_program()))
}
