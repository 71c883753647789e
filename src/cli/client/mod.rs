//! `mcrelay client`: a TS 24.581 participant in front of a plain RTP camera and player.
//!
//! [`session`] is the loop. It joins the participant's machines to the control [`link`], to one
//! [`media`] bridge each for video and audio, and to the user's [`commands`] and [`display`].

mod adaptation;
mod args;
mod camera;
pub(crate) mod commands;
mod display;
mod link;
mod media;
mod player;
mod ports;
mod protection;
mod retune;
mod session;
pub(crate) mod splice;
mod tally;

use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;

pub(super) use self::args::Args;
use self::session::Session;

#[derive(Debug, thiserror::Error)]
enum ClientError {
    #[error("{0}")]
    Flags(String),
    #[error("cannot listen on {address}: {cause}")]
    Bind {
        address: SocketAddr,
        cause: io::Error,
    },
    #[error("{}: {cause}", path.display())]
    File { path: PathBuf, cause: io::Error },
    #[error(
        "the relay at {relay} never answered: check that it runs, that {own} is a member's \
         `control`, and that the group and any key are right"
    )]
    NeverAnswered { own: SocketAddr, relay: SocketAddr },
    #[error("the client could not go on: {0}")]
    Io(#[from] io::Error),
}

pub(super) fn run(args: Args) -> ExitCode {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build();
    let outcome = (runtime.map_err(ClientError::from))
        .and_then(|runtime| runtime.block_on(async { Session::open(args)?.run().await }));
    let Err(error) = outcome else {
        return ExitCode::SUCCESS;
    };
    let _ = writeln!(io::stderr(), "error: {error}");
    ExitCode::FAILURE
}
