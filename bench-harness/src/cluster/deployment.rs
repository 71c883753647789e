//! The relay and the etcd member of each site.

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::Duration;
use std::{env, fmt, fs};

use anyhow::{Context, Result};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tempfile::TempDir;
use ureq::http::Method;

use super::client::{API, Client};
use crate::contender::process::Process;
use crate::picture::tools::wait_for;
use crate::rig::sites::{ETCD_CLIENT_PORT, ETCD_PEER_PORT, LINK_PORT, Network, Site, VIDEO_PORT};
use crate::rig::{cores, tool};
use crate::usage::Meter;

/// In memory, so that a slow disk does not pass for a fault of etcd.
const DATA_UNDER: &str = "/dev/shm";
/// It guards nothing: no packet leaves the rig.
const SECRET: &str = "0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef";

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum CutOff {
    /// A node that is cut off grants nothing
    Hold,
    /// A node that is cut off arbitrates for its own members
    Local,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Server {
    Relay(Site),
    Etcd(Site),
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Relay(site) => write!(f, "relay-{site}"),
            Self::Etcd(site) => write!(f, "etcd-{site}"),
        }
    }
}

/// Dropping it ends every process and removes their data.
pub(super) struct Deployment {
    pub network: Network,
    pub harness: PathBuf,
    pub version: String,
    running: HashMap<Server, Process>,
    cut_off: CutOff,
    binary: Option<PathBuf>,
    logs: Option<PathBuf>,
    /// What the processes that have ended wrote.
    past_logs: HashMap<Server, String>,
    data: TempDir,
}

impl Deployment {
    /// Returns once the cluster is whole.
    pub fn start(cut_off: CutOff, binary: Option<PathBuf>, logs: Option<PathBuf>) -> Result<Self> {
        if let Some(logs) = &logs {
            fs::create_dir_all(logs).with_context(|| format!("cannot make {}", logs.display()))?;
        }
        let mut deployment = Self {
            network: Network::build()?,
            harness: env::current_exe()?,
            version: String::new(),
            running: HashMap::new(),
            cut_off,
            binary,
            logs,
            past_logs: HashMap::new(),
            data: (TempDir::with_prefix_in("mcrelay-bench-", DATA_UNDER))
                .with_context(|| format!("cannot make a directory under {DATA_UNDER}"))?,
        };
        // Only its owner can read such a file.
        let secret = tempfile::NamedTempFile::new_in(&deployment.data)?;
        fs::write(&secret, SECRET)?;
        secret.persist(deployment.data.path().join("secret"))?;
        for site in Site::ALL {
            deployment.launch(Server::Etcd(site))?;
        }
        deployment.etcd_leader()?;
        for site in Site::ALL {
            deployment.launch(Server::Relay(site))?;
        }
        deployment.wait_until_whole()?;
        let status: Value = deployment.client(Site::A).get("/v1/status")?;
        deployment.version = status["version"].as_str().unwrap_or_default().into();
        Ok(deployment)
    }

    pub fn client(&self, site: Site) -> Client {
        Client::new(&self.network, site)
    }

    /// Starts it on the data that it had, and does not wait for it.
    pub fn launch(&mut self, server: Server) -> Result<()> {
        let (Server::Relay(site) | Server::Etcd(site)) = server;
        let (program, command, config) = match (server, &self.binary) {
            (Server::Etcd(_), _) => {
                let etcd = tool::find("etcd")
                    .context("the sites rig needs etcd: apt-get install etcd-server")?;
                (etcd, vec!["--config-file"], self.etcd_config(site))
            }
            (_, Some(binary)) => (
                binary.clone(),
                vec!["serve", "--config"],
                self.relay_config(site)?,
            ),
            (_, None) => (
                self.harness.clone(),
                vec!["internal-serve", "--config"],
                self.relay_config(site)?,
            ),
        };
        let file = self.data.path().join(format!("{server}.conf"));
        fs::write(&file, config)?;
        let arguments = command.iter().map(AsRef::as_ref).chain([file.as_os_str()]);
        let side = self.network.at(site);
        let process = Process::spawn(
            &self.harness,
            side,
            cores::usable(),
            &program,
            arguments,
            "",
        )?;
        self.running.insert(server, process);
        Ok(())
    }

    /// The timers are etcd's defaults.
    fn etcd_config(&self, site: Site) -> String {
        let peer = |site: Site| format!("http://{}:{ETCD_PEER_PORT}", site.server());
        let config = json!({
            "name": site,
            "data-dir": self.data.path().join(Server::Etcd(site).to_string()),
            "listen-peer-urls": peer(site),
            "initial-advertise-peer-urls": peer(site),
            "initial-cluster": Site::ALL.map(|site| format!("{site}={}", peer(site))).join(","),
            // On a wildcard, etcd's gateway reaches etcd over 127.0.0.1, past cuts and counters.
            "listen-client-urls": format!("http://0.0.0.0:{ETCD_CLIENT_PORT}"),
            "advertise-client-urls": etcd_url(site),
            // With a config file, etcd 3.4 has it off.
            "enable-grpc-gateway": true,
            // The default from etcd 3.5 on.
            "pre-vote": true,
        });
        config.to_string()
    }

