//! Reloading the config file, and the log.

#[path = "../common/mod.rs"]
mod common;
mod definitions;
mod logs;
mod settings;

use std::fs;

use common::{Endpoint, Engine, Relay, Setup};
use serde_json::Value;

fn with_tables(tables: &str) -> Setup {
    Setup::new(Engine::Sockets).tables(tables)
}

fn group(id: &str, keys: &str) -> String {
    format!("[[group]]\nid = '{id}'\n{keys}\n")
}

fn member(id: &str, at: &Endpoint, keys: &str) -> String {
    let video = at.address();
    format!("[[group.member]]\nid = '{id}'\nvideo = '{video}'\n{keys}\n")
}

/// Gives the relay the file of `setup`, and returns the outcome.
#[track_caller]
fn reload(relay: &Relay, setup: &Setup, status: u16) -> Value {
    fs::write(relay.config_path(), setup.config()).unwrap();
    let reply = relay.api.send("POST", "/v1/reload", None);
    reply.expect(status).json()
}

#[track_caller]
fn show(relay: &Relay, path: &str) -> Value {
    relay.api.get(path).expect(200).json()
}
