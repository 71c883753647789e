//! One video stream's recent packets, in the order they came, and where its frames and last
//! keyframe begin. A packet's position counts from the start of the tape.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;

use super::reserve::Chunk;
use crate::media::clock::Time;
use crate::wire::nal::{self, MAX_SET_LEN, ParameterSet, Unit};
use crate::wire::rtp::{self, Header};

pub(super) const CHUNK_LEN: usize = 16;
/// With 1200-byte packets, about 20 MB.
const MAX_CHUNKS: usize = 1024;
/// How far back a NACK is looked for: two seconds of 20 Mbit/s.
const MAX_NACK_AGE: usize = 4096;

pub(super) struct Entry {
    pub packet: Bytes,
    pub header: Header,
    pub arrival: Time,
    /// The header that continuous members got it with, if they did.
    pub spliced: Option<Header>,
}

impl Entry {
    /// The header that this kind of member knows it by.
    pub fn header_for(&self, is_continuous: bool) -> Option<Header> {
        if is_continuous {
            self.spliced
        } else {
            Some(self.header)
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Keyframe {
    /// Of its first packet, parameter sets included.
    pub position: u64,
    /// Of its first slice.
    pub slice: u64,
    /// The parameter sets that came with it.
    sets: [bool; 3],
    /// It opens the stream with no parameter sets known, so the grant may have begun just after them.
    pub may_be_cut: bool,
}

/// What a packet has shown.
#[derive(Default)]
pub(super) struct News {
    pub keyframe: bool,
    /// The first missing sequence number, and how many are.
    pub gap: Option<(u16, u16)>,
}

#[derive(Default)]
struct Frames {
    newest: Option<Header>,
    /// The packets since the last slice: where they begin and which parameter sets they hold.
    prelude: Option<(u64, [bool; 3])>,
    /// The timestamp of the keyframe, until a slice of another picture comes.
    in_keyframe: Option<u32>,
    keyframe: Option<Keyframe>,
    is_past_first_frame: bool,
    /// The relay has left out what came after `newest`.
    is_interrupted: bool,
}

pub(super) struct Tape {
    /// All full but the last.
    chunks: VecDeque<Chunk>,
    held: Range<u64>,
    /// The end of the last whole frame.
    complete: u64,
    frames: Frames,
    sets: [Vec<u8>; 3],
}

impl Tape {
    pub fn new() -> Self {
        Self {
            chunks: VecDeque::with_capacity(MAX_CHUNKS),
            held: 0..0,
            complete: 0,
            frames: Frames::default(),
            sets: std::array::from_fn(|_| Vec::with_capacity(MAX_SET_LEN)),
        }
    }

    pub fn held(&self) -> Range<u64> {
        self.held.clone()
    }

    pub fn complete(&self) -> u64 {
        self.complete
    }

    /// The last keyframe, if it and all since is held.
    pub fn keyframe(&self) -> Option<Keyframe> {
        self.frames
            .keyframe
            .filter(|keyframe| self.held.contains(&keyframe.position))
    }

    /// The keyframe that is about to come, if its parameter sets have begun and are held.
    pub fn announced_keyframe(&self) -> Option<Keyframe> {
        let (position, sets) = self.frames.prelude?;
        (sets.contains(&true) && self.held.contains(&position)).then_some(Keyframe {
            position,
            slice: self.held.end,
            sets: [true; 3],
            may_be_cut: false,
        })
    }

    pub fn is_past_first_frame(&self) -> bool {
        self.frames.is_past_first_frame
    }

    pub fn has_sets(&self) -> bool {
        are_known(&self.sets)
    }

    /// The parameter sets that a decoder needs before this keyframe and will not find in it.
    pub fn missing_sets(&self, keyframe: Keyframe) -> impl Iterator<Item = &[u8]> {
        let sets = self.sets.iter().zip(keyframe.sets);
        sets.filter(|(set, is_there)| !is_there && !set.is_empty())
            .map(|(set, _)| &set[..])
    }

    pub fn get(&self, position: u64) -> Option<&Entry> {
        let index = position.checked_sub(self.held.start)? as usize;
        self.chunks
            .get(index / CHUNK_LEN)?
            .entries
            .get(index % CHUNK_LEN)
    }

    pub fn get_mut(&mut self, position: u64) -> Option<&mut Entry> {
        let index = position.checked_sub(self.held.start)? as usize;
        self.chunks
            .get_mut(index / CHUNK_LEN)?
            .entries
            .get_mut(index % CHUNK_LEN)
    }

    /// The packet that a receiver knows by `sequence`, with the header that it got.
    pub fn find(&self, sequence: u16, is_continuous: bool) -> Option<(&Entry, Header)> {
        let newest_first = self
            .chunks
            .iter()
            .rev()
            .flat_map(|chunk| chunk.entries.iter().rev());
        let mut seen = newest_first
            .take(MAX_NACK_AGE)
            .filter_map(|entry| Some((entry, entry.header_for(is_continuous)?)));
        // A retransmission from the sender lies out of order, so one older packet proves nothing.
        let mut older = 0;
        seen.find(|(_, header)| {
            older += usize::from(sequence.wrapping_sub(header.sequence) as i16 > 0);
            header.sequence == sequence || older > 4 * CHUNK_LEN
        })
        .filter(|(_, header)| header.sequence == sequence)
    }

    pub fn chunks(&self) -> usize {
        self.chunks.len()
    }

    pub fn needs_chunk(&self) -> bool {
        self.chunks
            .back()
            .is_none_or(|chunk| chunk.entries.len() == CHUNK_LEN)
    }

    pub fn is_full(&self) -> bool {
        self.chunks.len() == MAX_CHUNKS
    }

    pub fn add_chunk(&mut self, chunk: Chunk) {
        self.chunks.push_back(chunk);
    }

    /// The position and arrival of the last packet in the oldest chunk.
    pub fn oldest(&self) -> Option<(u64, Time)> {
        let entries = &self.chunks.front()?.entries;
        Some((
            self.held.start + entries.len() as u64 - 1,
            entries.last()?.arrival,
        ))
    }

    /// Takes off the oldest chunk, with its entries still in it.
    pub fn pop_chunk(&mut self) -> Option<Chunk> {
        let chunk = self.chunks.pop_front()?;
        self.held.start += chunk.entries.len() as u64;
        Some(chunk)
    }

    /// Whether this packet belongs to another stream than those before, as after a camera's restart.
    pub fn is_restart(&self, header: &Header) -> bool {
        self.frames
            .newest
            .is_some_and(|newest| header.is_restart_after(&newest))
    }

    /// Starts again with no packets and the parameter sets that signalling gave.
    pub fn reset(&mut self, signalled: &[Bytes]) {
        self.frames = Frames::default();
        self.complete = self.held.end;
        self.sets.iter_mut().for_each(Vec::clear);
        for set in signalled {
            nal::for_each(set, |unit, whole| keep_set(&mut self.sets, unit, whole));
        }
    }

    /// Frames are missing from here on, so the keyframe no longer leads to the live picture, and the
    /// transmitter must not be asked to send them again.
    pub fn interrupt(&mut self) {
        (self.frames.keyframe, self.frames.is_interrupted) = (None, true);
    }

    /// Reads a packet, and keeps it unless there is no chunk for it, in which case none is held.
    pub fn push(&mut self, packet: &Bytes, header: Header, arrival: Time) -> News {
        let position = self.held.end;
        self.held.end += 1;
        match self.chunks.back_mut() {
            Some(chunk) => chunk.entries.push(Entry {
                packet: packet.clone(),
                header,
                arrival,
                spliced: None,
            }),
            None => self.held.start = self.held.end,
        }
        let (frames, mut news) = (&mut self.frames, News::default());
        if let Some(newest) = frames.newest {
            let step = header.sequence.wrapping_sub(newest.sequence) as i16;
            if step <= 0 {
                // A late packet goes with whatever is under way, and says nothing about frames.
                self.complete += u64::from(self.complete == position);
                return news;
            }
            let is_loss = !std::mem::take(&mut frames.is_interrupted) && step > 1;
            news.gap = is_loss.then(|| (newest.sequence.wrapping_add(1), step as u16 - 1));
            if header.timestamp != newest.timestamp {
                frames.is_past_first_frame = true;
                self.complete = self
                    .complete
                    .max(frames.prelude.map_or(position, |prelude| prelude.0));
            }
        }
        frames.newest = Some(header);
        nal::for_each(rtp::payload(packet), |unit, whole| match unit {
            Unit::KeySlice | Unit::Slice => {
                let (start, sets) = frames.prelude.take().unwrap_or((position, [false; 3]));
                frames
                    .in_keyframe
                    .take_if(|timestamp| *timestamp != header.timestamp);
                if unit == Unit::KeySlice && frames.in_keyframe.replace(header.timestamp).is_none()
                {
                    frames.keyframe = Some(Keyframe {
                        position: start,
                        slice: position,
                        sets,
                        may_be_cut: !frames.is_past_first_frame && !are_known(&self.sets),
                    });
                    news.keyframe = true;
                }
            }
            Unit::Parameters(set) => {
                frames.prelude.get_or_insert((position, [false; 3])).1[set as usize] = true;
                keep_set(&mut self.sets, unit, whole);
            }
            Unit::Other => drop(frames.prelude.get_or_insert((position, [false; 3]))),
        });
        // Some cameras mark their parameter sets as if they were a frame.
        let has_only_sets = frames
            .prelude
            .is_some_and(|prelude| prelude.1.contains(&true));
        if header.marker && !has_only_sets {
            (self.complete, frames.prelude) = (self.held.end, None);
        }
        news
    }
}

/// Whether the two parameter sets that both codecs need are there.
fn are_known(sets: &[Vec<u8>; 3]) -> bool {
    [ParameterSet::Sequence, ParameterSet::Picture]
        .iter()
        .all(|&set| !sets[set as usize].is_empty())
}

fn keep_set(sets: &mut [Vec<u8>; 3], unit: Unit, whole: Option<&[u8]>) {
    if let Unit::Parameters(set) = unit {
        sets[set as usize].clear();
        sets[set as usize].extend(
            whole
                .filter(|whole| whole.len() <= MAX_SET_LEN)
                .unwrap_or_default(),
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parameter_sets_announce_a_keyframe_until_its_first_slice() {
        let mut tape = Tape::new();
        let (entries, spares) = Default::default();
        tape.add_chunk(Chunk { entries, spares });
        let starts = [0x41, 0x67, 0x68, 0x65].map(|unit| {
            let sequence = tape.held().end as u8;
            let packet = vec![0x80, 96, 0, sequence, 0, 0, 0, 0, 0, 0, 0, 1, unit, 0x88];
            let header = Header::parse(&packet).unwrap();
            tape.push(&packet.into(), header, Time::default());
            [tape.announced_keyframe(), tape.keyframe()].map(|it| Some(it?.position))
        });
        assert_eq!(
            starts,
            [
                [None, None],
                [Some(1), None],
                [Some(1), None],
                [None, Some(1)]
            ]
        );
    }
}
