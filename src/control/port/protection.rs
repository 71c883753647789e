//! The SRTCP state of the members that have a key.
//!
//! It is filed by key and SSRC, which are what make a nonce unique, and not by member: so defining
//! a member again resets nothing, and one key may serve several groups.

use std::collections::{HashMap, HashSet};
use std::time::Instant;

use super::Dropped;
use super::indices::Indices;
use crate::config::{ControlKey, Member, MemberId};
use crate::wire::Ssrc;
use crate::wire::srtcp::{Cipher, ReplayWindow};

pub(super) type ContextId = (ControlKey, Ssrc);

/// Both directions share the key. An SSRC serves only one of them, so that neither can repeat the
/// other's nonce and no message of the relay's can be played back to it.
enum Context {
    Sending { next_index: u64 },
    Receiving(HashMap<MemberId, ReplayWindow>),
}

#[derive(Default)]
pub(super) struct Protection {
    contexts: HashMap<ContextId, Context>,
    pub indices: Indices,
}

impl Protection {
    pub fn len(&self) -> usize {
        self.contexts.len()
    }

    pub fn open(
        &mut self,
        key: &ControlKey,
        member: &Member,
        ssrc: Ssrc,
        datagram: &[u8],
    ) -> Result<Vec<u8>, Dropped> {
        let context = self.contexts.entry((key.clone(), ssrc));
        let Context::Receiving(windows) =
            context.or_insert_with(|| Context::Receiving(HashMap::new()))
        else {
            return Err(Dropped::SsrcClash);
        };
        let window = windows.entry(member.id.clone()).or_default();
        Ok(cipher(key, member).unprotect(datagram, window)?)
    }

    pub fn seal(
        &mut self,
        key: &ControlKey,
        member: &Member,
        ssrc: Ssrc,
        packet: &[u8],
        now: Instant,
    ) -> Result<Vec<u8>, Dropped> {
        let fresh = Context::Sending { next_index: 0 };
        let Context::Sending { next_index } =
            self.contexts.entry((key.clone(), ssrc)).or_insert(fresh)
        else {
            return Err(Dropped::SsrcClash);
        };
        let index = self.indices.take(next_index, now).ok_or(Dropped::NoIndex)?;
        cipher(key, member)
            .protect(packet, index)
            .ok_or(Dropped::NoIndex)
    }

    pub fn retain(&mut self, in_use: &HashSet<ContextId>) {
        self.contexts.retain(|id, _| in_use.contains(id));
        self.indices.raise_floor();
    }
}

/// Deriving the session key each time costs less than a send, and saves keeping one per member.
fn cipher(key: &ControlKey, member: &Member) -> Cipher {
    let mki = member.control_mki.map(u32::to_be_bytes);
    Cipher::new(&key.master(), mki.as_slice().as_flattened())
}
