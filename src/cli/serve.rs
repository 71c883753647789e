//! `mcrelay serve`: runs a relay until it is told to stop.

use std::error::Error;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use tokio::signal::unix::{SignalKind, signal};
use tracing::info;

use crate::{Config, Relay, log, sys};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The config file; without one the relay listens on loopback and has no groups
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
}

pub fn run(args: Args) -> ExitCode {
    let outcome = log::start().map_err(Box::from).and_then(|()| serve(args));
    log::flush();
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(io::stderr(), "{error}");
            ExitCode::FAILURE
        }
    }
}

fn serve(args: Args) -> Result<(), Box<dyn Error>> {
    let config = args.config.map(Config::load).transpose()?;
    log::configure(config.as_ref().map(|config| config.log).unwrap_or_default());
    // The text of a large file would otherwise stay resident.
    sys::process::release_freed_memory();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_io()
        .build()?;
    runtime.block_on(async {
        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut hangup = signal(SignalKind::hangup())?;
        // Unhandled, this would kill a relay whose store has reached `ulimit -f`.
        let _file_too_large = signal(SignalKind::from_raw(libc::SIGXFSZ))?;
        let mut relay = Relay::start(config.unwrap_or_default())?;
        sys::process::release_freed_memory();
        log::flush();
        let _ = writeln!(
            io::stdout(),
            "ready api={} video={} audio={} control={} engine={}",
            relay.api_address(),
            relay.video_address(),
            relay.audio_address(),
            relay.control_address(),
            relay.engine().as_str(),
        );
        let cause = loop {
            tokio::select! {
                _ = terminate.recv() => break "SIGTERM",
                _ = interrupt.recv() => break "SIGINT",
                _ = hangup.recv() => relay.reload(),
                () = relay.failure() => return Err("the control thread has failed".into()),
            }
        };
        relay.stop();
        info!("stopped on {cause}");
        Ok(())
    })
}
