//! HTTP by hand, for bodies that are binary, slow or cut short.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::Value;

use crate::common::{PATIENCE, Relay};

/// A request whose head has been sent. Dropping it breaks the connection.
pub struct Open(TcpStream);

pub struct Answer {
    pub status: u16,
    head: String,
    pub body: Vec<u8>,
}

impl Open {
    /// `line` is the method and the path.
    pub fn new(relay: &Relay, line: &str, headers: &[&str]) -> Self {
        let address = relay.api.address;
        let stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        let headers = headers.iter().flat_map(|header| [header, "\r\n"]);
        let headers: String = headers.collect();
        let head =
            format!("{line} HTTP/1.1\r\nhost: {address}\r\nconnection: close\r\n{headers}\r\n");
        Self(stream).send(head.as_bytes())
    }

    pub fn send(mut self, bytes: &[u8]) -> Self {
        self.0.write_all(bytes).unwrap();
        self
    }

    pub fn answer(mut self) -> Answer {
        let mut all = Vec::new();
        self.0.read_to_end(&mut all).unwrap();
        let end = all.windows(4).position(|four| four == b"\r\n\r\n");
        let body = all.split_off(end.expect("a reply") + 4);
        let head = String::from_utf8(all).unwrap();
        let status = head.split(' ').nth(1).unwrap().parse().unwrap();
        Answer { status, head, body }
    }
}

impl Answer {
    #[track_caller]
    pub fn expect(self, status: u16) -> Self {
        let body = String::from_utf8_lossy(&self.body);
        assert_eq!(self.status, status, "{body:.500}");
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).expect(&self.head)
    }

    #[track_caller]
    pub fn header(&self, name: &str) -> &str {
        let mut lines = self.head.lines();
        let value = lines.find_map(|line| line.strip_prefix(name)?.strip_prefix(": "));
        value.expect(name)
    }
}
