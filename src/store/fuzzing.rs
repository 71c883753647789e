//! The store's part of the `config` fuzz target.

use std::sync::Arc;

use super::format::{self, CallRows, Table};
use super::{journal, mark};
use crate::call::Saved;
use crate::config::{GroupSettings, Member, User};
use crate::data::Item;
use crate::fuzzing::Input;

const CALL: &[u8] =
    b"\x01{\"saved_at_ms\":1,\"call\":{\"requests\":[{\"member\":\"a\",\"serial\":1,\
    \"standing\":false,\"assigned\":true}],\"withdrawn\":[],\"state\":{\"declared\":{}}}}";

pub(crate) fn journal_seeds() -> Vec<Vec<u8>> {
    let record = [&[1, 1, 1, b'g', CALL.len() as u8], CALL].concat();
    vec![[&[2], &record[..], &[1, 2, 0, 0], b"a torn record"].concat()]
}

/// Records with good checksums, which no fuzzer would guess, and then anything.
pub(crate) fn journal(input: &[u8]) {
    let (mut input, mut file) = (Input(input), Vec::new());
    for _ in 0..input.below(8) {
        let mut serial = [0; 8];
        serial
            .iter_mut()
            .zip(input.chunk())
            .for_each(|(to, from)| *to = *from);
        let group = str::from_utf8(input.chunk()).unwrap_or_default();
        journal::encode(
            &mut file,
            u64::from_le_bytes(serial),
            group,
            &Some(input.chunk().into()),
        );
    }
    file.extend(input.0);
    let mut rows = CallRows::default();
    rows.calls.insert("committed".into(), Arc::from(CALL));
    journal::replay(&file, &mut rows);
    let _ = format::decode_calls::<Saved>(&rows.calls);
}

pub(crate) fn record_seeds() -> Vec<Vec<u8>> {
    vec![
        b"\x01{\"id\":\"a\",\"video\":\"192.0.2.1:6000\"}".into(),
        b"\x01{\"id\":\"a\"}".into(),
        mark::encode(7),
    ]
}

pub(crate) fn record(value: &[u8]) {
    let table = Table("any");
    let _ = table.decode::<GroupSettings>("a", value);
    let _ = table.decode::<Member>("a", value);
    let _ = table.decode::<User>("a", value);
    let _ = table.decode::<Item>("a", value);
    let _ = mark::decode(value);
}
