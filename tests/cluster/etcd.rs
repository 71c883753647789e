//! A member of a real etcd, on a loopback address of its own.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr};
use std::process::{Child, Command};
use std::sync::atomic::{AtomicU32, Ordering};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::common::{Api, wait_until};

pub const ROOT: &str = "/mcrelay/v1/";
/// Fixed ports lie above those of `free_port_pair`, and below those that the kernel hands out.
pub const CLIENT_PORT: u16 = 31_379;

/// A part of 127/8 that no other test uses, so that ports can be the same after a restart.
#[derive(Clone, Copy)]
pub struct Subnet(u32);

impl Subnet {
    pub fn new() -> Self {
        static TAKEN: AtomicU32 = AtomicU32::new(0);
        let number = std::process::id() % 500 * 128 + TAKEN.fetch_add(1, Ordering::Relaxed);
        Self(0x7f01_0000 + (number << 8))
    }

    pub fn at(self, host: u8, port: u16) -> SocketAddr {
        (Ipv4Addr::from(self.0 + u32::from(host)), port).into()
    }
}

pub struct Etcd {
    pub address: SocketAddr,
    pub url: String,
    /// Speaks plain HTTP to it.
    pub api: Api,
    /// Further ones for the next start, which override the usual.
    pub flags: Vec<String>,
    child: Option<Child>,
    directory: TempDir,
}

impl Etcd {
    pub fn start(address: SocketAddr) -> Self {
        let mut etcd = Self::stopped(address);
        etcd.restart();
        etcd
    }

    pub fn stopped(address: SocketAddr) -> Self {
        Self {
            address,
            url: format!("http://{address}"),
            api: Api::new(address),
            flags: Vec::new(),
            child: None,
            directory: TempDir::new().unwrap(),
        }
    }

    pub fn peer_url(&self) -> String {
        format!("http://{}:{}", self.address.ip(), self.address.port() + 1)
    }

    /// Starts it with the data that it had, and does not wait for a leader.
    pub fn launch(&mut self) {
        self.kill();
        let (log, peer) = (self.directory.path().join("log"), self.peer_url());
        let child = Command::new("etcd")
            .arg("--data-dir")
            .arg(self.directory.path().join("data"))
            .args(["--listen-client-urls", &self.url])
            .args(["--advertise-client-urls", &self.url])
            .args(["--listen-peer-urls", &peer])
            .args(["--initial-advertise-peer-urls", &peer])
            .args(["--initial-cluster", &format!("default={peer}")])
            .args(["--heartbeat-interval=20", "--election-timeout=100"])
            .arg("--unsafe-no-fsync")
            .args(&self.flags)
            .stderr(File::create(log).unwrap())
            .spawn();
        self.child = Some(child.expect("etcd is installed"));
    }

    pub fn restart(&mut self) {
        self.launch();
        self.wait_ready();
    }

    pub fn wait_ready(&self) {
        wait_until("etcd to serve", || {
            (self.api.try_send("GET", "/health", None)).is_ok_and(|it| it.status == 200)
        });
    }

    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill();
            let _ = child.wait();
        }
    }

    /// Leaves it silent, as a host that has lost power is.
    pub fn pause(&self) {
        let pid = self.child.as_ref().unwrap().id().cast_signed();
        kill(Pid::from_raw(pid), Signal::SIGSTOP).unwrap();
    }

    /// Calls its JSON gateway. `method` follows `/v3/`.
    #[track_caller]
    pub fn call(&self, method: &str, request: Value) -> Value {
        let (path, body) = (format!("/v3/{method}"), request.to_string());
        self.api.send("POST", &path, Some(&body)).expect(200).json()
    }

    /// Makes a new revision, and forgets all before it.
    pub fn compact(&self) {
        let put = self.call("kv/put", json!({"key": STANDARD.encode("compacted")}));
        let request = json!({"revision": put["header"]["revision"], "physical": true});
        self.call("kv/compaction", request);
    }

    /// All that the cluster has stored, by the keys below its prefix.
    pub fn entries(&self) -> BTreeMap<String, Vec<u8>> {
        let [key, end] = [ROOT, "/mcrelay/v10"].map(|key| STANDARD.encode(key));
        let found = self.call("kv/range", json!({"key": key, "range_end": end}));
        let bytes = |text: &Value| STANDARD.decode(text.as_str().unwrap_or("")).unwrap();
        let entry = |it: &Value| {
            let key = String::from_utf8(bytes(&it["key"])).unwrap();
            (key[ROOT.len()..].to_owned(), bytes(&it["value"]))
        };
        let found = found["kvs"].as_array().into_iter().flatten();
        found.map(entry).collect()
    }
}

impl Drop for Etcd {
    fn drop(&mut self) {
        let has_died = (self.child.as_mut()).is_some_and(|it| !matches!(it.try_wait(), Ok(None)));
        self.kill();
        if has_died && std::thread::panicking() {
            let log = fs::read_to_string(self.directory.path().join("log"));
            eprintln!("etcd logged:\n{}", log.unwrap_or_default());
        }
    }
}
