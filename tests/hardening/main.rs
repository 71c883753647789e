//! What guards the API, and the packages that the relay is installed from.

#[path = "../common/mod.rs"]
mod common;

mod browsers;
mod limits;
mod package;
mod seccomp;
mod tls;
mod token;

use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use common::{Engine, PATIENCE, Relay, Setup};
use socket2::{Domain, Socket, Type};

const BINARY: &str = env!("CARGO_BIN_EXE_mcrelay");
const TOKEN: &str = "open-sesame";
const BEARER: &str = "Authorization: Bearer open-sesame";

/// Runs a command that must succeed, and returns what it printed.
#[track_caller]
fn succeed(command: &mut std::process::Command) -> String {
    let output = command.output().expect("the program is installed");
    let [stdout, stderr] = [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
    assert!(
        output.status.success(),
        "{command:?}: {}\n{stdout}{stderr}",
        output.status
    );
    stdout.into_owned()
}

/// A relay with these lines under `[api]`.
fn start(keys: &str) -> Relay {
    let setup = Setup::new(Engine::Auto).worker_count(1);
    setup.tables(&format!("[api]\n{keys}")).start()
}

fn start_with_token(keys: &str) -> Relay {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, TOKEN).unwrap();
    let mut relay = start(&format!("token_file = {:?}\n{keys}", file.path()));
    relay.api.token = Some(TOKEN.into());
    relay
}

/// A connection from 127.0.0.`host`.
fn connect(relay: &Relay, host: u8) -> TcpStream {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    let own = SocketAddr::from(([127, 0, 0, host], 0));
    socket.bind(&own.into()).unwrap();
    socket.connect(&relay.api.address.into()).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.into()
}

/// Sends `text`, and returns all that comes until the relay closes the connection.
fn exchange(mut stream: TcpStream, text: &str) -> String {
    stream.write_all(text.as_bytes()).unwrap();
    let mut reply = String::new();
    stream.read_to_string(&mut reply).unwrap();
    reply
}

/// The whole reply to a request with just these headers.
fn ask(stream: TcpStream, line: &str, headers: &[&str]) -> String {
    let headers: String = headers.iter().map(|line| format!("{line}\r\n")).collect();
    let request = format!("{line} HTTP/1.1\r\n{headers}Connection: close\r\n\r\n");
    exchange(stream, &request)
}

#[track_caller]
fn status(reply: &str) -> u16 {
    reply.split(' ').nth(1).expect(reply).parse().unwrap()
}

fn series(reason: &str) -> String {
    format!("mcrelay_api_refusals_total{{reason=\"{reason}\"}}")
}

fn refusals(relay: &Relay, reason: &str) -> u64 {
    relay.metrics().get(&series(reason))
}
