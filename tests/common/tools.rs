//! Running ffmpeg and GStreamer, each for a bounded time.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use tempfile::{NamedTempFile, TempDir};

pub use super::free_port_pair;
use super::{wait_for, wait_until};

pub const FFMPEG: &str = "ffmpeg -nostdin -loglevel warning";
pub const GSTREAMER: &str = "gst-launch-1.0 --quiet";

/// The directory in which a test's tools run, so that their commands need no paths.
pub struct Studio(TempDir);

impl Studio {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Starts a command whose words are separated by white space. No shell reads it.
    #[track_caller]
    pub fn spawn(&self, command: &str) -> Tool {
        let log = NamedTempFile::new().unwrap();
        let mut words = command.split_whitespace();
        let child = Command::new(words.next().unwrap())
            .args(words)
            .current_dir(&self.0)
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(File::try_clone(log.as_file()).unwrap())
            .spawn()
            .unwrap_or_else(|error| panic!("{command}: {error} (.ci/run lists the packages)"));
        let command = command.to_owned();
        Tool {
            command,
            child,
            log,
        }
    }

    #[track_caller]
    pub fn run(&self, command: &str) {
        self.spawn(command).finish();
    }

    /// The MD5 of each picture that ffmpeg decodes from the input that `input` gives options for.
    #[track_caller]
    pub fn decode(&self, input: &str) -> Vec<String> {
        self.run(&format!(
            "{FFMPEG} {input} -fps_mode passthrough -f framemd5 -y decoded.md5"
        ));
        self.checksums("decoded.md5")
    }

    /// The checksums in a `framemd5` file, without the times, which RTP does not preserve.
    pub fn checksums(&self, name: &str) -> Vec<String> {
        let text = fs::read_to_string(self.path(name)).unwrap();
        let lines = text.split_inclusive('\n');
        let frames = lines.filter(|line| !line.starts_with('#') && line.ends_with('\n'));
        let checksum = |line: &str| line.split(',').nth(5).unwrap().trim().to_owned();
        frames.map(checksum).collect()
    }
}

/// A child process. Every wait for it has a deadline, and dropping it kills it.
pub struct Tool {
    command: String,
    child: Child,
    log: NamedTempFile,
}

impl Tool {
    #[track_caller]
    pub fn finish(&mut self) {
        let what = format!("`{}` to end", self.command);
        let status = wait_for(&what, || self.child.try_wait().unwrap());
        assert!(status.success(), "`{}`: {status}", self.command);
    }

    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap_or_default()
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// Asks the kernel's table, because a trial `bind` could take the port from under the tool.
    #[track_caller]
    pub fn wait_until_bound(&mut self, port: u16) {
        let suffix = format!(":{port:04X}");
        wait_until(&format!("a socket on port {port}"), || {
            assert!(self.is_running(), "`{}` ended early", self.command);
            let table = fs::read_to_string("/proc/net/udp").unwrap();
            let mut addresses = table
                .lines()
                .filter_map(|row| row.split_whitespace().nth(1));
            addresses.any(|address| address.ends_with(&suffix))
        });
    }
}

impl Drop for Tool {
    fn drop(&mut self) {
        if self.is_running() {
            self.child.kill().unwrap();
            self.child.wait().unwrap();
        }
        if std::thread::panicking() {
            eprintln!("`{}` logged:\n{}", self.command, self.log());
        }
    }
}
