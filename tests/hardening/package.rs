//! The Debian package, its unit, and the completions and man pages in it.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use super::*;

fn in_checkout(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// Builds the package from the binary under test, in a directory that every user can read.
fn build() -> (TempDir, PathBuf) {
    let directory = TempDir::new().unwrap();
    fs::set_permissions(&directory, fs::Permissions::from_mode(0o755)).unwrap();
    let mut script = Command::new(in_checkout("packaging/build-deb"));
    script.args(["--binary", BINARY, "--output"]);
    script.arg(directory.path());
    let package = succeed(script.env("DPKG_DEB_COMPRESSOR_TYPE", "none"));
    (directory, package.trim_end().into())
}

#[test]
fn completions_know_nested_commands_and_their_flags() {
    for shell in ["bash", "zsh", "fish"] {
        let script = succeed(Command::new(BINARY).args(["completions", shell]));
        assert!(script.contains("transmission") && script.contains("ca-file"));
    }
}

#[test]
fn every_page_that_a_man_page_refers_to_is_written() {
    let directory = TempDir::new().unwrap();
    let pages = directory.path().join("man1");
    succeed(
        Command::new(BINARY)
            .args(["man", "--directory"])
            .arg(&pages),
    );
    let main = succeed(Command::new(BINARY).arg("man"));
    assert_eq!(main, fs::read_to_string(pages.join("mcrelay.1")).unwrap());
    assert!(main.contains(r"mcrelay\-serve(1)") && main.contains("SIGUSR2"));
    for page in fs::read_dir(&pages).unwrap() {
        let text = fs::read_to_string(page.unwrap().path()).unwrap();
        for name in text.lines().filter_map(|line| line.strip_suffix("(1)")) {
            let file = format!("{}.1", name.replace('\\', ""));
            assert!(pages.join(&file).exists(), "{file}");
        }
    }
}

#[test]
#[ignore = "needs root, dpkg-dev and systemd-analyze"]
fn the_unpacked_package_runs_without_privileges_and_has_a_sound_unit() {
    let (directory, package) = build();
    let root = directory.path().join("root");
    succeed(Command::new("dpkg-deb").arg("-x").args([&package, &root]));
    let (binary, config) = (
        root.join("usr/bin/mcrelay"),
        root.join("etc/mcrelay/mcrelay.toml"),
    );
    let tried = succeed(Command::new(in_checkout("packaging/try")).args([&binary, &config]));
    assert!(tried.contains("ready api=127.0.0.1:8470"), "{tried}");
    for file in [
        "man/man1/mcrelay.1.gz",
        "bash-completion/completions/mcrelay",
        "doc/mcrelay/tuning/alerts.yml",
        "doc/mcrelay/tuning/sysctl.conf",
    ] {
        assert!(root.join("usr/share").join(file).exists(), "{file}");
    }

    // `verify` looks for the unit's programs.
    let text = fs::read_to_string(root.join("usr/lib/systemd/system/mcrelay.service")).unwrap();
    let unit = directory.path().join("mcrelay.service");
    fs::write(
        &unit,
        text.replace("/usr/bin/mcrelay", binary.to_str().unwrap()),
    )
    .unwrap();
    let mut verify = Command::new("systemd-analyze");
    let verdict = verify
        .args(["verify", "--man=no"])
        .arg(&unit)
        .output()
        .unwrap();
    // A key that it does not know is only remarked on.
    let remarks = String::from_utf8_lossy(&verdict.stderr);
    assert!(
        verdict.status.success() && !remarks.contains("mcrelay"),
        "{remarks}"
    );
    let exposure = ["security", "--offline=true", "--threshold=20"];
    succeed(Command::new("systemd-analyze").args(exposure).arg(&unit));
}

#[test]
#[ignore = "needs root, dpkg-dev and overlayfs"]
fn dpkg_starts_the_service_and_has_it_hand_over_unless_policy_forbids() {
    let ((_directory, package), scratch) = (build(), TempDir::new().unwrap());
    let script = in_checkout("tests/hardening/install.sh");
    let steps = succeed(Command::new("bash").args([&script, &package, scratch.path()]));
    let expected = [
        "forbidden install: []",
        "/var/lib/mcrelay mcrelay 700",
        "install: [start]",
        "forbidden upgrade: []",
        "upgrade: [kill --kill-who=main --signal=USR2 mcrelay.service]",
        "remove: [stop]",
        "# edited",
        "purge: []",
    ];
    assert_eq!(steps.lines().collect::<Vec<_>>(), expected);
}
