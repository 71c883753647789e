//! The `[cluster]` table.

use std::fs::File;
use std::io::Read;
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fmt, str};

use serde::{Deserialize, Serialize};

use super::etcd::{EtcdSettings, Login};
use super::listen::group_address_kind;
use super::value::{Readable, bounded, quoted};
use super::{Fault, Listen, NodeName, etcd};

const MIN_SECRET_BYTES: usize = 32;
const MAX_SECRET_BYTES: usize = 4096;
const MAX_PREFIX_BYTES: usize = 255;
/// Video, audio and control come before it.
const LINK_PORT_STEP: u16 = 6;

/// `docs/configuration.md` describes each key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClusterSettings {
    pub node: NodeName,
    pub cut_off: CutOff,
    pub lease: Duration,
    pub listen: SocketAddr,
    pub advertise: Option<IpAddr>,
    pub(crate) secret: Option<Confidential>,
    pub(crate) etcd: EtcdSettings,
}

/// What a node does while it reaches no home of a group.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum CutOff {
    /// It arbitrates for its own members.
    #[default]
    Local,
    /// It grants nothing.
    Hold,
}

/// The content of a file that no message or `Debug` output shows.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Confidential(pub Vec<u8>);

impl fmt::Debug for Confidential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("..")
    }
}

impl Confidential {
    /// Text loses the white space around it, which editors add.
    fn load(field: &str, path: &Path, least: usize, fix: &str) -> Result<Self, Fault> {
        let refuse = |cause: String, fix| Fault::new(field, format!("{path:?}: {cause}"), fix);
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| (file.take(MAX_SECRET_BYTES as u64 + 1)).read_to_end(&mut bytes))
            .map_err(|error| refuse(error.to_string(), "name a file that this user can read"))?;
        let content = str::from_utf8(&bytes).map_or(&bytes[..], |text| text.trim().as_bytes());
        if content.len() < least || bytes.len() > MAX_SECRET_BYTES {
            let cause = format!("it does not hold {least} to {MAX_SECRET_BYTES} bytes");
            return Err(refuse(cause, fix));
        }
        Ok(Self(content.to_vec()))
    }
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct ClusterTable {
    node: Option<NodeName>,
    etcd: Vec<String>,
    secret_file: Option<PathBuf>,
    #[serde(deserialize_with = "Readable::read")]
    listen: Option<SocketAddr>,
    #[serde(deserialize_with = "Readable::read")]
    advertise: Option<IpAddr>,
    cut_off: CutOff,
    #[serde(deserialize_with = "bounded::<_, _, 2, 60>")]
    lease_s: u64,
    prefix: String,
    etcd_ca_file: Option<PathBuf>,
    etcd_cert_file: Option<PathBuf>,
    etcd_key_file: Option<PathBuf>,
    etcd_user: Option<String>,
    etcd_password_file: Option<PathBuf>,
}

impl Default for ClusterTable {
    fn default() -> Self {
        Self {
            node: None,
            etcd: Vec::new(),
            secret_file: None,
            listen: None,
            advertise: None,
            cut_off: CutOff::default(),
            lease_s: 2,
            prefix: "/mcrelay".into(),
            etcd_ca_file: None,
            etcd_cert_file: None,
            etcd_key_file: None,
            etcd_user: None,
            etcd_password_file: None,
        }
    }
}

impl ClusterTable {
    /// Reads the files, whose paths start at `directory` if they are relative.
    pub(super) fn resolve(
        self,
        directory: &Path,
        listen: &Listen,
        faults: &mut Vec<Fault>,
    ) -> Option<ClusterSettings> {
        let node = self.node.clone().ok_or_else(|| {
            let fix = r#"give each node a name of its own, such as node = "site-a""#;
            Fault::new("node", "is missing", fix)
        });
        let secret = self.secret_file.as_ref().map(|file| {
            let fix = "`openssl rand -hex 32` makes a secret; give every node the same";
            Confidential::load("secret_file", &directory.join(file), MIN_SECRET_BYTES, fix)
        });
        let node = noted(node, faults);
        let secret = noted(secret.transpose(), faults);
        let link = noted(self.link_address(listen), faults);
        let prefix = noted(self.prefix(), faults);
        let login = noted(self.login(directory), faults);
        let endpoints = noted(etcd::endpoints(&self.etcd), faults)?;
        let [ca, cert, key] = [self.etcd_ca_file, self.etcd_cert_file, self.etcd_key_file]
            .map(|file| file.map(|file| directory.join(file)));
        let tls = noted(etcd::tls(&endpoints, ca, cert, key), faults)?;
        Some(ClusterSettings {
            node: node?,
            cut_off: self.cut_off,
            lease: Duration::from_secs(self.lease_s),
            listen: link?,
            advertise: self.advertise,
            secret: secret?,
            etcd: EtcdSettings {
                endpoints,
                prefix: prefix?,
                tls,
                login: login?,
            },
        })
    }

    fn link_address(&self, listen: &Listen) -> Result<SocketAddr, Fault> {
        let mut beside_video = listen.video[0];
        if beside_video.port() != 0 {
            beside_video.set_port(beside_video.port().saturating_add(LINK_PORT_STEP));
        }
        let link = self.listen.unwrap_or(beside_video);
        let of_this_host = "write an address of this host";
        if let Some(kind) = group_address_kind(link.ip()) {
            let cause = format!("{link} is {kind}");
            return Err(Fault::new("listen", cause, of_this_host));
        }
        if link == listen.api && link.port() != 0 {
            let cause = format!("{link} is the API's address too");
            return Err(Fault::new("listen", cause, "give the links another port"));
        }
        let reached = [link, listen.video[0], listen.audio[0], listen.control[0]];
        let wildcard = reached.iter().find(|it| it.ip().is_unspecified());
        match (self.advertise, wildcard) {
            (Some(ip), _) if ip.is_unspecified() || group_address_kind(ip).is_some() => {
                let cause = format!("{ip} is not the address of one host");
                Err(Fault::new("advertise", cause, of_this_host))
            }
            (None, Some(wildcard)) => Err(Fault::new(
                "advertise",
                format!("is missing, and {wildcard} does not tell other nodes where this one is"),
                "set it to the IP address at which they reach this host",
            )),
            _ => Ok(link),
        }
    }

    fn prefix(&self) -> Result<String, Fault> {
        let prefix = &self.prefix;
        let is_plain = prefix.bytes().all(|byte| byte.is_ascii_graphic());
        if !is_plain || !(1..=MAX_PREFIX_BYTES).contains(&prefix.len()) {
            let wanted = format!("1 to {MAX_PREFIX_BYTES} visible ASCII characters");
            return Err(Fault::wrong_value("prefix", quoted(prefix), wanted));
        }
        Ok(prefix.trim_end_matches('/').into())
    }

    fn login(&self, directory: &Path) -> Result<Option<Login>, Fault> {
        const FILE: &str = "etcd_password_file";
        match (&self.etcd_user, &self.etcd_password_file) {
            (None, None) => Ok(None),
            (Some(_), None) => Err(etcd::alone("etcd_user", FILE)),
            (None, Some(_)) => Err(etcd::alone(FILE, "etcd_user")),
            (Some(user), Some(file)) => {
                let fix = "put the password of `etcd_user` in the file, and nothing else";
                Ok(Some(Login {
                    user: user.clone(),
                    password: Confidential::load(FILE, &directory.join(file), 1, fix)?,
                }))
            }
        }
    }
}

fn noted<T>(outcome: Result<T, Fault>, faults: &mut Vec<Fault>) -> Option<T> {
    outcome.map_err(|fault| faults.push(fault)).ok()
}
