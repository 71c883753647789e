//! Relays that form a cluster, and the ways in which each can fail.

use std::fs;
use std::net::IpAddr;
use std::ops::{Deref, DerefMut, Index, IndexMut};
use std::path::Path;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::TempDir;

use crate::common::{Engine, Failure, Relay, Setup, wait_for, wait_until};
use crate::etcd::{CLIENT_PORT, Etcd, Subnet};
use crate::proxy::Proxy;

pub const SECRET: &str = "a secret that all the nodes of a test share";
const NAMES: [&str; 5] = ["a", "b", "c", "d", "e"];
const VIDEO_PORT: u16 = 31_004;
pub const LINK_PORT: u16 = 31_010;
const API_PORT: u16 = 31_470;

/// One node. It has the same addresses and the same store at every start.
pub struct Site {
    pub name: &'static str,
    /// The config file of the next start.
    pub config: String,
    relay: Option<Relay>,
    /// The process that an upgrade has put in the place of `relay`'s.
    successor: Option<Pid>,
    to_etcd: Proxy,
    /// Others reach its links through this, and its own come from `link_source`.
    to_links: Proxy,
    link_source: IpAddr,
    directory: TempDir,
}

impl Site {
    fn new(subnet: Subnet, index: usize, etcd: &Etcd, keys: &str, tables: &str) -> Self {
        let (name, host) = (NAMES[index], index as u8 + 1);
        let directory = TempDir::new().unwrap();
        let secret = directory.path().join("secret");
        fs::write(&secret, SECRET).unwrap();
        let links = subnet.at(host + 100, LINK_PORT);
        let to_links = Proxy::start(subnet.at(host, LINK_PORT), links);
        let to_etcd = Proxy::start(subnet.at(host, CLIENT_PORT), etcd.address);
        let setup = Setup::new(Engine::Sockets)
            .worker_count(1)
            .listen(&format!("video = '{}'", subnet.at(host, VIDEO_PORT)))
            .store(&directory.path().join("store"))
            .tables(&format!(
                "[cluster]\nnode = '{name}'\netcd = ['http://{}']\nsecret_file = {secret:?}\n\
                 listen = '{links}'\nadvertise = '{}'\n{keys}\n{tables}",
                to_etcd.address,
                to_links.address.ip(),
            ));
        let api = subnet.at(host, API_PORT).to_string();
        Self {
            name,
            config: setup.config().replacen("127.0.0.1:0", &api, 1),
            relay: None,
            successor: None,
            to_etcd,
            to_links,
            link_source: links.ip(),
            directory,
        }
    }

    /// Holds `secret` and `store`.
    pub fn directory(&self) -> &Path {
        self.directory.path()
    }

    /// Replaces the line of the config file that sets `key`, for the next start.
    pub fn replace_line(&mut self, key: &str, with: &str) {
        let start = format!("{key} = ");
        let line = self.config.lines().find(|line| line.starts_with(&start));
        self.config = self.config.replace(line.unwrap(), with);
    }

    pub fn try_restart(&mut self) -> Result<(), Failure> {
        self.kill();
        self.relay = Some(Relay::from_config(&self.config)?);
        Ok(())
    }

    /// Kills it first if it runs.
    #[track_caller]
    pub fn restart(&mut self) {
        self.try_restart().expect("the node starts");
    }

    fn process(&self) -> Pid {
        (self.successor).unwrap_or_else(|| Pid::from_raw(self.pid().cast_signed()))
    }

    pub fn kill(&mut self) {
        if let Some(pid) = self.successor.take() {
            let _ = kill(pid, Signal::SIGKILL);
            wait_until("the node to die", || has_exited(pid));
        }
        self.relay = None;
    }

    pub fn stop(&mut self) {
        let pid = self.process();
        kill(pid, Signal::SIGTERM).unwrap();
        wait_until("the node to stop", || has_exited(pid));
        (self.relay, self.successor) = (None, None);
    }

    pub fn pause(&self) {
        kill(self.process(), Signal::SIGSTOP).unwrap();
    }

    pub fn resume(&self) {
        kill(self.process(), Signal::SIGCONT).unwrap();
    }

