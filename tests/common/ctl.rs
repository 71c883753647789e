//! Runs `mcrelay ctl`.

use std::io::Write;
use std::net::SocketAddr;
use std::process::{Child, Command, Stdio};

use serde_json::Value;

/// `line` is split at its spaces. It must name a relay, by itself or through a variable.
pub fn command(line: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_mcrelay"));
    command.arg("ctl").args(line.split(' ')).env_clear();
    (command.stdin(Stdio::piped()).stdout(Stdio::piped())).stderr(Stdio::piped());
    command
}

#[derive(Debug)]
pub struct Ended {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Ended {
    pub fn of(child: Child) -> Self {
        let output = child.wait_with_output().unwrap();
        Self {
            code: output.status.code(),
            stdout: String::from_utf8(output.stdout).unwrap(),
            stderr: String::from_utf8(output.stderr).unwrap(),
        }
    }

    pub fn run(command: &mut Command) -> Self {
        Self::of(command.spawn().unwrap())
    }

    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{self:?}");
        self.stdout
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    #[track_caller]
    pub fn fails(self, code: i32, saying: &str) -> Self {
        assert_eq!(self.code, Some(code), "{self:?}");
        assert!(self.stderr.contains(saying), "{self:?}");
        assert!(self.stderr.contains("\n  fix: "), "{self:?}");
        self
    }
}

/// Runs commands against the API at this address.
pub struct Ctl(pub SocketAddr);

impl Ctl {
    pub fn command(&self, line: &str) -> Command {
        command(&format!("{line} --api {}", self.0))
    }

    pub fn run(&self, line: &str) -> Ended {
        Ended::run(&mut self.command(line))
    }

    pub fn feed(&self, line: &str, input: &str) -> Ended {
        let mut child = self.command(line).spawn().unwrap();
        let stdin = child.stdin.as_mut().unwrap();
        stdin.write_all(input.as_bytes()).unwrap();
        Ended::of(child)
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        self.run(&format!("{line} --json")).json()
    }
}