    fn relay_config(&self, site: Site) -> Result<String> {
        let [second, third] = site.others();
        let config = json!({
            "listen": {"video": format!("{}:{VIDEO_PORT}", site.server()), "api": API},
            "workers": {"cores": [core_of(site)]},
            "store": {"path": Server::Relay(site).to_string()},
            "cluster": {
                "node": site,
                "etcd": ([site, second, third].map(etcd_url)),
                "listen": format!("{}:{LINK_PORT}", site.server()),
                "secret_file": "secret",
                "cut_off": self.cut_off,
            },
        });
        Ok(toml::to_string(&config)?)
    }

    fn process(&self, server: Server) -> Result<&Process> {
        (self.running.get(&server)).with_context(|| format!("{server} is not running"))
    }

    pub fn signal(&self, server: Server, signal: Signal) -> Result<()> {
        let id = self.process(server)?.id;
        Ok(kill(Pid::from_raw(id.cast_signed()), signal)?)
    }

    /// Sends SIGKILL to them all, and then waits for their end.
    pub fn kill(&mut self, servers: &[Server]) -> Result<()> {
        self.check_alive()?;
        (servers.iter()).try_for_each(|&server| self.signal(server, Signal::SIGKILL))?;
        servers.iter().try_for_each(|&server| self.retire(server))
    }

    fn retire(&mut self, server: Server) -> Result<()> {
        let log = self.past_logs.entry(server).or_default();
        if let Some(process) = self.running.remove(&server) {
            log.push_str(&process.log()?);
        }
        if let Some(directory) = &self.logs {
            fs::write(directory.join(format!("{server}.log")), log)?;
        }
        Ok(())
    }

    /// Fails if a process has ended by itself.
    pub fn check_alive(&self) -> Result<()> {
        (self.running.iter())
            .try_for_each(|(server, process)| process.check_alive().context(*server))
    }

    pub fn meter(&self, site: Site) -> Result<Meter> {
        Meter::new(self.process(Server::Relay(site))?.id, &[])
    }

    /// Waits until all three members name the same leader.
    pub fn etcd_leader(&self) -> Result<Site> {
        let mut leader = Site::A;
        self.wait_for("etcd to elect a leader", || {
            let mut statuses = Vec::new();
            for site in Site::ALL {
                let etcd = self.client(site).on_port(ETCD_CLIENT_PORT);
                statuses.push(
                    etcd.demand(Method::POST, "/v3/maintenance/status", &json!({}))?
                        .body,
                );
            }
            let named = |id: &Value| id.is_string() && statuses.iter().all(|s| s["leader"] == *id);
            let leads = |site: &Site| named(&statuses[*site as usize]["header"]["member_id"]);
            leader = (Site::ALL.into_iter().find(leads)).context("its members do not agree")?;
            Ok(())
        })?;
        Ok(leader)
    }

    pub fn wait_until_whole(&self) -> Result<()> {
        self.wait_for("every node to have its post and its links", || {
            for site in Site::ALL {
                let is_whole = self.client(site).overview()?.is_whole();
                anyhow::ensure!(is_whole, "site {site} sees a part missing");
            }
            Ok(())
        })
    }

    /// Tries until `attempt` succeeds. If it never does, the error has its last failure.
    pub fn wait_for(&self, what: &str, mut attempt: impl FnMut() -> Result<()>) -> Result<()> {
        const BETWEEN_ATTEMPTS: Duration = Duration::from_millis(20);
        let mut last = Ok(());
        let waited = wait_for(what, || {
            self.check_alive()?;
            last = attempt().inspect_err(|_| std::thread::sleep(BETWEEN_ATTEMPTS));
            Ok(last.is_ok())
        });
        waited.map_err(|error| match last {
            Err(last) => last.context(format!("{error:#}")),
            Ok(()) => error,
        })
    }
}

impl Drop for Deployment {
    fn drop(&mut self) {
        for server in Vec::from_iter(self.running.keys().copied()) {
            if let Err(error) = self.retire(server) {
                eprintln!("error: cannot keep the log of {server}: {error:#}");
            }
        }
    }
}

fn etcd_url(site: Site) -> String {
    format!("http://{}:{ETCD_CLIENT_PORT}", site.server())
}

fn core_of(site: Site) -> usize {
    cores::for_workers(Site::ALL.len())[site as usize]
}
