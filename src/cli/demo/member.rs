//! A member of the demo's group: a socket, perhaps a camera, and a check of all that arrives.

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::ops::AddAssign;

use super::handset::Handset;
use super::script::{Device, Part};
use super::{DemoError, FRAME_RATE, PATIENCE};
use crate::call::participant::State;
use crate::wire::h264::{self, AccessUnit, Packetizer};
use crate::wire::rtp::{Header, Ssrc};

const PACKET_BYTES: usize = 1200;
/// Near the end of the range, so that every run crosses the wrap.
const FIRST_SEQUENCE: u16 = 65_500;

/// The packets of one picture.
pub(super) type Frame = Vec<Vec<u8>>;

/// An amount of video.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Tally {
    pub frames: u64,
    pub packets: u64,
}

impl AddAssign<&Frame> for Tally {
    fn add_assign(&mut self, frame: &Frame) {
        self.frames += 1;
        self.packets += frame.len() as u64;
    }
}

/// How a member's reception differed from what was sent under a grant.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Fault {
    #[error("never got {expected}")]
    Lost { expected: String },
    #[error("got {got} with other bytes than were sent")]
    Altered { got: String },
    #[error("got {got} in place of {expected}")]
    Misplaced { got: String, expected: String },
    #[error("got {got}, which no grant covers")]
    Ungranted { got: String },
    #[error("could not receive: {0}")]
    Socket(#[from] io::Error),
}

pub(super) struct Member {
    pub id: &'static str,
    socket: UdpSocket,
    camera: Option<Packetizer>,
    pub handset: Option<Handset>,
    /// What its handset was last told to send under.
    assigned: Option<Ssrc>,
}

impl Member {
    pub fn new(part: &Part, ssrc: Ssrc) -> io::Result<Self> {
        let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
        socket.set_read_timeout(Some(PATIENCE))?;
        let camera = Packetizer::new(ssrc, FIRST_SEQUENCE, PACKET_BYTES);
        Ok(Self {
            id: part.id,
            socket,
            camera: camera.filter(|_| part.device == Device::Camera),
            handset: (part.device == Device::Handset)
                .then(Handset::new)
                .transpose()?,
            assigned: None,
        })
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    /// Also shuts out datagrams from anyone but the relay.
    pub fn connect(&self, relay: SocketAddr) -> io::Result<()> {
        self.socket.connect(relay)
    }

    /// Attends to its handset, whose camera runs while there is a grant, under the grant's SSRC.
    pub fn attend(&mut self) -> io::Result<()> {
        let Some(handset) = &mut self.handset else {
            return Ok(());
        };
        handset.attend()?;
        let assigned = match handset.state() {
            State::Granted(grant) => grant.ssrcs.video,
            _ => None,
        };
        if self.assigned != assigned {
            self.assigned = assigned;
            self.camera =
                assigned.and_then(|ssrc| Packetizer::new(ssrc, FIRST_SEQUENCE, PACKET_BYTES));
        }
        Ok(())
    }

    /// Sends `picture` as frame `number` of its stream, if it has a camera.
    pub fn send(&mut self, picture: &AccessUnit<'_>, number: u32) -> io::Result<Option<Frame>> {
        let Some(camera) = &mut self.camera else {
            return Ok(None);
        };
        let frame = camera.packetize(picture, number.wrapping_mul(h264::CLOCK_RATE / FRAME_RATE));
        for packet in &frame {
            self.socket.send(packet)?;
        }
        Ok(Some(frame))
    }

    /// Insists that the next datagrams are `frame`, byte for byte and in order.
    pub fn expect(&self, frame: &Frame) -> Result<(), DemoError> {
        let outcome = frame.iter().try_for_each(|sent| self.expect_packet(sent));
        self.blame(outcome)
    }

    /// Insists that no datagram is waiting.
    pub fn expect_nothing(&self) -> Result<(), DemoError> {
        self.socket.set_nonblocking(true)?;
        let outcome = self.receive().and_then(|packet| match packet {
            Some(got) => Err(Fault::Ungranted { got: name(&got) }),
            None => Ok(()),
        });
        self.socket.set_nonblocking(false)?;
        self.blame(outcome)
    }

    fn expect_packet(&self, sent: &[u8]) -> Result<(), Fault> {
        match self.receive()? {
            Some(got) if got == sent => Ok(()),
            Some(got) if name(&got) == name(sent) => Err(Fault::Altered { got: name(&got) }),
            Some(got) => Err(Fault::Misplaced {
                got: name(&got),
                expected: name(sent),
            }),
            None => Err(Fault::Lost {
                expected: name(sent),
            }),
        }
    }

    fn receive(&self) -> Result<Option<Vec<u8>>, Fault> {
        // One byte more than was ever sent, so that a packet that grew is not cut back to size.
        let mut buffer = [0; PACKET_BYTES + 1];
        loop {
            match self.socket.recv(&mut buffer) {
                Ok(length) => return Ok(Some(buffer[..length].to_vec())),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error.into()),
            }
        }
    }

    fn blame(&self, outcome: Result<(), Fault>) -> Result<(), DemoError> {
        let member = self.id;
        outcome.map_err(|fault| DemoError::Delivery { member, fault })
    }
}

fn name(packet: &[u8]) -> String {
    match Header::parse(packet) {
        Some(header) => format!("packet {} of SSRC {}", header.sequence, header.ssrc),
        None => format!("{} bytes that are not RTP", packet.len()),
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn packet(sequence: u16, payload: u8) -> Vec<u8> {
        let mut packet = vec![0x80, 96, 0, 0, 0, 0, 0, 0, 0, 0, 0, 7, payload];
        packet[2..4].copy_from_slice(&sequence.to_be_bytes());
        packet
    }

    /// The verdict of a member that is owed packets 1 and 2 and is handed `delivered`.
    fn verdict(delivered: &[(u16, u8)]) -> Result<(), String> {
        let part = Part {
            id: "medic",
            device: Device::Viewer,
        };
        let member = Member::new(&part, Ssrc(1)).unwrap();
        // Sending to itself over loopback, so the packets are there before it looks.
        member.connect(member.address().unwrap()).unwrap();
        let wait = Duration::from_millis(500);
        member.socket.set_read_timeout(Some(wait)).unwrap();
        for &(sequence, payload) in delivered {
            member.socket.send(&packet(sequence, payload)).unwrap();
        }
        (member.expect(&vec![packet(1, 0), packet(2, 0)]))
            .and_then(|()| member.expect_nothing())
            .map_err(|error| error.to_string())
    }

    #[test]
    fn every_kind_of_wrong_delivery_is_caught() {
        assert_eq!(verdict(&[(1, 0), (2, 0)]), Ok(()));
        for (delivered, complaint) in [
            (&[(1, 0)][..], "medic never got packet 2 of SSRC 7"),
            (&[(1, 0), (2, 9)], "packet 2 of SSRC 7 with other bytes"),
            (&[(2, 0), (1, 0)], "in place of packet 1"),
            (&[(1, 0), (2, 0), (3, 0)], "which no grant covers"),
        ] {
            let error = verdict(delivered).unwrap_err();
            assert!(error.contains(complaint), "{error}");
        }
    }
}
