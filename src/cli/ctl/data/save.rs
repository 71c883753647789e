//! Saves a file: into a partial file that a later attempt continues, then under a name of its own.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Seek, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use serde::Deserialize;
use sha2::{Digest, Sha256};

use crate::cli::ctl::failure::in_file;
use crate::cli::ctl::{Failure, output};
use crate::cli::http::{ApiError, Download};
use crate::config::Fault;

/// Leaves room for a number within the 255 bytes that file systems allow.
const MAX_STEM_BYTES: usize = 200;
const MAX_EXTENSION_BYTES: usize = 16;
const BUFFER_BYTES: usize = 128 << 10;

/// A file as the deferred list describes it.
#[derive(Deserialize)]
pub(super) struct Offer {
    name: String,
    size: u64,
    sha256: String,
}

pub(super) fn check_directory(directory: &Path) -> Result<(), Fault> {
    let fault = || Fault::new("", "is not a directory", "create it, or change --into");
    (directory.is_dir().then_some(())).ok_or_else(|| in_file(directory, fault()))
}

/// `fetch` starts a download at an offset. The file is on disk when its path is returned.
pub(super) fn save(
    offer: &Offer,
    directory: &Path,
    fetch: impl Fn(u64) -> Result<Download, ApiError>,
) -> Result<PathBuf, Failure> {
    check_directory(directory)?;
    let path = directory.join(format!(".mcrelay-{}.part", harmless(&offer.sha256)));
    let mut partial = Partial::open(path).map_err(|error| unwritable(directory, error))?;
    let inherited = partial.size > 0;
    let mut whole = partial.complete(offer, &fetch)?;
    if !whole && inherited {
        output::remark("the partial file was damaged; starting afresh");
        whole = partial.complete(offer, &fetch)?;
    }
    if !whole {
        fs::remove_file(&partial.path).map_err(|error| unwritable(directory, error))?;
        let cause = "does not match its SHA-256, and was not saved";
        let fault = Fault::new(&offer.name, cause, "try again, or have it sent again");
        return Err(Failure::Unmet(fault));
    }
    (partial.publish(directory, &offer.name)).map_err(|error| unwritable(directory, error))
}

fn unwritable(path: &Path, error: io::Error) -> Failure {
    let fix = "make room or change --into; the file still waits on the relay";
    Failure::Unmet(in_file(path, Fault::new("", error.to_string(), fix)))
}

/// The start of a file, locked against other downloads of it.
struct Partial {
    path: PathBuf,
    file: File,
    size: u64,
    hash: Sha256,
}

impl Partial {
    fn open(path: PathBuf) -> io::Result<Self> {
        let mut options = File::options();
        options.read(true).append(true).create(true);
        let mut file = loop {
            let file = options.custom_flags(libc::O_NOFOLLOW).open(&path)?;
            file.lock()?;
            // Whoever held the lock may have finished, and moved the file.
            let inode = file.metadata()?.ino();
            if fs::symlink_metadata(&path).is_ok_and(|named| named.ino() == inode) {
                break file;
            }
        };
        let (mut hash, mut buffer) = (Sha256::new(), vec![0; BUFFER_BYTES]);
        while let length @ 1.. = file.read(&mut buffer)? {
            hash.update(&buffer[..length]);
        }
        let size = file.stream_position()?;
        Ok(Self {
            path,
            file,
            size,
            hash,
        })
    }

    /// Downloads the rest. If the result is not the offered file, it is emptied.
    fn complete(
        &mut self,
        offer: &Offer,
        fetch: impl Fn(u64) -> Result<Download, ApiError>,
    ) -> Result<bool, Failure> {
        if self.size < offer.size {
            let Download { offset, content } = fetch(self.size)?;
            if offset != self.size {
                self.empty()?;
            }
            self.append(content.take(offer.size - offset), &offer.name)?;
        }
        let digest = self.hash.clone().finalize();
        let found: String = digest.iter().map(|byte| format!("{byte:02x}")).collect();
        if found != offer.sha256 {
            self.empty()?;
        }
        Ok(found == offer.sha256)
    }

    fn append(&mut self, mut content: impl Read, name: &str) -> Result<(), Failure> {
        let broken = |error: io::Error| ApiError::Transport {
            request: format!("the download of {name}, which the next attempt resumes,"),
            cause: error.into(),
        };
        let mut buffer = vec![0; BUFFER_BYTES];
        while let length @ 1.. = content.read(&mut buffer).map_err(broken)? {
            let bytes = &buffer[..length];
            (self.file.write_all(bytes)).map_err(|error| unwritable(&self.path, error))?;
            self.hash.update(bytes);
            self.size += length as u64;
        }
        Ok(())
    }

    fn empty(&mut self) -> Result<(), Failure> {
        (self.size, self.hash) = (0, Sha256::new());
        (self.file.set_len(0)).map_err(|error| unwritable(&self.path, error))
    }

    /// Moves it to the first free name.
    fn publish(self, directory: &Path, name: &str) -> io::Result<PathBuf> {
        self.file.sync_all()?;
        let mut taken = 0;
        // Claiming the name first works on file systems without hard links too.
        let path = loop {
            let path = directory.join(local_name(name, taken));
            match File::create_new(&path) {
                Ok(_) => break path,
                Err(error) if error.kind() == ErrorKind::AlreadyExists => taken += 1,
                Err(error) => return Err(error),
            }
        };
        fs::rename(&self.path, &path)?;
        File::open(directory)?.sync_all()?;
        Ok(path)
    }
}

/// The name to try when `taken` others were in use.
fn local_name(name: &str, taken: u64) -> String {
    let name = harmless(name);
    let dot = (name.rfind('.')).filter(|dot| name.len() - dot <= MAX_EXTENSION_BYTES);
    let (stem, extension) = name.split_at(dot.unwrap_or(name.len()));
    let stem = &stem[..stem.floor_char_boundary(MAX_STEM_BYTES)];
    match taken {
        0 => format!("{stem}{extension}"),
        _ => format!("{stem}-{taken}{extension}"),
    }
}

/// One path component that is not hidden, not an option, and shows as what it is.
fn harmless(name: &str) -> String {
    let forbidden = |character| output::deceives(character) || r#"/\:*?"<>|"#.contains(character);
    let name = name.replace(forbidden, "_");
    match name.is_empty() || name.starts_with(['.', '-', '~', ' ']) {
        true => format!("_{name}"),
        false => name,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_one_plain_component() {
        for (name, expected) in [
            ("Plan 2. étage.pdf", "Plan 2. étage.pdf"),
            ("../up", "_.._up"),
            ("/top", "_top"),
            ("..", "_.."),
            ("", "_"),
            (".profile", "_.profile"),
            ("-rf", "_-rf"),
            ("a\u{1b}[2J\n\u{202e}\0b", "a_[2J___b"),
        ] {
            assert_eq!(local_name(name, 0), expected);
        }
    }

    #[test]
    fn a_long_or_taken_name_keeps_its_extension() {
        assert_eq!(local_name("plan.pdf", 2), "plan-2.pdf");
        let long = local_name(&format!("{}.pdf", "消".repeat(100)), u64::MAX);
        assert!(long.len() <= 255 && long.ends_with("5.pdf"), "{long}");
    }
}
