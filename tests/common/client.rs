//! The real `mcrelay client`, as a child process.

use std::fs::{self, File};
use std::io::Write;
use std::net::SocketAddr;
use std::process::{Child, Command, ExitStatus, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{Relay, free_port_pair, wait_for};

/// The addresses of a member that a client stands for.
pub struct Seat {
    pub video: SocketAddr,
    pub audio: SocketAddr,
    pub control: SocketAddr,
    pub camera: SocketAddr,
    pub microphone: SocketAddr,
}

impl Seat {
    pub fn new() -> Self {
        let free = || SocketAddr::from(([127, 0, 0, 1], free_port_pair()));
        Self {
            video: free(),
            audio: free(),
            control: free(),
            camera: free(),
            microphone: free(),
        }
    }

    /// Makes it a member, with these further keys.
    pub fn join(relay: &Relay, group: &str, member: &str, mut keys: Value) -> Self {
        let seat = Self::new();
        keys["video"] = json!(seat.video);
        keys["audio"] = json!(seat.audio);
        keys["control"] = json!(seat.control);
        relay.api.put_member(group, member, keys);
        seat
    }

    /// Starts its client with these further flags, and waits until that listens.
    pub fn start(&self, relay: &Relay, flags: &str) -> Client {
        let mut line = format!(
            "--json --relay {} --relay-audio {} --relay-control {} \
             --video {} --audio {} --control {} {flags}",
            relay.video, relay.audio, relay.control, self.video, self.audio, self.control,
        );
        if !flags.contains("--receive-only") {
            line += &format!(
                " --camera {} --camera-audio {}",
                self.camera, self.microphone
            );
        }
        let mut client = Client::spawn(&line);
        client.expect(json!({"event": "ready"}));
        client
    }
}

/// Dropping it kills it.
pub struct Client {
    child: Child,
    directory: TempDir,
    lines_seen: usize,
}

impl Client {
    pub fn spawn(flags: &str) -> Self {
        let directory = TempDir::new().unwrap();
        let file = |name| File::create(directory.path().join(name)).unwrap();
        let child = Command::new(env!("CARGO_BIN_EXE_mcrelay"))
            .arg("client")
            .args(flags.split_whitespace())
            .stdin(Stdio::piped())
            .stdout(file("stdout"))
            .stderr(file("stderr"))
            .spawn()
            .unwrap();
        Self {
            child,
            directory,
            lines_seen: 0,
        }
    }

    /// Waits for the next JSON line that has these values, passing over others.
    #[track_caller]
    pub fn expect(&mut self, wanted: Value) -> Value {
        let fits = |line: &Value| {
            let mut fields = wanted.as_object().unwrap().iter();
            fields.all(|(key, value)| line[key] == *value)
        };
        let (index, line) = wait_for(&format!("the client to say {wanted}"), || {
            let text = self.output("stdout");
            let whole = text.split_inclusive('\n').filter(|it| it.ends_with('\n'));
            let lines = whole.map(|line| serde_json::from_str(line).unwrap());
            (lines.enumerate().skip(self.lines_seen)).find(|(_, line)| fits(line))
        });
        self.lines_seen = index + 1;
        line
    }

    pub fn command(&mut self, command: &str) {
        writeln!(self.child.stdin.as_ref().unwrap(), "{command}").unwrap();
    }

    pub fn close_input(&mut self) {
        self.child.stdin = None;
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id().try_into().unwrap()), signal).unwrap();
    }

    pub fn finish(&mut self) -> ExitStatus {
        wait_for("the client to exit", || self.child.try_wait().unwrap())
    }

    /// All of `stdout` or `stderr` so far.
    pub fn output(&self, name: &str) -> String {
        fs::read_to_string(self.directory.path().join(name)).unwrap()
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            let (out, errors) = (self.output("stdout"), self.output("stderr"));
            eprintln!("a client wrote:\n{out}{errors}");
        }
    }
}
