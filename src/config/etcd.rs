//! The keys of `[cluster]` that say how etcd is reached.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use axum::http::uri::Authority;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, RootCertStore};

use super::cluster::Confidential;
use super::tls::{key_fault, read_key};
use super::value::quoted;
use super::{Fault, crypto_provider, read_certificates};

const MAX_ENDPOINTS: usize = 16;
const CA: &str = "etcd_ca_file";
const CERT: &str = "etcd_cert_file";
const KEY: &str = "etcd_key_file";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct EtcdSettings {
    pub endpoints: Vec<EtcdEndpoint>,
    /// Without a final slash.
    pub prefix: String,
    pub tls: Option<EtcdTls>,
    pub login: Option<Login>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct EtcdEndpoint {
    /// With a port.
    pub authority: Authority,
    /// What its certificate must name, if it speaks TLS.
    pub tls_name: Option<ServerName<'static>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Login {
    pub user: String,
    pub password: Confidential,
}

#[derive(Clone)]
pub(crate) struct EtcdTls {
    pub client: Arc<ClientConfig>,
    // By these two a reload sees a change.
    pub authorities: Vec<CertificateDer<'static>>,
    pub chain: Vec<CertificateDer<'static>>,
}

impl PartialEq for EtcdTls {
    fn eq(&self, other: &Self) -> bool {
        self.authorities == other.authorities && self.chain == other.chain
    }
}

impl Eq for EtcdTls {}

impl fmt::Debug for EtcdTls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("EtcdTls(..)")
    }
}

pub(super) fn endpoints(urls: &[String]) -> Result<Vec<EtcdEndpoint>, Fault> {
    if !(1..=MAX_ENDPOINTS).contains(&urls.len()) {
        let cause = format!("must list 1 to {MAX_ENDPOINTS} members of etcd");
        let fix = r#"write their client URLs, such as etcd = ["http://127.0.0.1:2379"]"#;
        return Err(Fault::new("etcd", cause, fix));
    }
    let read = |url: &String| {
        if url.contains('@') {
            let fix = "give them as `etcd_user` and `etcd_password_file`";
            return Err(Fault::new("etcd", "a URL has credentials in it", fix));
        }
        let wanted = r#"a URL with a port and no path, such as "https://192.0.2.1:2379""#;
        endpoint(url).ok_or_else(|| Fault::wrong_value("etcd", quoted(url), wanted))
    };
    let endpoints: Vec<_> = urls.iter().map(read).collect::<Result<_, _>>()?;
    let is_secure = |endpoint: &EtcdEndpoint| endpoint.tls_name.is_some();
    if endpoints.iter().any(is_secure) && !endpoints.iter().all(is_secure) {
        let cause = "mixes http:// and https://, so a failure would turn TLS off";
        return Err(Fault::new("etcd", cause, "use one of them for all members"));
    }
    Ok(endpoints)
}

fn endpoint(url: &str) -> Option<EtcdEndpoint> {
    let (scheme, rest) = url.split_once("://")?;
    let authority: Authority = rest.trim_end_matches('/').parse().ok()?;
    authority.port_u16().filter(|&port| port != 0)?;
    let name = ServerName::try_from(authority.host().trim_matches(['[', ']'])).ok()?;
    let tls_name = match scheme {
        "http" => None,
        "https" => Some(name.to_owned()),
        _ => return None,
    };
    Some(EtcdEndpoint {
        authority,
        tls_name,
    })
}

pub(super) fn alone(given: &str, missing: &str) -> Fault {
    let fix = format!("add `{missing}`, or remove both");
    Fault::new(given, format!("needs `{missing}`"), fix)
}

pub(super) fn tls(
    endpoints: &[EtcdEndpoint],
    ca: Option<PathBuf>,
    cert: Option<PathBuf>,
    key: Option<PathBuf>,
) -> Result<Option<EtcdTls>, Fault> {
    if endpoints.iter().all(|it| it.tls_name.is_none()) {
        let files = [(CA, ca), (CERT, cert), (KEY, key)];
        return match files.iter().find(|(_, file)| file.is_some()) {
            Some((field, _)) => Err(Fault::new(
                field,
                "has no effect on plain HTTP",
                "write https:// in `etcd`",
            )),
            None => Ok(None),
        };
    }
    let authorities = match &ca {
        Some(ca) => read_certificates(CA, ca)?,
        None => rustls_native_certs::load_native_certs().certs,
    };
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(authorities.iter().cloned());
    let no_authority = |cause: String| Fault::new(CA, cause, "name the PEM file of etcd's CA");
    if roots.is_empty() {
        return Err(no_authority("there is no authority to trust".into()));
    }
    let builder = ClientConfig::builder_with_provider(crypto_provider())
        .with_safe_default_protocol_versions()
        .map_err(|error| no_authority(error.to_string()))?
        .with_root_certificates(roots);
    let mut chain = Vec::new();
    let mut client = match (cert, key) {
        (None, None) => builder.with_no_client_auth(),
        (Some(_), None) => return Err(alone(CERT, KEY)),
        (None, Some(_)) => return Err(alone(KEY, CERT)),
        (Some(cert), Some(key)) => {
            chain = read_certificates(CERT, &cert)?;
            (builder.with_client_auth_cert(chain.clone(), read_key(KEY, &key)?))
                .map_err(|error| key_fault(KEY, &key, CERT, &error))?
        }
    };
    client.alpn_protocols = vec![b"http/1.1".to_vec()];
    Ok(Some(EtcdTls {
        client: Arc::new(client),
        authorities,
        chain,
    }))
}
