//! A member's control socket, with the same participant behind it as in `mcrelay client`.

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, UdpSocket};
use std::time::Instant;

use super::script::{Button, Standing};
use crate::call::participant::{Output, Participant, State, Stop};
use crate::wire::mcv::{self, Indicator, VideoSsrcField};

pub(super) struct Handset {
    pub socket: UdpSocket,
    participant: Participant,
}

impl Handset {
    pub fn new() -> io::Result<Self> {
        let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
        socket.set_nonblocking(true)?;
        Ok(Self {
            socket,
            participant: Participant::new(false),
        })
    }

    pub fn state(&self) -> State {
        self.participant.state()
    }

    pub fn standing(&self) -> Option<Standing> {
        match self.state() {
            State::Granted(_) => Some(Standing::Granted),
            State::Queued(Some(1)) => Some(Standing::FirstInQueue),
            State::Idle(Some(Stop::PREEMPTED)) => Some(Standing::Preempted),
            State::Idle(Some(Stop::Ended)) => Some(Standing::Ended),
            _ => None,
        }
    }

    pub fn press(&mut self, button: Button) {
        let now = Instant::now();
        match button {
            Button::Transmit => self.participant.request(None, Indicator::NORMAL, now),
            Button::Emergency => self.participant.request(None, Indicator::EMERGENCY, now),
            Button::End => self.participant.end(now),
        }
    }

    /// Reads what has arrived and sends what is due.
    pub fn attend(&mut self) -> io::Result<()> {
        let (mut buffer, now) = ([0; 1500], Instant::now());
        loop {
            match self.socket.recv(&mut buffer) {
                Ok(length) => (mcv::decode(&buffer[..length]).flatten())
                    .for_each(|message| self.participant.receive(&message, now)),
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => return Err(error),
            }
        }
        self.participant.on_timeout(now);
        for output in self.participant.take_outputs() {
            if let Output::Send(message) = output {
                self.socket
                    .send(&message.encode(VideoSsrcField::default()))?;
            }
        }
        Ok(())
    }
}
