//! A scripted TS 24.581 participant: it sends what it is told to, and nothing by itself.

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::time::SystemTime;

use base64::prelude::{BASE64_STANDARD, Engine};
use mcrelay::wire::Ssrc;
use mcrelay::wire::mcv::{self, Kind, Message, VideoSsrcField};
use mcrelay::wire::srtcp::{Cipher, MASTER_LEN, ReplayWindow};
use serde_json::{Value, json};

use super::{Endpoint, Relay};

/// A datagram that a participant sent or read.
#[derive(Clone, Debug)]
pub struct Exchange {
    pub at: SystemTime,
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub datagram: Vec<u8>,
}

pub struct Participant {
    pub video: Endpoint,
    pub control: Endpoint,
    /// Where it sends its messages.
    pub server: SocketAddr,
    /// For its headers: that of the group it joined last.
    pub ssrc: Ssrc,
    pub video_ssrc_field: VideoSsrcField,
    pub log: RefCell<Vec<Exchange>>,
    protection: Option<(Cipher, Value)>,
    index: Cell<u32>,
    window: RefCell<ReplayWindow>,
}

impl Participant {
    pub fn new(relay: &Relay) -> Self {
        Self {
            video: Endpoint::new(),
            control: Endpoint::new(),
            server: relay.control,
            ssrc: Ssrc(0),
            video_ssrc_field: VideoSsrcField::default(),
            log: RefCell::default(),
            protection: None,
            index: Cell::new(0),
            window: RefCell::default(),
        }
    }

    pub fn with_key(mut self, master: [u8; MASTER_LEN], mki: u32) -> Self {
        let keys = json!({"control_key": BASE64_STANDARD.encode(master), "control_mki": mki});
        self.protection = Some((Cipher::new(&master, &mki.to_be_bytes()), keys));
        self
    }

    /// Becomes a member of an existing group. `more` adds keys to its definition.
    #[track_caller]
    pub fn join(&mut self, relay: &Relay, group: &str, id: &str, more: Value) {
        let mut definition =
            json!({"video": self.video.address(), "control": self.control.address()});
        for keys in self.protection.iter().map(|(_, keys)| keys).chain([&more]) {
            let keys = keys.as_object().unwrap().clone();
            definition.as_object_mut().unwrap().extend(keys);
        }
        relay.api.put_member(group, id, definition);
        let view = relay.api.get(&format!("/v1/groups/{group}")).json();
        self.ssrc = serde_json::from_value(view["relay_ssrc"].clone()).unwrap();
    }

    /// A message's octets before any protection.
    pub fn plain(&self, mut message: Message) -> Vec<u8> {
        message.ssrc = self.ssrc;
        message.encode(self.video_ssrc_field)
    }

    /// Returns the datagram that it sent.
    pub fn send(&self, message: Message) -> Vec<u8> {
        let mut datagram = self.plain(message);
        if let Some((cipher, _)) = &self.protection {
            self.index.set(self.index.get() + 1);
            datagram = cipher.protect(&datagram, self.index.get()).unwrap();
        }
        self.note(self.control.address(), self.server, &datagram);
        self.control.send(&datagram, self.server);
        datagram
    }

    /// Waits for the next message, and acknowledges it if it asks for that.
    #[track_caller]
    pub fn receive(&self) -> Message {
        let (mut datagram, from) = self.control.receive_from();
        self.note(from, self.control.address(), &datagram);
        if let Some((cipher, _)) = &self.protection {
            let opened = cipher.unprotect(&datagram, &mut self.window.borrow_mut());
            datagram = opened.expect("the relay's message is protected and new");
        }
        let message = mcv::decode(&datagram).next().unwrap().unwrap();
        if message.ack_wanted {
            self.send(Message::ack(&message, 0));
        }
        message
    }

    /// Reads on to the next message of this kind.
    #[track_caller]
    pub fn expect(&self, kind: Kind) -> Message {
        loop {
            let message = self.receive();
            if message.kind == kind {
                return message;
            }
        }
    }

    /// The datagram that it last read.
    pub fn last_read(&self) -> Exchange {
        let log = self.log.borrow();
        let read = log.iter().rfind(|one| one.to == self.control.address());
        read.expect("it has read something").clone()
    }

    fn note(&self, from: SocketAddr, to: SocketAddr, datagram: &[u8]) {
        let (at, datagram) = (SystemTime::now(), datagram.to_vec());
        self.log.borrow_mut().push(Exchange {
            at,
            from,
            to,
            datagram,
        });
    }
}
