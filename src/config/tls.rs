//! The API's certificate and key, and files of certificates.

use std::{fmt, path::Path, sync::Arc};

use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, Error, RootCertStore, ServerConfig};

use super::{Fault, encoding};

/// Several times a bundle of all public authorities.
const MAX_FILE_BYTES: u64 = 4 << 20;

/// A certificate chain with its key. No message or `Debug` output shows the key.
#[derive(Clone)]
pub struct Tls {
    own: CertificateDer<'static>,
    server: Arc<ServerConfig>,
}

impl Tls {
    pub(super) fn load(cert: &Path, key: &Path) -> Result<Self, Fault> {
        let chain = read_certificates("tls_cert", cert)?;
        if let Err(error) = ParsedCertificate::try_from(&chain[0]) {
            let cause = format!("{cert:?}: the first certificate is unusable: {error}");
            let fix = "give an X.509 version 3 certificate";
            return Err(Fault::new("tls_cert", cause, fix));
        }
        let own = chain[0].clone();
        let secret = read_key("tls_key", key)?;
        let server = ServerConfig::builder_with_provider(crypto_provider())
            .with_safe_default_protocol_versions()
            .and_then(|builder| (builder.with_no_client_auth()).with_single_cert(chain, secret));
        let mut server = server.map_err(|error| key_fault("tls_key", key, "tls_cert", &error))?;
        server.alpn_protocols = vec![b"http/1.1".to_vec()];
        let server = Arc::new(server);
        Ok(Self { own, server })
    }

    pub(crate) fn server(&self) -> Arc<ServerConfig> {
        self.server.clone()
    }

    /// Why clients would refuse the certificate at `now`, whomever they trust. It is no fault:
    /// video must not stop for a late renewal or a clock that has not been set.
    pub(crate) fn doubt(&self, now: UnixTime) -> Option<&'static str> {
        let own = ParsedCertificate::try_from(&self.own).ok()?;
        // A certificate's own properties are checked before its issuer is looked for.
        let roots = RootCertStore::empty();
        let verdict = verify_server_cert_signed_by_trust_anchor(&own, &roots, &[], now, &[]);
        let Err(Error::InvalidCertificate(error)) = verdict else {
            return None;
        };
        match error {
            CertificateError::ExpiredContext { .. } => Some("has expired; renew it"),
            CertificateError::NotValidYetContext { .. } => {
                Some("is not valid yet; check this host's clock")
            }
            CertificateError::Other(other) if other.to_string() == "CaUsedAsEndEntity" => {
                Some("is an authority's, which `ctl` refuses from a server; make one with CA:FALSE")
            }
            _ => None,
        }
    }
}

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Tls(..)")
    }
}

#[expect(
    deprecated,
    reason = "ring has no post-quantum key exchange, as docs/security.md says"
)]
pub(crate) fn crypto_provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// The certificates of a PEM file: at least one. `field` is the key or flag that names it.
pub(crate) fn read_certificates(
    field: &str,
    path: &Path,
) -> Result<Vec<CertificateDer<'static>>, Fault> {
    let text = read(field, path)?;
    let found: Result<Vec<_>, pem::Error> =
        CertificateDer::pem_slice_iter(text.as_bytes()).collect();
    let cause = match found {
        Ok(certificates) if !certificates.is_empty() => return Ok(certificates),
        Ok(_) => "there is no certificate",
        Err(_) => "a PEM block is cut short or damaged",
    };
    let fix = "give a PEM file with whole BEGIN CERTIFICATE blocks";
    Err(Fault::new(field, format!("{path:?}: {cause}"), fix))
}

pub(super) fn read_key(field: &str, path: &Path) -> Result<PrivateKeyDer<'static>, Fault> {
    let refuse = |cause: &str, fix| Fault::new(field, format!("{path:?}: {cause}"), fix);
    let text = read(field, path)?;
    if text.contains("ENCRYPTED PRIVATE KEY") || text.contains("4,ENCRYPTED") {
        let fix = "`openssl pkey -in FILE` writes it without one";
        return Err(refuse("the key has a passphrase", fix));
    }
    // The parser's own message may quote a line of the key.
    PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(|_| {
        let fix = "give a PEM file with a BEGIN PRIVATE KEY block";
        refuse("there is no readable private key", fix)
    })
}

/// Why the key at `path` cannot be used with the chain that `cert_field` names.
pub(super) fn key_fault(field: &str, path: &Path, cert_field: &str, error: &Error) -> Fault {
    let (cause, fix) = match error {
        Error::InconsistentKeys(_) => (
            format!("the key does not belong to the first certificate in `{cert_field}`"),
            "give that certificate's key, and put the relay's own certificate first",
        ),
        _ => (
            "the key is damaged, or of a kind that is not supported".into(),
            "use ECDSA P-256 or P-384, Ed25519, or RSA of 2048 to 4096 bits",
        ),
    };
    Fault::new(field, format!("{path:?}: {cause}"), fix)
}

fn read(field: &str, path: &Path) -> Result<String, Fault> {
    encoding::read(path, MAX_FILE_BYTES).map_err(|(line, fault)| {
        // Only a fault in the content has a line, and such content is most likely DER.
        let (cause, fix) = match line {
            Some(_) => ("it is not text".into(), "convert it to PEM".into()),
            None => (fault.cause, fault.fix),
        };
        Fault::new(field, format!("{path:?}: {cause}"), fix)
    })
}
