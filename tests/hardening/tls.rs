//! The API over TLS, and the clients that ship with the relay.

use std::process::Command;

use rcgen::{BasicConstraints, CertificateParams, IsCa, KeyPair, date_time_ymd};
use serde_json::json;
use tempfile::TempDir;

use super::common::Seat;
use super::common::ctl::{self, Ended};
use super::*;

/// A directory with a self-signed certificate for 127.0.0.1, and its key.
struct Identity(TempDir);

impl Identity {
    fn new() -> Self {
        Self::with(|_| {})
    }

    fn with(change: impl FnOnce(&mut CertificateParams)) -> Self {
        let mut parameters = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap();
        change(&mut parameters);
        let (key, identity) = (KeyPair::generate().unwrap(), Self(TempDir::new().unwrap()));
        let certificate = parameters.self_signed(&key).unwrap();
        fs::write(identity.path("cert"), certificate.pem()).unwrap();
        fs::write(identity.path("key"), key.serialize_pem()).unwrap();
        identity
    }

    fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    fn keys(&self) -> String {
        let (cert, key) = (self.path("cert"), self.path("key"));
        format!("tls_cert = '{cert}'\ntls_key = '{key}'\n")
    }

    fn ctl(&self, relay: &Relay, line: &str) -> Ended {
        let (api, ca_file) = (relay.api.address, self.path("cert"));
        run(&format!("{line} --api https://{api} --ca-file {ca_file}"))
    }

    /// Checks a config file in this directory.
    fn check(&self, keys: &str) -> Ended {
        fs::write(self.path("config"), format!("[api]\n{keys}")).unwrap();
        let mut command = Command::new(BINARY);
        let command = command.args(["check", "--config", &self.path("config")]);
        let output = command.output().unwrap();
        Ended {
            code: output.status.code(),
            stdout: String::from_utf8(output.stdout).unwrap(),
            stderr: String::from_utf8(output.stderr).unwrap(),
        }
    }
}

fn run(line: &str) -> Ended {
    Ended::run(&mut ctl::command(line))
}

#[test]
fn ctl_trusts_the_given_authority_the_systems_or_the_config_files_and_no_other() {
    let identity = Identity::new();
    let relay = start(&identity.keys());
    let (api, cert) = (relay.api.address, identity.path("cert"));
    identity.ctl(&relay, "group set g").ok();
    run(&format!("group show g --api {api} --ca-file {cert}")).ok();
    let mut system = ctl::command(&format!("group show g --api https://{api}"));
    Ended::run(system.env("SSL_CERT_FILE", &cert)).ok();
    let config = format!("listen.api = '{api}'\napi.tls_cert = 'cert'");
    fs::write(identity.path("config"), config).unwrap();
    run(&format!("group show g -c {}", identity.path("config"))).ok();

    Identity::new().ctl(&relay, "status").fails(3, "--ca-file");
    let by_name = format!("--api https://localhost:{} --ca-file {cert}", api.port());
    run(&format!("status {by_name}")).fails(3, "not valid for name");
    run(&format!("status --api {api}")).fails(1, "write https://");
    run(&format!("status --api http://{api} --ca-file {cert}")).fails(2, "plain HTTP");
    assert!(relay.stderr().contains("API on https://"));
}

#[test]
fn a_reload_takes_a_new_certificate_and_keeps_the_old_if_the_key_is_missing() {
    let (live, old, new) = (Identity::new(), Identity::new(), Identity::new());
    let install = |from: &Identity, name| fs::copy(from.path(name), live.path(name)).unwrap();
    install(&old, "cert");
    install(&old, "key");
    let relay = start(&live.keys());
    install(&new, "cert");
    old.ctl(&relay, "reload").fails(1, "does not belong");
    install(&new, "key");
    old.ctl(&relay, "reload").ok();
    new.ctl(&relay, "status").ok();
    old.ctl(&relay, "status").fails(3, "--ca-file");
}

#[test]
fn the_client_follows_events_over_tls() {
    let identity = Identity::new();
    let (relay, seat) = (start(&identity.keys()), Seat::new());
    identity.ctl(&relay, "group set g").ok();
    let member = format!("video={} control={}", seat.video, seat.control);
    identity
        .ctl(&relay, &format!("member set g m {member}"))
        .ok();
    let (api, cert) = (relay.api.address, identity.path("cert"));
    let flags = format!("--group g --member m --wait --api https://{api} --ca-file {cert}");
    let mut client = seat.start(&relay, &flags);
    client.expect(json!({"event": "api", "state": "connected"}));
}

#[test]
fn a_stalled_handshake_is_ended_and_counted() {
    let identity = Identity::new();
    let relay = start(&format!("{}handshake_timeout_s = 2", identity.keys()));
    drop(connect(&relay, 1));
    let (silent, halfway) = (connect(&relay, 1), connect(&relay, 1));
    assert_eq!(exchange(halfway, "\x16\x03\x01"), "");
    assert_eq!(exchange(silent, ""), "");
    let counted = identity.ctl(&relay, "metrics handshake").ok();
    assert_eq!(counted.split_whitespace().last(), Some("2"), "{counted}");
}

#[test]
fn check_names_what_is_wrong_with_a_certificate_or_key() {
    let (identity, other) = (Identity::new(), Identity::new());
    let check =
        |cert: &str, key: &str| identity.check(&format!("tls_cert = '{cert}'\ntls_key = '{key}'"));
    let good = check("cert", "key");
    assert_eq!(good.stderr, "");
    assert!(good.ok().contains("over TLS"));
    let block = |label| format!("-----BEGIN {label}-----\nAAAA\n-----END {label}-----\n");
    for (name, content) in [
        ("cut", "-----BEGIN CERTIFICATE-----\nAAAA\n".into()),
        ("junk", block("CERTIFICATE")),
        ("weak", block("PRIVATE KEY")),
        ("locked", block("ENCRYPTED PRIVATE KEY")),
    ] {
        fs::write(identity.path(name), content).unwrap();
    }
    fs::write(identity.path("der"), b"\x30\x82\x01\xff").unwrap();
    for (cert, key, place, words) in [
        ("absent", "key", ":2: tls_cert", "check the path"),
        ("key", "key", ":2: tls_cert", "no certificate"),
        ("cut", "key", ":2: tls_cert", "cut short"),
        ("junk", "key", ":2: tls_cert", "unusable"),
        ("der", "key", ":2: tls_cert", "convert it to PEM"),
        ("cert", "cert", ":3: tls_key", "no readable private key"),
        ("cert", "weak", ":3: tls_key", "damaged"),
        ("cert", "locked", ":3: tls_key", "passphrase"),
        ("cert", &other.path("key"), ":3: tls_key", "does not belong"),
    ] {
        check(cert, key).fails(1, place).fails(1, words);
    }
    identity
        .check("tls_cert = 'cert'")
        .fails(1, "needs `tls_key`");
    identity
        .check("tls_key = 'key'")
        .fails(1, "needs `tls_cert`");
}

#[test]
fn a_certificate_that_clients_will_refuse_gets_a_warning() {
    let expired = Identity::with(|it| it.not_after = date_time_ymd(2001, 1, 1));
    let early = Identity::with(|it| it.not_before = date_time_ymd(3001, 1, 1));
    let authority = Identity::with(|it| it.is_ca = IsCa::Ca(BasicConstraints::Unconstrained));
    for (identity, words) in [
        (expired, "has expired"),
        (early, "not valid yet"),
        (authority, "CA:FALSE"),
    ] {
        let ended = identity.check(&identity.keys());
        assert!(ended.stderr.contains(words), "{ended:?}");
        ended.ok();
    }
}
