//! A relay with a store and the group `crew` of `ann`, `bob` and `cat`.

use std::fs;
use std::path::{Path, PathBuf};

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::common::{Engine, Reader, Relay, Setup};
use crate::wire::{Answer, Open};

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Message,
    Mandatory,
    Optional,
}

impl Kind {
    /// The event that tells a recipient of it.
    pub fn event(self) -> &'static str {
        match self {
            Self::Message => "data_message",
            _ => "data_file",
        }
    }
}

/// What `ann` sends, unless a test says otherwise.
pub const CONTENT: &str = "second floor is clear";

pub type Fields<'a> = &'a [(&'a str, &'a str)];

pub const TO_CREW: Fields = &[("group", "crew")];
pub const TO_BOB: Fields = &[("to", "bob")];

pub struct Station {
    pub relay: Relay,
    setup: Setup,
    store: TempDir,
}

impl Station {
    pub fn start() -> Self {
        Self::with("")
    }

    /// `keys` are the lines under `[data]`.
    pub fn with(keys: &str) -> Self {
        let store = TempDir::new().unwrap();
        let setup = Setup::new(Engine::Sockets).worker_count(1);
        let setup = setup.store(store.path()).tables(&format!("[data]\n{keys}"));
        let relay = setup.start();
        let members = [("ann", 6000), ("bob", 6010), ("cat", 6020)]
            .map(|(id, port)| json!({"id": id, "video": format!("127.0.0.1:{port}")}));
        relay.api.put_group("crew", json!({"members": members}));
        Self {
            relay,
            setup,
            store,
        }
    }

    /// Kills the relay with SIGKILL, and starts another on its store.
    pub fn crash(&mut self) {
        self.relay.signal(nix::sys::signal::Signal::SIGKILL);
        self.relay.wait_for_exit();
        self.relay = self.setup.start();
    }

    pub fn give_ann(&self, profile: Value) {
        self.relay
            .api
            .put("/v1/users/ann", profile)
            .expect_success();
    }

    pub fn deaffiliate(&self, member: &str) {
        let path = format!("/v1/groups/crew/affiliations/{member}");
        self.relay.api.delete(&path).expect_success();
    }

    pub fn events(&self, user: &str) -> Reader {
        Reader::open(&self.relay, &format!("?user={user}"), "")
    }

    pub fn try_send(&self, kind: Kind, fields: Fields) -> Answer {
        let (open, body) = match kind {
            Kind::Message => {
                let mut body = json!({"from": "ann", "text": CONTENT});
                for &(key, value) in fields {
                    body[key] = value.into();
                }
                let body = body.to_string();
                let length = format!("content-length: {}", body.len());
                let headers = [&length, "content-type: application/json"];
                let open = Open::new(&self.relay, "POST /v1/data/messages", &headers);
                (open, body)
            }
            _ => (
                self.upload(kind, fields, Some(CONTENT.len())),
                CONTENT.into(),
            ),
        };
        open.send(body.as_bytes()).answer()
    }

    #[track_caller]
    pub fn send(&self, kind: Kind, fields: Fields) -> Value {
        self.try_send(kind, fields).expect(201).json()
    }

    #[track_caller]
    pub fn send_file(&self, fields: Fields, content: &[u8]) -> Value {
        let open = self.upload(Kind::Optional, fields, Some(content.len()));
        open.send(content).answer().expect(201).json()
    }

    /// Begins an upload, in chunks if it has no `size`.
    pub fn upload(&self, kind: Kind, fields: Fields, size: Option<usize>) -> Open {
        let mut line = format!("POST /v1/data/files?mandatory={}", kind == Kind::Mandatory);
        let defaults = [("from", "ann"), ("name", "plan.pdf")];
        let unset = |(key, _): &&(_, _)| fields.iter().all(|(given, _)| given != key);
        for (key, value) in fields.iter().chain(defaults.iter().filter(unset)) {
            line += &format!("&{key}={}", utf8_percent_encode(value, NON_ALPHANUMERIC));
        }
        let framing = match size {
            Some(size) => format!("content-length: {size}"),
            None => "transfer-encoding: chunked".into(),
        };
        Open::new(&self.relay, &line, &[&framing])
    }

    pub fn list(&self, user: &str) -> Value {
        let path = format!("/v1/users/{user}/deferred");
        self.relay.api.get(&path).expect(200).json()
    }

    /// The ids of what waits for `user`.
    pub fn waiting(&self, user: &str) -> Vec<String> {
        (self.list(user)["items"].as_array().unwrap().iter().map(id)).collect()
    }

    /// A request for `user`'s copy of `item`, or for the route `below` it.
    pub fn ask(
        &self,
        method: &str,
        user: &str,
        item: &Value,
        below: &str,
        headers: &[&str],
    ) -> Answer {
        let line = format!("{method} /v1/users/{user}/deferred/{}{below}", id(item));
        Open::new(&self.relay, &line, headers).answer()
    }

    pub fn download(&self, user: &str, item: &Value) -> Answer {
        self.ask("GET", user, item, "", &[])
    }

    #[track_caller]
    pub fn confirm(&self, user: &str, item: &Value) {
        self.ask("POST", user, item, "/confirm", &[]).expect(204);
    }

    /// The files in the store's subdirectories, where uploads go.
    pub fn stored_files(&self) -> Vec<PathBuf> {
        let directories = entries(self.store.path()).filter(|path| path.is_dir());
        directories.flat_map(files_under).collect()
    }
}

fn entries(directory: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    (fs::read_dir(directory).unwrap().flatten()).map(|entry| entry.path())
}

fn files_under(path: PathBuf) -> Vec<PathBuf> {
    match path.is_dir() {
        true => entries(&path).flat_map(files_under).collect(),
        false => vec![path],
    }
}

#[track_caller]
pub fn id(item: &Value) -> String {
    item["id"].as_str().expect("an id").into()
}

/// Bytes that differ from place to place, and from size to size.
pub fn noise(size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    fastrand::Rng::with_seed(size as u64).fill(&mut bytes);
    bytes
}
