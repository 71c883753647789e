//! The `[api]` table.

use std::path::{Path, PathBuf};
use std::time::Duration;

use axum::http::uri::Authority;
use serde::Deserialize;

use super::value::{bounded, quoted};
use super::{Fault, Tls, Token};

/// The longest `allowed_hosts` or `allowed_origins`. Requests are held against each entry.
const MAX_ALLOWED: usize = 256;

/// All of `[api]`.
#[derive(Debug)]
pub(crate) struct ApiRules {
    /// Without one, whoever presents no token is the operator.
    pub operator: Option<Token>,
    pub settings: ApiSettings,
}

/// How the API is guarded, apart from its token. `docs/configuration.md` describes each key.
#[derive(Clone, Debug)]
pub struct ApiSettings {
    pub tls: Option<Tls>,
    pub allowed_hosts: Vec<String>,
    pub allowed_origins: Vec<String>,
    pub max_connections_per_address: usize,
    pub max_requests_per_s: u32,
    pub max_user_requests_per_s: u32,
    pub max_auth_failures_per_min: u32,
    pub handshake_timeout: Duration,
    pub body_timeout: Duration,
    pub idle_timeout: Duration,
}

impl Default for ApiSettings {
    fn default() -> Self {
        ApiTable::default().settings(None)
    }
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct ApiTable {
    token_file: Option<PathBuf>,
    tls_cert: Option<PathBuf>,
    tls_key: Option<PathBuf>,
    allowed_hosts: Vec<String>,
    allowed_origins: Vec<String>,
    #[serde(deserialize_with = "bounded::<_, _, 1, 1024>")]
    max_connections_per_address: usize,
    #[serde(deserialize_with = "bounded::<_, _, 1, 10_000_000>")]
    max_requests_per_s: u32,
    #[serde(deserialize_with = "bounded::<_, _, 1, 10_000_000>")]
    max_user_requests_per_s: u32,
    #[serde(deserialize_with = "bounded::<_, _, 1, 10_000_000>")]
    max_auth_failures_per_min: u32,
    #[serde(deserialize_with = "bounded::<_, _, 1, 3600>")]
    handshake_timeout_s: u64,
    #[serde(deserialize_with = "bounded::<_, _, 1, 3600>")]
    body_timeout_s: u64,
    #[serde(deserialize_with = "bounded::<_, _, 1, 3600>")]
    idle_timeout_s: u64,
}

impl Default for ApiTable {
    fn default() -> Self {
        Self {
            token_file: None,
            tls_cert: None,
            tls_key: None,
            allowed_hosts: Vec::new(),
            allowed_origins: Vec::new(),
            max_connections_per_address: 960,
            max_requests_per_s: 250_000,
            max_user_requests_per_s: 20_000,
            max_auth_failures_per_min: 300,
            handshake_timeout_s: 10,
            body_timeout_s: 30,
            idle_timeout_s: 75,
        }
    }
}

impl ApiTable {
    /// Reads the files, whose paths start at `directory` if they are relative.
    pub(super) fn resolve(
        self,
        directory: &Path,
        faults: &mut Vec<Fault>,
    ) -> (Option<Token>, ApiSettings) {
        let token = (self.token_file.as_ref()).map(|file| Token::load(&directory.join(file)));
        let token = token.and_then(|token| token.map_err(|fault| faults.push(fault)).ok());
        let tls = (self.tls(directory)).and_then(|tls| tls.map_err(|it| faults.push(it)).ok());
        let name = r#"a name without scheme or port, such as "relay.example.org""#;
        let hosts = check_list("allowed_hosts", &self.allowed_hosts, is_host, name);
        let origin = r#"an origin as browsers send it, such as "https://relay.example.org:8443", without a path or the default port"#;
        let origins = check_list("allowed_origins", &self.allowed_origins, is_origin, origin);
        faults.extend(hosts.into_iter().chain(origins));
        (token, self.settings(tls))
    }

    fn tls(&self, directory: &Path) -> Option<Result<Tls, Fault>> {
        let alone = |given, missing| {
            let fix = format!("add `{missing}`, or remove both for plain HTTP");
            Err(Fault::new(given, format!("needs `{missing}`"), fix))
        };
        Some(match (&self.tls_cert, &self.tls_key) {
            (Some(cert), Some(key)) => Tls::load(&directory.join(cert), &directory.join(key)),
            (Some(_), None) => alone("tls_cert", "tls_key"),
            (None, Some(_)) => alone("tls_key", "tls_cert"),
            (None, None) => return None,
        })
    }

    fn settings(self, tls: Option<Tls>) -> ApiSettings {
        ApiSettings {
            tls,
            allowed_hosts: self.allowed_hosts,
            allowed_origins: self.allowed_origins,
            max_connections_per_address: self.max_connections_per_address,
            max_requests_per_s: self.max_requests_per_s,
            max_user_requests_per_s: self.max_user_requests_per_s,
            max_auth_failures_per_min: self.max_auth_failures_per_min,
            handshake_timeout: Duration::from_secs(self.handshake_timeout_s),
            body_timeout: Duration::from_secs(self.body_timeout_s),
            idle_timeout: Duration::from_secs(self.idle_timeout_s),
        }
    }
}

fn check_list(key: &str, list: &[String], fits: fn(&str) -> bool, wanted: &str) -> Option<Fault> {
    if list.len() > MAX_ALLOWED {
        let cause = format!("has more than {MAX_ALLOWED} entries");
        return Some(Fault::new(key, cause, "remove some"));
    }
    let wrong = list.iter().find(|entry| !fits(entry))?;
    Some(Fault::wrong_value(key, quoted(wrong), wanted))
}

fn is_host(text: &str) -> bool {
    let in_name = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
    !text.is_empty() && text.bytes().all(in_name)
}

fn is_origin(text: &str) -> bool {
    let (rest, default_port) = match text.split_once("://") {
        Some(("http", rest)) => (rest, 80),
        Some(("https", rest)) => (rest, 443),
        _ => return false,
    };
    rest.parse::<Authority>().is_ok_and(|authority| {
        let host = authority.host();
        let port_fits = match authority.port_u16() {
            Some(port) => port != default_port && rest == format!("{host}:{port}"),
            None => rest == host,
        };
        port_fits && (is_host(host) || host.starts_with('['))
    })
}
