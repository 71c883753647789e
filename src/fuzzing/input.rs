//! Turns a fuzzer's octets into choices. Once they run out, every choice is the first.

use crate::wire::mcv::{self, Field, Kind, Message, VideoSsrcField};

/// The members and devices of the calls. Tampered messages name them too.
pub(super) const NAMES: [&str; 4] = ["a", "b", "c", "d"];

pub(crate) struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn octet(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or_default()
    }

    pub fn below(&mut self, limit: usize) -> usize {
        usize::from(self.octet()) % limit
    }

    pub fn flag(&mut self) -> bool {
        self.below(2) == 1
    }

    pub fn pick<'c, T>(&mut self, choices: &'c [T]) -> &'c T {
        &choices[self.below(choices.len())]
    }

    /// Eight flags for the price of one octet.
    pub fn flags(&mut self) -> [bool; 8] {
        let octet = self.octet();
        std::array::from_fn(|bit| octet >> bit & 1 == 1)
    }

    /// As many octets as the next one says.
    pub fn chunk(&mut self) -> &'a [u8] {
        let len = usize::from(self.octet()).min(self.0.len());
        self.0.split_off(..len).unwrap_or_default()
    }

    /// Changes a message's kind, drops a field, or puts others before its own. Starting from a real
    /// message keeps the SSRCs and counts that no fuzzer would guess.
    pub fn tamper(&mut self, mut message: Message) -> Message {
        let [other_kind, drops, ack_wanted, ..] = self.flags();
        if other_kind {
            message.kind = *self.pick(Kind::ALL);
        }
        if drops && !message.fields.is_empty() {
            message.fields.remove(self.below(message.fields.len()));
        }
        message.ack_wanted = ack_wanted;
        for _ in 0..self.below(4) {
            let ids: Vec<u8> = (0..=24).chain(160..=163).chain(180..=182).collect();
            let id = *self.pick(&[&ids[..], &[191]].concat());
            let value = match id {
                4 | 6 | 9 | 17 | 18 | 162 | 182 => self.pick(&NAMES).as_bytes().to_vec(),
                14 | 23 | 24 | 160 | 161 => self.pick(&[0, 1, 2, u32::MAX]).to_be_bytes().into(),
                16 => self.pick(Kind::ALL).code().0.into(),
                _ => vec![self.octet(), self.octet()],
            };
            message.fields.insert(0, Field::Unknown { id, value });
        }
        over_the_wire(&message)
    }
}

pub(super) fn over_the_wire(message: &Message) -> Message {
    let packet = message.encode(VideoSsrcField::default());
    let mut decoded = mcv::decode(&packet);
    let message = decoded.next().unwrap().expect("what we encode, we decode");
    assert!(decoded.next().is_none());
    message
}
