//! The flags that choose and tune the relay under test.

use std::net::{SocketAddr, ToSocketAddrs, UdpSocket};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use mcrelay::cli::http::Endpoint;

use crate::contender::{ContenderKind, Tuning};
use crate::input;
use crate::remote::RemoteSink;
use crate::scenario::Scenario;
use crate::trial::Relay;

#[derive(clap::Args)]
#[command(next_help_heading = "A relay that the harness starts")]
pub(super) struct TuningArgs {
    /// The relay's cores, taken from the last one down
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=1024))]
    workers: u16,
    /// mcrelay's `batch_window_us`
    #[arg(long, value_name = "N")]
    batch_window_us: Option<u64>,
    /// mcrelay's `zero_copy`
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true")]
    zero_copy: Option<bool>,
    /// Give mcrelay this file's [workers] table, apart from `cores` and `engine`
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Run this mcrelay instead of the one built into the harness
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,
}

impl TuningArgs {
    pub fn tuning(&self) -> Tuning {
        Tuning {
            workers: self.workers.into(),
            batch_window_us: self.batch_window_us,
            zero_copy: self.zero_copy,
            config: self.config.clone(),
            binary: self.binary.clone(),
            ..Tuning::default()
        }
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "A relay that is already running")]
pub(super) struct AttachArgs {
    /// Its API, after https:// if it speaks TLS. The harness adds groups of its own, and removes them afterwards
    #[arg(long, value_name = "HOST:PORT", conflicts_with_all = ["TuningArgs", "contender", "rig"])]
    api: Option<String>,
    /// The file that holds the API's token
    #[arg(long, value_name = "FILE", requires = "api")]
    token_file: Option<PathBuf>,
    /// For TLS: the PEM file of the authorities to trust, in place of the system's
    #[arg(long, value_name = "FILE", requires = "api")]
    ca_file: Option<PathBuf>,
    /// Its process id, for CPU and memory figures
    #[arg(long, requires = "api")]
    pid: Option<u32>,
    /// Receive at this `mcrelay-bench sink`. The relay may then be on any host
    #[arg(long, value_name = "IP:PORT", requires = "api")]
    sink: Option<SocketAddr>,
}

impl AttachArgs {
    pub fn relay(&self, scenario: &Scenario) -> Result<Option<Relay>> {
        let Some(api) = &self.api else {
            return Ok(None);
        };
        let endpoint = Endpoint::new(api, self.ca_file.as_deref())
            .with_context(|| format!("--api {api:?} is not a usable HOST:PORT"))?;
        let api = endpoint.authority();
        let mut addresses =
            (api.to_socket_addrs()).with_context(|| format!("--api {api:?} is not a HOST:PORT"))?;
        if !addresses.any(|address| UdpSocket::bind((address.ip(), 0)).is_ok()) {
            ensure!(
                self.sink.is_some_and(|sink| !sink.ip().is_loopback()),
                "{api} is on another host, which cannot reach members on this one's loopback: \
                 give --sink an address that it can reach"
            );
            ensure!(self.pid.is_none(), "--pid needs the relay on this host");
        }
        let token = (self.token_file.as_deref())
            .map(|path| input::text(path).with_context(|| format!("--token-file {path:?}")))
            .transpose()?;
        let receivers = scenario.active_groups * scenario.receivers;
        let sink = (self.sink).map(|sink| RemoteSink::connect(sink, receivers));
        Ok(Some(Relay::Attached {
            api: endpoint,
            token: token.map(|token| token.trim().to_owned()),
            pid: self.pid,
            sink: sink.transpose()?.map(Arc::new),
        }))
    }
}

/// Refuses a scenario that is about grants for a relay that has none.
pub(super) fn check_suited(kind: ContenderKind, scenario: &Scenario) -> Result<()> {
    use ContenderKind::{McrelayIoUring, McrelaySockets};
    ensure!(
        !scenario.needs_grants() || matches!(kind, McrelayIoUring | McrelaySockets),
        "{} has no grants: leave out grant_changes and ungranted_rate, or measure only \
         mcrelay-io-uring and mcrelay-sockets",
        kind.label()
    );
    Ok(())
}
