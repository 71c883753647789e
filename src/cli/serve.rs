//! `mcrelay serve`: runs a relay until it is told to stop.

use std::error::Error;
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{Fuse, FusedFuture};
use libc::{SIGHUP, SIGUSR2};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::sleep;
use tracing::{error, info, warn};

use super::pid_file::PidFile;
use crate::handover::systemd::{self, Watchdog};
use crate::handover::{self, Predecessor, Program};
use crate::{Config, Relay, log, sys};

/// How often the store is tried, if a failed upgrade has left it out of reach.
const THAW_RETRY: Duration = Duration::from_secs(5);

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The config file; without one the relay listens on loopback and has no groups
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Keep the process id in this file; it changes when SIGUSR2 upgrades the relay
    #[arg(long, value_name = "FILE")]
    pid_file: Option<PathBuf>,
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
    let kept = sys::descriptors::from_systemd()
        .map_err(|error| format!("cannot take the sockets in LISTEN_FDS: {error}"))?;
    let (program, pid_file) = (Program::of_this_process(), PidFile(args.pid_file));
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    runtime.block_on(async {
        // Unhandled, these would kill a relay that is still reading a large file.
        let mut hangup = signal(SignalKind::hangup())?;
        let mut upgrade = signal(SignalKind::user_defined2())?;
        let predecessor = Predecessor::of_this_process()?;
        let config = configure(args.config.as_deref(), predecessor.is_some());
        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        // Unhandled, this would kill a relay whose store has reached `ulimit -f`.
        let _file_too_large = signal(SignalKind::from_raw(libc::SIGXFSZ))?;
        let mut relay = start(config, predecessor, kept, &pid_file).await?;
        let mut watchdog = Watchdog::of_this_process();
        let mut stop = std::pin::pin!(async {
            tokio::select! {
                _ = terminate.recv() => "SIGTERM",
                _ = interrupt.recv() => "SIGINT",
            }
        });
        let mut thaw_retry = std::pin::pin!(sleep(THAW_RETRY));
        let mut reload = std::pin::pin!(Fuse::terminated());
        let cause = loop {
            let is_frozen = relay.is_frozen();
            tokio::select! {
                cause = &mut stop => break cause,
                // Signals that come during a reload share the next.
                _ = hangup.recv(), if !is_frozen && reload.is_terminated() => {
                    systemd::reloading("reloading");
                    reload.set(relay.reload().fuse());
                }
                is_applied = &mut reload => systemd::ready(match is_applied {
                    true => "relaying",
                    false => "relaying; the last reload was refused",
                }),
                _ = upgrade.recv(), if !is_frozen => {
                    info!("upgrading on SIGUSR2 to {}", program.path().display());
                    systemd::reloading("upgrading");
                    // A reload goes on, but the upgrade's outcome is the one for systemd.
                    reload.set(Fuse::terminated());
                    let outcome = tokio::select! {
                        // Otherwise the new process could outlive an order to stop.
                        biased;
                        cause = &mut stop => break cause,
                        outcome = handover::hand_over(&mut relay, &program, &mut watchdog) => outcome,
                    };
                    match outcome {
                        Ok(pid) => {
                            systemd::handed_over(pid);
                            // The new process may be older than the change that these announce.
                            for (signals, number) in [(&mut hangup, SIGHUP), (&mut upgrade, SIGUSR2)] {
                                if signals.recv().now_or_never().is_some() {
                                    sys::process::signal(pid, number);
                                }
                            }
                            info!("handed over to process {pid}");
                            return Ok(());
                        }
                        Err(cause) => carry_on(&mut relay, &pid_file, &cause.to_string()),
                    }
                }
                () = &mut thaw_retry, if is_frozen => {
                    thaw(&mut relay);
                    thaw_retry.set(sleep(THAW_RETRY));
                }
                () = watchdog.due(), if !is_frozen => Watchdog::feed(&relay),
                () = relay.failure() => return Err("the control thread has failed".into()),
            }
        };
        systemd::stopping();
        pid_file.remove();
        relay.stop();
        info!("stopped on {cause}");
        Ok(())
    })
}

/// Reads the file, and sets the log up as it says.
fn configure(path: Option<&Path>, is_upgrade: bool) -> Result<Config, Box<dyn Error>> {
    let config = match path {
        Some(path) if is_upgrade => Config::load_again(path)?,
        Some(path) => Config::load(path)?,
        None => Config::default(),
    };
    log::configure(config.log);
    // The text of a large file would otherwise stay resident.
    sys::process::release_freed_memory();
    Ok(config)
}

/// Starts afresh or takes over from the process that started this one, and says that it is ready.
async fn start(
    config: Result<Config, Box<dyn Error>>,
    mut predecessor: Option<Predecessor>,
    kept: Vec<(String, OwnedFd)>,
    pid_file: &PidFile,
) -> Result<Relay, Box<dyn Error>> {
    let attempt = async {
        let started = match &mut predecessor {
            Some(predecessor) => predecessor.take_over(config?).await?,
            None => systemd::start(config?, kept).await?,
        };
        pid_file.write()?;
        Ok::<_, Box<dyn Error>>(started)
    };
    let outcome = attempt.await;
    match (predecessor, &outcome) {
        (Some(predecessor), Ok(_)) => predecessor.dismiss().await,
        (Some(predecessor), Err(cause)) => predecessor.give_up(cause.to_string()).await,
        (None, _) => {}
    }
    let (mut relay, inherited) = outcome?;
    relay.open_control();
    systemd::keep_sockets(&relay, &inherited);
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
    systemd::ready("relaying");
    Ok(relay)
}

/// Takes everything back after an upgrade that failed.
fn carry_on(relay: &mut Relay, pid_file: &PidFile, cause: &str) {
    thaw(relay);
    if let Err(error) = pid_file.write() {
        warn!("{error}");
    }
    error!("the upgrade failed, and this process carries on: {cause}");
    systemd::ready(&format!("relaying; the last upgrade failed: {cause}"));
}

fn thaw(relay: &mut Relay) {
    if let Err(cause) = relay.thaw() {
        error!("streams go on, but the API and transmission control are down: {cause}");
    }
}
