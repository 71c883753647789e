//! Where an API is, and who may vouch for it.

use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::CertificateDer;
use ureq::http::uri::Authority;
use ureq::tls::{Certificate, RootCerts, TlsConfig};

use crate::config::{Fault, crypto_provider, read_certificates};

/// An API's address, with the authorities to trust if it speaks TLS.
#[derive(Clone, Debug)]
pub struct Endpoint {
    pub(super) authority: String,
    pub(super) tls: Option<TlsConfig>,
}

impl Endpoint {
    /// `api` is `host:port`, alone or after `http://` or `https://`. Alone, it means TLS if
    /// there is a `ca_file`. Without one, TLS trusts the system's authorities.
    pub fn new(api: &str, ca_file: Option<&Path>) -> Result<Self, Fault> {
        let roots = match (api.split_once("://"), ca_file) {
            (Some(("http", _)), Some(_)) => {
                let cause = "has no effect on plain HTTP";
                return Err(Fault::new("ca-file", cause, "write https://"));
            }
            (_, Some(path)) => read_certificates("ca-file", path)?,
            (Some(("https", _)), None) => system_roots(),
            (_, None) => return Ok(Self::plain(authority(api)?)),
        };
        Self::secure(api, &roots)
    }

    /// For a relay whose `tls_cert` is at hand: trusts what is in it, besides the system's.
    pub(crate) fn presenting(api: &str, tls_cert: &Path) -> Result<Self, Fault> {
        let own = read_certificates("tls_cert", tls_cert)?;
        Self::secure(api, &[own, system_roots()].concat())
    }

    pub(super) fn plain(authority: impl ToString) -> Self {
        Self {
            authority: authority.to_string(),
            tls: None,
        }
    }

    fn secure(api: &str, roots: &[CertificateDer<'_>]) -> Result<Self, Fault> {
        let authority = authority(api)?.to_string();
        if roots.is_empty() {
            let cause = "this system trusts no certificate authority";
            return Err(Fault::new("api", cause, "name one with --ca-file"));
        }
        let roots = roots
            .iter()
            .map(|der| Certificate::from_der(der).to_owned());
        let tls = TlsConfig::builder()
            .unversioned_rustls_crypto_provider(crypto_provider())
            .root_certs(RootCerts::Specific(Arc::new(roots.collect())));
        let tls = Some(tls.build());
        Ok(Self { authority, tls })
    }

    /// The `host:port`.
    pub fn authority(&self) -> &str {
        &self.authority
    }
}

/// Those that can be read. `SSL_CERT_FILE` and `SSL_CERT_DIR` name others.
fn system_roots() -> Vec<CertificateDer<'static>> {
    rustls_native_certs::load_native_certs().certs
}

/// The `host:port` in what a user gave as the API's address.
fn authority(api: &str) -> Result<Authority, Fault> {
    let bare = api.strip_prefix("http://").or(api.strip_prefix("https://"));
    let parsed = bare.unwrap_or(api).trim_end_matches('/').parse().ok();
    let usable = |found: &Authority| found.port().is_some() && !found.as_str().contains('@');
    parsed.filter(usable).ok_or_else(|| {
        let fix = "write it as 127.0.0.1:8470, [::1]:8470 or https://relay.example.org:8470";
        Fault::new("api", "is not the host and port of an HTTP server", fix)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_may_be_written_as_a_url() {
        assert_eq!(authority("http://[::1]:1/").unwrap(), "[::1]:1");
        assert_eq!(authority("https://a:1").unwrap(), "a:1");
        assert_eq!(authority("example.org:1").unwrap(), "example.org:1");
        for bad in ["", "8470", "ftp://a:1", "a:1/v1", "u:p@a:1", "a:65536"] {
            assert!(authority(bad).is_err(), "{bad}");
        }
    }
}
