//! How much of the temporary store is taken, by items and by requests on their way in.

use std::collections::HashMap;

use super::Record;
use crate::config::{DataSettings, Fault, MemberId};

/// Texts and lists are also held in memory, so they have bounds of their own.
pub(super) const MAX_TEXT_BYTES: u64 = 64 << 20;
pub(super) const MAX_DELIVERIES: usize = 1_000_000;

/// What one item takes.
#[derive(Clone, Debug)]
pub(crate) struct Share {
    pub from: MemberId,
    pub text_bytes: u64,
    pub file_bytes: u64,
    pub deliveries: usize,
}

impl Share {
    pub(super) fn of(record: &Record) -> Self {
        let content = &record.item.content;
        let file_bytes = if content.is_file() { content.size() } else { 0 };
        Self {
            from: record.item.envelope.from.clone(),
            text_bytes: content.size() - file_bytes,
            file_bytes,
            deliveries: record.waiting.len(),
        }
    }

    fn bytes(&self) -> u64 {
        self.text_bytes + self.file_bytes
    }
}

/// The limit that new data would pass.
#[derive(Debug)]
pub(crate) struct Full(pub Fault);

#[derive(Default)]
pub(super) struct Usage {
    items: usize,
    bytes: u64,
    text_bytes: u64,
    deliveries: usize,
    items_from: HashMap<MemberId, usize>,
}

impl Usage {
    pub fn check(&self, share: &Share, limits: &DataSettings) -> Result<(), Full> {
        let own = self.items_from.get(&share.from).copied().unwrap_or(0);
        let limit = if self.bytes.saturating_add(share.bytes()) > limits.max_store_bytes {
            format!("`max_store_bytes` under [data], {}", limits.max_store_bytes)
        } else if self.items >= limits.max_items {
            format!("`max_items` under [data], {}", limits.max_items)
        } else if own >= limits.max_items_per_user {
            let most = limits.max_items_per_user;
            format!("`max_items_per_user` under [data], {most} from one sender")
        } else if self.text_bytes + share.text_bytes > MAX_TEXT_BYTES {
            format!("{MAX_TEXT_BYTES} bytes of messages")
        } else if self.deliveries + share.deliveries > MAX_DELIVERIES {
            format!("{MAX_DELIVERIES} entries in all deferred lists")
        } else {
            return Ok(());
        };
        let cause = format!("is full: this would pass {limit}");
        let fix = "send again when earlier data has been confirmed, refused or has expired";
        Err(Full(Fault::new("store", cause, fix)))
    }

    pub fn add(&mut self, share: &Share) {
        self.items += 1;
        self.bytes += share.bytes();
        self.text_bytes += share.text_bytes;
        self.deliveries += share.deliveries;
        *self.items_from.entry(share.from.clone()).or_default() += 1;
    }

    pub fn remove(&mut self, share: &Share) {
        self.items -= 1;
        self.bytes -= share.bytes();
        self.text_bytes -= share.text_bytes;
        self.deliveries -= share.deliveries;
        match self.items_from.get_mut(&share.from) {
            Some(own) if *own > 1 => *own -= 1,
            _ => drop(self.items_from.remove(&share.from)),
        }
    }

    pub fn remove_delivery(&mut self) {
        self.deliveries -= 1;
    }
}
