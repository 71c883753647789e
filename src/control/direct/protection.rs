//! SRTCP under a key that a whole off-network group shares.
//!
//! Nodes cannot agree on indices, so each sends under an SSRC that it draws at every start. Two
//! share a nonce only if they draw the same 32 bits.

use std::collections::VecDeque;

use crate::config::ControlKey;
use crate::direct::floor::MAX_PEERS;
use crate::wire::Ssrc;
use crate::wire::mcv::{Message, VideoSsrcField};
use crate::wire::srtcp::{Cipher, MAX_INDEX, Rejection, ReplayWindow};

pub(super) struct Protection {
    cipher: Option<Cipher>,
    ssrc: Ssrc,
    index: u32,
    /// The most recently heard last. Only authentic packets add to it.
    windows: VecDeque<([u8; 4], ReplayWindow)>,
}

/// From the system's entropy, by way of the standard library's hash keys.
fn draw_ssrc() -> Ssrc {
    use std::hash::{BuildHasher, RandomState};
    Ssrc(RandomState::new().hash_one(()) as u32)
}

impl Protection {
    pub fn new(key: Option<&ControlKey>) -> Self {
        let cipher = key.map(|key| Cipher::new(&key.master(), &[]));
        Self {
            cipher,
            ssrc: draw_ssrc(),
            index: 0,
            windows: VecDeque::new(),
        }
    }

    pub fn seal(&mut self, mut message: Message, field: VideoSsrcField) -> Option<Vec<u8>> {
        if self.index == MAX_INDEX {
            (self.ssrc, self.index) = (draw_ssrc(), 0);
        }
        self.index += 1;
        message.ssrc = self.ssrc;
        let packet = message.encode(field);
        match &self.cipher {
            Some(cipher) => cipher.protect(&packet, self.index),
            None => Some(packet),
        }
    }

    pub fn open(&mut self, datagram: &[u8]) -> Result<Vec<u8>, Rejection> {
        let Some(cipher) = &self.cipher else {
            return Ok(datagram.to_vec());
        };
        let &[_, _, _, _, ssrc @ ..] =
            datagram.first_chunk::<8>().ok_or(Rejection::NotAuthentic)?;
        let place = self.windows.iter().position(|(known, _)| *known == ssrc);
        let mut fresh = ReplayWindow::default();
        let window = place.map_or(&mut fresh, |place| &mut self.windows[place].1);
        let packet = cipher.unprotect(datagram, window)?;
        let entry = place
            .and_then(|place| self.windows.remove(place))
            .unwrap_or((ssrc, fresh));
        if self.windows.len() == 4 * MAX_PEERS {
            self.windows.pop_front();
        }
        self.windows.push_back(entry);
        Ok(packet)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::mcv::Kind;

    #[test]
    fn only_holders_of_the_key_are_heard_and_each_packet_once() {
        let key = |text: &str| ControlKey::from_base64(&format!("{}AA", text.repeat(36)));
        let node = |key: Option<ControlKey>| Protection::new(key.as_ref());
        let seal = |mut node: Protection| {
            node.seal(
                Message::new(Kind::TransmissionRequest),
                VideoSsrcField::default(),
            )
            .unwrap()
        };
        let mut listener = node(key("A"));
        for packet in [seal(node(key("A"))), seal(node(key("A")))] {
            assert!(listener.open(&packet).is_ok());
            assert_eq!(listener.open(&packet), Err(Rejection::Replayed));
        }
        for packet in [seal(node(key("B"))), seal(node(None))] {
            assert_eq!(listener.open(&packet), Err(Rejection::NotAuthentic));
        }
    }
}
