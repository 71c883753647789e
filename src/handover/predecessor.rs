//! The old process's part in a handover.

use std::io;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::pin::pin;
use std::process::ExitStatus;
use std::time::Duration;

use tokio::time::timeout;
use tracing::info;

use super::Program;
use super::channel::{self, Channel, FromNew, FromOld, PROTOCOL};
use super::systemd::Watchdog;
use crate::Relay;
use crate::relay::StepError;

/// Nothing has stopped yet.
const PREPARE_PATIENCE: Duration = Duration::from_secs(60);
/// The control plane has stopped.
const LOAD_PATIENCE: Duration = Duration::from_secs(30);
/// Media has stopped too.
const START_PATIENCE: Duration = Duration::from_secs(3);
/// A process that waits for a dead disk does not even die.
const EXIT_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("this is process 1, whose exit would end the new one too; replace the container")]
    FirstProcess,
    #[error("cannot start {}: {}", .0.display(), .1)]
    Start(PathBuf, io::Error),
    #[error("release {0} does not speak handover protocol {PROTOCOL}; it needs a full restart")]
    Protocol(String),
    #[error("the new process gave up: {0}")]
    Failed(String),
    #[error("the new process ended ({0})")]
    Ended(ExitStatus),
    #[error("the new process did not answer within {} s", .0.as_secs())]
    Hung(Duration),
    #[error("cannot talk to the new process: {0}")]
    Channel(#[from] io::Error),
    #[error(transparent)]
    Step(#[from] StepError),
}

/// Starts `program` and lets it take over, and returns its process id. If that fails the new
/// process has been killed, and `relay` needs [`Relay::thaw`]. Cancelling it kills that process too.
pub(crate) async fn hand_over(
    relay: &mut Relay,
    program: &Program,
    watchdog: &mut Watchdog,
) -> Result<u32, Error> {
    if std::process::id() == 1 {
        return Err(Error::FirstProcess);
    }
    relay.begin_upgrade();
    let (ours, theirs) = UnixStream::pair()?;
    let mut channel = Channel::new(ours)?;
    let mut child = (program.start(theirs.into()))
        .map_err(|error| Error::Start(program.path().into(), error))?;
    let pid = child.id().unwrap_or_default();
    let Err(mut error) = converse(relay, &mut channel, watchdog).await else {
        // It is to outlive this process.
        std::mem::forget(child);
        return Ok(pid);
    };
    let has_left = matches!(&error, Error::Channel(cause) if channel::is_closed(cause));
    // One that is already exiting keeps its own status.
    let _ = child.start_kill();
    if let Ok(Ok(status)) = timeout(EXIT_PATIENCE, child.wait()).await
        && has_left
    {
        error = Error::Ended(status);
    }
    Err(error)
}

async fn converse(
    relay: &mut Relay,
    channel: &mut Channel,
    watchdog: &mut Watchdog,
) -> Result<(), Error> {
    within(PREPARE_PATIENCE, relay, watchdog, offer(relay, channel)).await?;
    let records = relay.freeze()?;
    let load = ask(channel, FromOld::Released { records }, FromNew::Ready);
    within(LOAD_PATIENCE, relay, watchdog, load).await?;
    let bookmarks = relay.pause()?;
    let start = ask(channel, FromOld::Go { bookmarks }, FromNew::Running);
    within(START_PATIENCE, relay, watchdog, start).await
}

async fn offer(relay: &Relay, channel: &mut Channel) -> Result<(), Error> {
    let FromNew::Hello { protocols, version } = hear(channel).await? else {
        return Err(channel::unexpected().into());
    };
    if !protocols.contains(&PROTOCOL) {
        return Err(Error::Protocol(version));
    }
    info!("handing over to release {version}");
    for (name, socket) in relay.sockets().iter() {
        channel.send_socket(name, socket).await?;
    }
    let offer = FromOld::Offer {
        protocol: PROTOCOL,
        store: relay.store_path().map(PathBuf::from),
    };
    ask(channel, offer, FromNew::Prepared).await
}

async fn ask(channel: &mut Channel, message: FromOld, answer: FromNew) -> Result<(), Error> {
    channel.send(&message).await?;
    match hear(channel).await? == answer {
        true => Ok(()),
        false => Err(channel::unexpected().into()),
    }
}

async fn hear(channel: &mut Channel) -> Result<FromNew, Error> {
    match channel.receive().await? {
        FromNew::Failed(cause) => Err(Error::Failed(cause)),
        message => Ok(message),
    }
}

async fn within(
    patience: Duration,
    relay: &Relay,
    watchdog: &mut Watchdog,
    step: impl Future<Output = Result<(), Error>>,
) -> Result<(), Error> {
    let mut step = pin!(timeout(patience, step));
    loop {
        tokio::select! {
            outcome = &mut step => return outcome.unwrap_or(Err(Error::Hung(patience))),
            () = watchdog.due() => Watchdog::feed(relay),
        }
    }
}
