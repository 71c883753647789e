//! Reads a text file however an editor saved it: UTF-8 or UTF-16, with any line ending.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

use super::Fault;

/// A fault, with its line if it has one.
type Refusal = (Option<usize>, Fault);

const SAVE_AS_UTF8: &str = "save the file as UTF-8";

/// The text of a file of at most `limit` bytes.
pub fn read(path: &Path, limit: u64) -> Result<String, Refusal> {
    let file = File::open(path).map_err(unreadable)?;
    let size = file.metadata().map_err(unreadable)?.len();
    check_size(size, limit)?;
    let mut bytes = Vec::with_capacity(size as usize);
    // A pipe or a device does not know its size in advance.
    file.take(limit + 1)
        .read_to_end(&mut bytes)
        .map_err(unreadable)?;
    decode(bytes, limit)
}

fn check_size(size: u64, limit: u64) -> Result<(), Refusal> {
    if size > limit {
        let cause = format!("the file is larger than {limit} bytes");
        return Err((
            None,
            Fault::new(
                "",
                cause,
                "check that this is the right file, or shorten it",
            ),
        ));
    }
    Ok(())
}

fn unreadable(error: io::Error) -> Refusal {
    let fix = match error.kind() {
        io::ErrorKind::PermissionDenied => "let the user that runs mcrelay read it",
        io::ErrorKind::IsADirectory => "name the file, not its directory",
        _ => "check the path, or create the file",
    };
    (
        None,
        Fault::new("", format!("cannot read the file: {error}"), fix),
    )
}

/// Text with no byte-order mark and with `\n` line endings.
pub(crate) fn decode(bytes: Vec<u8>, limit: u64) -> Result<String, Refusal> {
    check_size(bytes.len() as u64, limit)?;
    // Without a mark, UTF-16 shows in the zero half of the first character: both TOML and a token
    // start with ASCII.
    let mut text = match bytes[..] {
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] | [0, 0, ..] => {
            return Err(refusal("", "the file is UTF-32 or binary"));
        }
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(&bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(&bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes).map_err(|error| {
            let (valid, rest) = error.as_bytes().split_at(error.utf8_error().valid_up_to());
            let cause = format!(
                "byte {:#04x} is not UTF-8; the file may be in a legacy code page",
                rest[0]
            );
            refusal(&String::from_utf8_lossy(valid), &cause)
        })?,
    };
    if text.contains('\r') {
        text = unix_lines(&text);
    }
    // Files joined with `cat` keep their marks, each at the start of a line.
    if text.contains('\u{feff}') {
        text = text
            .split_inclusive('\n')
            .map(|line| line.trim_start_matches('\u{feff}'))
            .collect();
    }
    match text.split_once('\0') {
        Some((before, _)) => Err(refusal(
            before,
            "a zero byte: the file is binary or mixes encodings",
        )),
        None => Ok(text),
    }
}

fn unix_lines(text: &str) -> String {
    text.replace("\r\n", "\n").replace('\r', "\n")
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Refusal> {
    let (pairs, odd_byte) = bytes.as_chunks();
    let mut text = String::with_capacity(pairs.len());
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        let character = character
            .map_err(|_| refusal(&text, "the file starts as UTF-16 but is not valid UTF-16"))?;
        text.push(character);
    }
    if !odd_byte.is_empty() {
        return Err(refusal(
            &text,
            "the file starts as UTF-16 but ends in half a character",
        ));
    }
    Ok(text)
}

/// A fault just after the text `before`.
fn refusal(before: &str, cause: &str) -> Refusal {
    let line = unix_lines(before).matches('\n').count() + 1;
    (Some(line), Fault::new("", cause, SAVE_AS_UTF8))
}
