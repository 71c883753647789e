//! Who gets into the cluster: its secret, and etcd's TLS and authentication.

use std::fs;
use std::net::TcpStream;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use serde_json::json;
use tempfile::TempDir;

use crate::common::wait_until;
use crate::site::{Cluster, SECRET, Site};

/// Starts a node with further keys under `[cluster]`, and returns its log if that fails.
fn start_with(site: &mut Site, keys: &str) -> Result<(), String> {
    let plain = site.config.clone();
    site.config = plain.replace("[cluster]\n", &format!("[cluster]\n{keys}\n"));
    let outcome = site.try_restart().map_err(|failure| failure.stderr);
    site.config = plain;
    outcome
}

#[track_caller]
fn refused(site: &mut Site, keys: &str, words: &str) {
    let log = start_with(site, keys).expect_err(words);
    assert!(log.contains(words), "{log}");
}

/// A group goes from one node through etcd to the other.
fn share_a_group(cluster: &Cluster, group: &str) {
    cluster[0].api.put_group(group, json!({}));
    let path = format!("/v1/groups/{group}");
    wait_until("the group", || cluster[1].api.get(&path).status == 200);
}

#[test]
#[ignore = "needs etcd"]
fn a_node_needs_the_secret_of_the_cluster() {
    let mut cluster = Cluster::stopped(2, "", "");
    cluster[0].restart();
    let entries = cluster.etcd.entries();
    let shows = |value: &Vec<u8>| String::from_utf8_lossy(value).contains(SECRET);
    assert!(!entries.contains_key("secret") && !entries.values().any(shows));

    fs::write(cluster[1].directory().join("secret"), SECRET.to_uppercase()).unwrap();
    refused(&mut cluster[1], "", "secret is not the cluster's");
    cluster[1].replace_line("secret_file", "");
    refused(&mut cluster[1], "", "nodes have a `secret_file`");
}

#[test]
#[ignore = "needs etcd"]
fn an_etcd_without_its_gateway_is_named_as_such() {
    let mut cluster = Cluster::stopped(1, "", "");
    (cluster.etcd.flags).push("--enable-grpc-gateway=false".into());
    cluster.etcd.restart();
    refused(&mut cluster[0], "", "JSON gateway is off");
}

#[test]
#[ignore = "needs etcd"]
fn etcd_is_reached_over_tls_with_a_client_certificate() {
    let mut cluster = Cluster::stopped(2, "", "");
    let (directory, address) = (TempDir::new().unwrap(), cluster.etcd.address);
    let path = |name: &str| directory.path().join(name).display().to_string();
    let authority = |name: &str| {
        let mut parameters = CertificateParams::default();
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        parameters.distinguished_name.push(DnType::CommonName, name);
        let issuer = CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap());
        let issuer = issuer.unwrap();
        fs::write(path(name), issuer.pem()).unwrap();
        issuer
    };
    let (ca, _) = (authority("ca"), authority("stranger"));
    for name in ["etcd", "node"] {
        let key = KeyPair::generate().unwrap();
        let parameters = CertificateParams::new([address.ip().to_string()]).unwrap();
        fs::write(path(name), parameters.signed_by(&key, &ca).unwrap().pem()).unwrap();
        fs::write(path(&format!("{name}.key")), key.serialize_pem()).unwrap();
    }
    cluster.etcd.url = format!("https://{address}");
    cluster.etcd.flags = vec![
        format!("--cert-file={}", path("etcd")),
        format!("--key-file={}", path("etcd.key")),
        format!("--trusted-ca-file={}", path("ca")),
        "--client-cert-auth".into(),
    ];
    cluster.etcd.launch();
    wait_until("etcd to listen", || TcpStream::connect(address).is_ok());
    for site in &mut cluster.sites {
        site.replace_line("etcd", &format!("etcd = ['https://{address}']"));
    }

    let trusting = |ca| format!("etcd_ca_file = '{}'\n", path(ca));
    let (cert, key) = (path("node"), path("node.key"));
    let identity = format!("etcd_cert_file = '{cert}'\netcd_key_file = '{key}'");
    start_with(&mut cluster[0], &(trusting("ca") + &identity)).unwrap();
    refused(
        &mut cluster[1],
        &(trusting("stranger") + &identity),
        "UnknownIssuer",
    );
    refused(
        &mut cluster[1],
        &trusting("ca"),
        "TLS: received fatal alert",
    );
    start_with(&mut cluster[1], &(trusting("ca") + &identity)).unwrap();
    share_a_group(&cluster, "g");
}

#[test]
#[ignore = "needs etcd"]
fn a_node_logs_in_to_etcd_and_again_when_its_token_is_void() {
    let mut cluster = Cluster::stopped(2, "", "");
    cluster.etcd.flags.push("--bcrypt-cost=4".into());
    cluster.etcd.restart();
    for name in ["root", "relay"] {
        let etcd = &cluster.etcd;
        etcd.call("auth/user/add", json!({"name": name, "password": "right"}));
        etcd.call("auth/role/add", json!({"name": name}));
        etcd.call("auth/user/grant", json!({"user": name, "role": name}));
    }
    let [key, end] = ["/mcrelay/", "/mcrelay0"].map(|key| STANDARD.encode(key));
    let permission = json!({"permType": "READWRITE", "key": key, "range_end": end});
    (cluster.etcd).call(
        "auth/role/grant",
        json!({"name": "relay", "perm": permission}),
    );
    cluster.etcd.call("auth/enable", json!({}));

    let directory = TempDir::new().unwrap();
    let login = |password: &str| {
        let file = directory.path().join(password);
        fs::write(&file, format!("{password}\n")).unwrap();
        format!("etcd_user = 'relay'\netcd_password_file = {file:?}\n")
    };
    refused(&mut cluster[0], "", "set `etcd_user`");
    refused(&mut cluster[0], &login("wrong"), "authentication failed");
    let elsewhere = login("right") + "prefix = '/other'";
    refused(&mut cluster[0], &elsewhere, "permission denied");
    for site in &mut cluster.sites {
        start_with(site, &login("right")).unwrap();
    }
    share_a_group(&cluster, "before");

    // Setting a password voids the user's tokens.
    let root = json!({"name": "root", "password": "right"});
    let token = cluster.etcd.call("auth/authenticate", root)["token"].clone();
    let change = json!({"name": "relay", "password": "right"}).to_string();
    let url = format!("{}/v3/auth/user/changepw", cluster.etcd.url);
    let agent: ureq::Agent = ureq::Agent::config_builder().proxy(None).build().into();
    let request = agent
        .post(url)
        .header("authorization", token.as_str().unwrap());
    request.send(change).unwrap();
    share_a_group(&cluster, "after");
    cluster.etcd.restart();
    share_a_group(&cluster, "restarted");
}
