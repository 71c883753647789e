use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicI32, Ordering};

use tempfile::TempDir;

use super::format::{self, CallRows};
use super::journal::{self, Journal};
use super::*;

/// A journal whose database never catches up unless told.
struct Behind {
    file: tempfile::NamedTempFile,
    journal: Journal,
}

impl Behind {
    fn new() -> Self {
        let file = tempfile::NamedTempFile::new().unwrap();
        file.as_file().set_len(journal::BYTES as u64).unwrap();
        let journal = Journal::resume(file.reopen().unwrap(), Default::default());
        Self { file, journal }
    }

    fn record(&mut self, group: &str, value: Option<&[u8]>) {
        self.journal.record(group, value.map(Arc::from)).unwrap();
    }

    /// Starts again over a database with the call `old` in group "stored", as of `serial`.
    fn restart(&mut self, serial: u64) -> Vec<(String, Vec<u8>)> {
        let calls = [("stored".into(), b"old"[..].into())].into();
        let mut rows = CallRows { calls, serial };
        let state = journal::replay(&fs::read(&self.file).unwrap(), &mut rows);
        self.journal = Journal::resume(self.file.reopen().unwrap(), state);
        let calls = rows.calls.iter();
        calls.map(|(k, v)| (k.to_string(), v.to_vec())).collect()
    }
}

#[test]
fn a_serial_that_would_overflow_is_damage() {
    let mut behind = Behind::new();
    let mut bytes = Vec::new();
    journal::encode(&mut bytes, u64::MAX, "stored", &None);
    behind.file.as_file().write_all_at(&bytes, 0).unwrap();
    assert_eq!(behind.restart(0).len(), 1);
    behind.record("stored", None);
    assert_eq!(behind.restart(0), []);
}

#[test]
fn an_end_outlasts_many_rounds_of_the_journal_and_restarts() {
    let mut behind = Behind::new();
    behind.record("stored", None);
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..12 {
        let mut last = Vec::new();
        for step in 0..random.u8(1..40) {
            last = vec![step ^ round; random.usize(1..300_000)];
            behind.record("busy", Some(&last));
        }
        assert!(behind.restart(0) == [("busy".into(), last)], "{round}");
    }
    assert_eq!(
        behind.file.as_file().metadata().unwrap().len(),
        journal::BYTES as u64
    );
}

#[test]
fn records_that_the_database_has_passed_are_ignored() {
    let mut behind = Behind::new();
    behind.record("stored", Some(b"older"));
    assert_eq!(behind.restart(7), [("stored".into(), b"old".into())]);
    behind.record("stored", Some(b"new"));
    assert_eq!(behind.restart(7), [("stored".into(), b"new".into())]);
}

#[test]
fn a_torn_record_is_ignored() {
    let mut behind = Behind::new();
    behind.record("stored", Some(b"whole"));
    behind.record("stored", Some(&[1; 100]));
    behind.file.as_file().write_all_at(&[0; 50], 100).unwrap();
    assert_eq!(behind.restart(0), [("stored".into(), b"whole".into())]);
}

#[test]
fn calls_that_overflow_the_journal_end_rather_than_come_back() {
    let mut behind = Behind::new();
    for group in 0..21 {
        behind.record(&group.to_string(), Some(&[1; 100_000]));
    }
    behind.record("later", Some(b"kept"));
    assert!(behind.restart(0) == [("later".into(), b"kept".into())]);
}

#[tokio::test]
async fn a_counter_and_a_call_are_read_back() {
    let (directory, group) = (TempDir::new().unwrap(), "g".parse().unwrap());
    let (store, _) = Store::open::<u8>(directory.path()).unwrap();
    let mut batch = Batch::default();
    batch.put_counter("index", 4096);
    store.write(batch).await.unwrap();
    store.save_call(&group, Some(&7));
    drop(store);
    // As after a power cut: the database must have the call by itself.
    File::create(directory.path().join("calls.journal")).unwrap();
    let (_, contents) = Store::open::<u8>(directory.path()).unwrap();
    assert_eq!(contents.counters["index"], 4096);
    assert_eq!((&contents.calls[0].0, contents.calls[0].1), (&group, 7));
}

#[test]
fn a_key_of_format_1_is_read_and_written_back() {
    let path = TempDir::new().unwrap();
    let fixture = include_bytes!("../../tests/durability/format-1/store.redb");
    fs::write(path.path().join("store.redb"), fixture).unwrap();
    let directory = Directory::claim(path.path()).unwrap();
    let group: GroupId = "engine-7".parse().unwrap();
    for _ in 0..2 {
        let (contents, _) = directory.inspect(format::read::<u8>).unwrap();
        let member = &contents.groups[&group].members[2];
        let key = member.control_key.as_ref().unwrap();
        assert_eq!(key.reveal(), "AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGw==");
        let mut batch = Batch::default();
        batch.put_member(&group, member);
        writer::commit(
            &directory.open_database().unwrap(),
            &batch.0,
            &mut Vec::new(),
        )
        .unwrap();
    }
}

#[test]
fn a_refused_write_that_reached_the_disk_is_taken_back() {
    let path = TempDir::new().unwrap();
    let directory = Directory::claim(path.path()).unwrap();
    let failing = Arc::new(AtomicI32::new(i32::MAX));
    let file = File::options()
        .read(true)
        .write(true)
        .open(path.path().join("store.redb"));
    let disk = FailingSync(
        redb::backends::FileBackend::new(file.unwrap()),
        failing.clone(),
    );
    let database = redb::Builder::new().create_with_backend(disk).unwrap();
    let counters = || directory.inspect(format::read::<u8>).unwrap().0.counters;

    let (mut batch, mut undo) = (Batch::default(), Vec::new());
    batch.put_counter("refused", 1);
    failing.store(1, Ordering::Relaxed);
    writer::commit(&database, &batch.0, &mut undo).unwrap_err();
    drop(database);
    assert!(counters().contains_key("refused"));
    writer::commit(&directory.open_database().unwrap(), &[], &mut undo).unwrap();
    assert!(counters().is_empty());
}

/// A file whose syncs fail once the count has run down.
#[derive(Debug)]
struct FailingSync(redb::backends::FileBackend, Arc<AtomicI32>);

impl redb::StorageBackend for FailingSync {
    fn len(&self) -> Result<u64, redb::BackendError> {
        self.0.len()
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), redb::BackendError> {
        self.0.read(offset, out)
    }

    fn set_len(&self, len: u64) -> Result<(), redb::BackendError> {
        self.0.set_len(len)
    }

    fn sync_data(&self) -> Result<(), redb::BackendError> {
        match self.1.fetch_sub(1, Ordering::Relaxed) {
            1.. => Ok(()),
            _ => Err(std::io::Error::other("the disk is gone").into()),
        }
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), redb::BackendError> {
        self.0.write(offset, data)
    }
}
