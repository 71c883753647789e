//! MCData's users, through the real binary: profiles, aliases, affiliation and tokens.

#[path = "../common/mod.rs"]
mod common;

mod confinement;
mod profiles;
mod tokens;

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

use common::{Api, Engine, Relay, Setup};

/// "alice" and "bob" share a group, and "bob" has one to himself. Only "bob" has a profile.
const TABLES: &str = "
[[group]]
id = 'shared'
max_transmitters = 2
member = [
    { id = 'alice', video = '127.0.9.1:6000', may_request_remote = true },
    { id = 'bob', video = '127.0.9.1:6010', may_request_remote = true },
]
[[group]]
id = 'bobs'
member = [{ id = 'bob', video = '127.0.9.1:6010' }]
[[user]]
id = 'bob'
aliases = ['chief']
";
const OPERATOR_TOKEN: &str = "the-operators-token";

/// A store and a configuration, which outlive the relays that use them.
struct Site {
    directory: TempDir,
    operator_token: Option<String>,
}

impl Site {
    fn open() -> Self {
        Self {
            directory: TempDir::new().unwrap(),
            operator_token: None,
        }
    }

    fn guarded() -> Self {
        Self {
            operator_token: Some(OPERATOR_TOKEN.into()),
            ..Self::open()
        }
    }

    fn start(&self) -> Relay {
        self.start_with("")
    }

    fn start_with(&self, more: &str) -> Relay {
        let mut tables = format!("{TABLES}{more}\n");
        if let Some(token) = &self.operator_token {
            let file = self.directory.path().join("token");
            std::fs::write(&file, token).unwrap();
            tables += &format!("[api]\ntoken_file = {file:?}\n");
        }
        let setup = Setup::new(Engine::Sockets).worker_count(1).tables(&tables);
        let mut relay = setup.store(&self.directory.path().join("state")).start();
        relay.api.token = self.operator_token.clone();
        relay
    }

    fn crash_and_restart(&self, mut relay: Relay) -> Relay {
        relay.signal(Signal::SIGKILL);
        relay.wait_for_exit();
        self.start()
    }
}

/// A client of `relay` that presents `token`.
fn presenting(relay: &Relay, token: Option<String>) -> Api {
    let mut api = Api::new(relay.api.address);
    api.token = token;
    api
}

/// A client with a new token of `user`'s.
fn sign_in(relay: &Relay, user: &str) -> Api {
    let path = format!("/v1/users/{user}/token");
    let reply = relay.api.send("POST", &path, None).expect(201);
    assert_eq!(reply.headers["cache-control"], "no-store");
    presenting(relay, reply.json()["token"].as_str().map(String::from))
}

fn show(relay: &Relay, path: &str) -> Value {
    relay.api.get(path).expect(200).json()
}

fn set(api: &Api, path: &str) {
    api.put(path, json!({})).expect(204);
}
