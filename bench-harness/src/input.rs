//! Reads the files that a user names, up to a limit.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Result, anyhow, ensure};

const MAX_TEXT_BYTES: u64 = 64 << 10;

pub(crate) fn bytes(path: &Path, limit: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(limit + 1).read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() as u64 <= limit,
        "the file is larger than {limit} bytes"
    );
    Ok(bytes)
}

/// Takes the encodings and line endings that the relay's config file may have.
pub(crate) fn text(path: &Path) -> Result<String> {
    mcrelay::config::encoding::read(path, MAX_TEXT_BYTES)
        .map_err(|(_, fault)| anyhow!("{}; {}", fault.cause, fault.fix))
}
