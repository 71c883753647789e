//! Stores that must be refused and left alone, and one that must open for good.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::*;

impl Site {
    /// A store with the member "needle" in group "g", whose relay ended on `signal`.
    fn used(signal: Signal) -> Self {
        let site = Self::new();
        let relay = site.start();
        relay.api.put_group("g", json!({}));
        relay.api.put_member("g", "needle", sender(6000));
        end(relay, signal);
        site
    }

    fn database(&self) -> PathBuf {
        self.store().join("store.redb")
    }

    fn files(&self) -> BTreeMap<PathBuf, Vec<u8>> {
        let paths = fs::read_dir(self.store())
            .unwrap()
            .map(|entry| entry.unwrap().path());
        paths
            .map(|path| (path.clone(), fs::read(path).unwrap()))
            .collect()
    }

    fn put_row(&self, table: &str, key: &str, value: &[u8]) {
        let database = redb::Database::open(self.database()).unwrap();
        let transaction = database.begin_write().unwrap();
        let table = redb::TableDefinition::<&[u8], &[u8]>::new(table);
        (transaction
            .open_table(table)
            .unwrap()
            .insert(key.as_bytes(), value))
        .unwrap();
        transaction.commit().unwrap();
    }

    #[track_caller]
    fn expect_refusal(&self, words: &str) {
        let before = self.files();
        let failure = self.setup().try_start().err().expect("a refusal");
        let expected = format!("the store {} {words}", self.store().display());
        assert!(failure.stderr.starts_with(&expected), "{failure:?}");
        assert_eq!(failure.status.code(), Some(1));
        assert!(self.files() == before, "the store was changed");
    }
}

#[test]
fn a_damaged_store_is_refused_and_left_untouched() {
    let damages: [fn(&mut Vec<u8>); 5] = [
        Vec::clear,
        |bytes| bytes.truncate(5000),
        |bytes| bytes[..9].fill(b'x'),
        |bytes| bytes[4096..].fill(0xa5),
        // One bit of the last commit, which leaves the row well formed.
        |bytes| {
            for at in 0..bytes.len() - 6 {
                if bytes[at] == b'n' && bytes[at..].starts_with(b"needle") {
                    bytes[at] ^= 1;
                }
            }
        },
    ];
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        let site = Site::used(signal);
        let sound = fs::read(site.database()).unwrap();
        for damage in damages {
            let mut bytes = sound.clone();
            damage(&mut bytes);
            fs::write(site.database(), bytes).unwrap();
            site.expect_refusal("is damaged");
        }
        fs::remove_file(site.database()).unwrap();
        site.expect_refusal("is damaged: store.redb is missing");
        fs::write(site.database(), sound).unwrap();
        assert_eq!(members(&site.start(), "g"), ["needle"]);
    }
}

#[test]
fn a_newer_store_is_refused_and_left_untouched() {
    for (table, key, value) in [
        ("meta", "format", "\x012"),
        ("groups", "g", "\x02"),
        ("groups", "g", "\x01{\"id\":\"g\",\"yet_to_come\":1}"),
    ] {
        let site = Site::used(Signal::SIGKILL);
        site.put_row(table, key, value.as_bytes());
        site.expect_refusal("was written by a newer mcrelay");
    }
}

#[test]
fn a_table_of_a_later_release_is_no_obstacle() {
    let site = Site::used(Signal::SIGTERM);
    site.put_row("yet_to_come", "key", b"value");
    assert_eq!(members(&site.start(), "g"), ["needle"]);
}

#[test]
fn a_second_relay_is_refused() {
    let site = Site::new();
    let first = site.start();
    site.expect_refusal("is in use by another relay");
    first.api.put_group("g", json!({}));
}

#[test]
fn a_directory_that_cannot_be_written_is_refused() {
    let site = Site::new();
    fs::create_dir(site.store()).unwrap();
    fs::set_permissions(site.store(), fs::Permissions::from_mode(0o555)).unwrap();
    let failure = site.setup().unprivileged().try_start().err().unwrap();
    for words in [
        &*site.store().to_string_lossy(),
        "Permission denied",
        "[store]",
    ] {
        assert!(failure.stderr.contains(words), "{failure:?}");
    }
}

#[test]
fn only_its_owner_can_read_the_store() {
    let site = Site::used(Signal::SIGKILL);
    let mode = |path| fs::metadata(path).unwrap().permissions().mode() & 0o777;
    assert_eq!(mode(site.store()), 0o700);
    assert!(site.files().into_keys().map(mode).eq([0o600; 3]));
}

/// The fixture stands for the stores in use. Never write it anew; a new format adds another.
#[test]
fn a_store_of_format_1_opens() {
    let (site, fixture) = (Site::new(), "tests/durability/format-1");
    let fixture = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join(fixture);
    fs::create_dir(site.store()).unwrap();
    for name in ["store.redb", "calls.journal"] {
        fs::copy(fixture.join(name), site.store().join(name)).unwrap();
    }
    let relay = site.start();
    let group = relay.api.get("/v1/groups/engine-7").expect(200).json();
    assert_eq!(
        (&group["max_transmitters"], &group["dscp"]),
        (&json!(2), &json!(26))
    );
    assert_eq!(
        each(&group["members"], "id"),
        ["drone", "fixed", "keyed", "sip:é@example.org"]
    );
    assert_eq!(group["members"][0]["source"], "127.0.9.2");
    assert_eq!(group["members"][2]["control_mki"], 7);
    let call = transmissions(&relay, "engine-7");
    assert_eq!(
        each(&call["transmitters"], "member"),
        ["drone", "sip:é@example.org"]
    );
    assert_eq!(each(&call["queue"], "member"), ["keyed"]);
    let call = relay.api.get("/v1/groups/engine-7/call").json();
    assert_eq!(call["type"], "emergency");
    // Only the journal has this one.
    assert_eq!(transmitters(&relay, "late"), ["camera"]);
}