    /// Has it hand over to a new process.
    pub fn upgrade(&mut self) {
        let old = self.process();
        kill(old, Signal::SIGUSR2).unwrap();
        wait_until("the old process to exit", || has_exited(old));
        let log = self.stderr();
        let (_, rest) = log.rsplit_once("handed over to process ").expect(&log);
        let pid = rest.split_whitespace().next().unwrap();
        self.successor = Some(Pid::from_raw(pid.parse().unwrap()));
    }

    pub fn cut_etcd(&self) {
        self.to_etcd.set_cut(true);
    }

    pub fn heal_etcd(&self) {
        self.to_etcd.set_cut(false);
    }

    #[track_caller]
    pub fn wait_logged(&self, words: &str) {
        wait_until(words, || self.stderr().contains(words));
    }
}

fn has_exited(pid: Pid) -> bool {
    let status = fs::read_to_string(format!("/proc/{pid}/status"));
    status.map_or(true, |it| {
        it.contains("State:\tZ") && it.contains("Threads:\t1\n")
    })
}

impl Deref for Site {
    type Target = Relay;

    fn deref(&self) -> &Relay {
        self.relay.as_ref().expect("the node runs")
    }
}

impl DerefMut for Site {
    fn deref_mut(&mut self) -> &mut Relay {
        self.relay.as_mut().expect("the node runs")
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        if self.relay.is_some() {
            // A relay that is dropped in a failing test is asked for its metrics.
            let _ = kill(self.process(), Signal::SIGCONT);
        }
        self.kill();
    }
}

pub struct Cluster {
    pub sites: Vec<Site>,
    pub etcd: Etcd,
    pub subnet: Subnet,
}

impl Cluster {
    pub fn start(count: usize) -> Self {
        Self::with(count, "", "")
    }

    /// `keys` go under each node's `[cluster]`, and `tables` after it.
    pub fn with(count: usize, keys: &str, tables: &str) -> Self {
        let mut cluster = Self::stopped(count, keys, tables);
        cluster.sites.iter_mut().for_each(Site::restart);
        for site in &cluster.sites {
            cluster.wait_holder(site.name, site.name);
        }
        cluster
    }

    /// Only etcd runs. [`Site::restart`] starts a node.
    pub fn stopped(count: usize, keys: &str, tables: &str) -> Self {
        let subnet = Subnet::new();
        let etcd = Etcd::start(subnet.at(200, CLIENT_PORT));
        let site = |index| Site::new(subnet, index, &etcd, keys, tables);
        Self {
            sites: (0..count).map(site).collect(),
            etcd,
            subnet,
        }
    }

    fn set_links_cut(&self, index: usize, is_cut: bool) {
        self[index].to_links.set_cut(is_cut);
        for other in &self.sites {
            other.to_links.set_cut_from(self[index].link_source, is_cut);
        }
    }

    pub fn cut_links(&self, index: usize) {
        self.set_links_cut(index, true);
    }

    pub fn heal_links(&self, index: usize) {
        self.set_links_cut(index, false);
    }

    /// Cuts it off from etcd and from the links. Datagrams still pass.
    pub fn isolate(&self, index: usize) {
        self[index].cut_etcd();
        self.cut_links(index);
    }

    pub fn heal(&self, index: usize) {
        self[index].heal_etcd();
        self.heal_links(index);
    }

    /// Who has a post, according to etcd.
    pub fn holder(&self, post: &str) -> Option<String> {
        let entry = self.etcd.entries().remove(&format!("posts/{post}"))?;
        let entry: Value = serde_json::from_slice(&entry).unwrap();
        entry["holder"].as_str().map(Into::into)
    }

    #[track_caller]
    pub fn wait_holder(&self, post: &str, holder: &str) {
        wait_until(&format!("{holder} to hold the post of {post}"), || {
            self.holder(post).as_deref() == Some(holder)
        });
    }

    /// The index of the node that stands in.
    #[track_caller]
    pub fn wait_taken_over(&self, post: &str) -> usize {
        let other = || self.holder(post).filter(|holder| holder != post);
        let holder = wait_for(&format!("a stand-in for {post}"), other);
        NAMES.iter().position(|name| *name == holder).unwrap()
    }
}

impl Index<usize> for Cluster {
    type Output = Site;

    fn index(&self, index: usize) -> &Site {
        &self.sites[index]
    }
}

impl IndexMut<usize> for Cluster {
    fn index_mut(&mut self, index: usize) -> &mut Site {
        &mut self.sites[index]
    }
}
