//! A reader of `/v1/events`.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

use serde_json::Value;

use super::{Api, PATIENCE, Relay};

pub struct Reader {
    pub lines: BufReader<TcpStream>,
    pub last_id: String,
}

impl Reader {
    pub fn open(relay: &Relay, query: &str, after: &str) -> Self {
        Self::of(&relay.api, query, after)
    }

    /// Presents the token of `api`, if it has one.
    pub fn of(api: &Api, query: &str, after: &str) -> Self {
        let credentials = api.token.iter();
        let credentials: String = credentials
            .map(|it| format!("Authorization: Bearer {it}\r\n"))
            .collect();
        let mut stream = TcpStream::connect(api.address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        // HTTP/1.0 spares the test from reading chunks.
        write!(
            stream,
            "GET /v1/events{query} HTTP/1.0\r\n{credentials}Last-Event-ID: {after}\r\n\r\n"
        )
        .unwrap();
        let mut reader = Self {
            lines: BufReader::new(stream),
            last_id: String::new(),
        };
        assert_eq!(reader.field("content-type"), "text/event-stream");
        reader.last_id = reader.field("id");
        reader
    }

    pub fn field(&mut self, name: &str) -> String {
        let mut lines = (&mut self.lines).lines().take(50).map(Result::unwrap);
        let value =
            lines.find_map(|line| Some(line.strip_prefix(name)?.strip_prefix(": ")?.into()));
        value.expect(name)
    }

    pub fn next_of(&mut self, kind: &str) -> Value {
        loop {
            self.last_id = self.field("id");
            let mut name = String::new();
            self.lines.read_line(&mut name).unwrap();
            if name == format!("event: {kind}\n") {
                return serde_json::from_str(&self.field("data")).unwrap();
            }
            assert!(name != "\n", "no {kind} came before a keep-alive");
        }
    }
}
