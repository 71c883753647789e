//! Reception control: the temporary store's items, and each user's deferred list.
//!
//! An item is *live* until its last recipient has answered or it expires. It has then *ended*: its
//! data is purged, and the rest is remembered for a while and then forgotten.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Bound;
use std::sync::Arc;

use super::quota::Usage;
use super::{Content, Envelope, Full, Item, ItemId, Moment, Record, Share};
use crate::config::{DataSettings, MemberId, Reference};

/// Ended items, and recipients that missed one, count one each.
pub(super) const MAX_REMEMBERED: usize = 100_000;
pub(super) const REMEMBER_S: u64 = 7 * 86_400;

/// What a recipient does with an item.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Answer {
    Confirm,
    Defer,
    Refuse,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Unanswerable {
    NotListed,
    Expired,
    /// A file with mandatory download can only be confirmed.
    Mandatory,
}

/// Each user's items, oldest first. No list is empty.
#[derive(Default)]
struct Lists(BTreeMap<MemberId, BTreeSet<ItemId>>);

impl Lists {
    fn add(&mut self, user: &MemberId, id: ItemId) {
        self.0.entry(user.clone()).or_default().insert(id);
    }

    fn remove(&mut self, user: &MemberId, id: ItemId) {
        if (self.0.get_mut(user)).is_some_and(|list| list.remove(&id) && list.is_empty()) {
            self.0.remove(user);
        }
    }
}

#[derive(Default)]
pub(crate) struct Ledger {
    settings: DataSettings,
    records: HashMap<ItemId, Record>,
    transactions: HashMap<(MemberId, Reference), ItemId>,
    /// By when they expire.
    live: BTreeSet<(Moment, ItemId)>,
    live_bytes: u64,
    /// By when they ended.
    ended: BTreeSet<(Moment, ItemId)>,
    remembered: usize,
    deferred: Lists,
    missed: Lists,
    usage: Usage,
    last_id: ItemId,
}

impl Ledger {
    pub fn new(settings: DataSettings) -> Self {
        Self {
            settings,
            ..Self::default()
        }
    }

    /// What is stored already stays, even past a lowered quota.
    pub fn set_settings(&mut self, settings: DataSettings) {
        self.settings = settings;
    }

    pub fn settings(&self) -> &DataSettings {
        &self.settings
    }

    /// The number of live items, and their bytes.
    pub fn stored(&self) -> (usize, u64) {
        (self.live.len(), self.live_bytes)
    }

    /// The item that `envelope` repeats the transaction of.
    pub fn original(&self, envelope: &Envelope) -> Option<Arc<Item>> {
        let id = self.transactions.get(&envelope.key())?;
        Some(self.records[id].item.clone())
    }

    /// Ledgers with different `place`s never give the same one.
    pub fn next_id(&mut self, now: Moment, place: Option<usize>) -> ItemId {
        let next = self.last_id.next(now);
        self.last_id = place.map_or(next, |place| next.rounded_up_to(place));
        self.last_id
    }

    /// Sets room aside for a request, in place of what it `held`. A refusal leaves it that.
    pub fn reserve(&mut self, held: Option<&Share>, wanted: &Share) -> Result<(), Full> {
        held.inspect(|held| self.usage.remove(held));
        let checked = self.usage.check(wanted, &self.settings);
        let kept = if checked.is_ok() { Some(wanted) } else { held };
        kept.inspect(|kept| self.usage.add(kept));
        checked
    }

    pub fn release(&mut self, held: &Share) {
        self.usage.remove(held);
    }

    /// The record of data that is complete at `now`. It counts once it is inserted.
    pub fn draft(
        &self,
        id: ItemId,
        envelope: Envelope,
        content: Content,
        recipients: &[MemberId],
        now: Moment,
    ) -> Record {
        let item = Arc::new(Item {
            id,
            envelope,
            content,
            recipients: recipients.len(),
            sent: now,
            expires: now.after(self.settings.expiry_s),
            ended: None,
        });
        let waiting = recipients.iter().map(|user| (user.clone(), false));
        Record {
            item,
            waiting: waiting.collect(),
        }
    }

    /// Takes in what the store holds, whatever the quotas have become.
    pub fn insert(&mut self, record: Record) {
        let (item, id) = (&record.item, record.item.id);
        let lists = if let Some(ended) = item.ended {
            self.ended.insert((ended, id));
            self.remembered += 1 + record.waiting.len();
            &mut self.missed
        } else {
            self.live.insert((item.expires, id));
            self.live_bytes += item.content.size();
            self.usage.add(&Share::of(&record));
            &mut self.deferred
        };
        record.waiting.keys().for_each(|user| lists.add(user, id));
        self.last_id = self.last_id.max(id);
        self.transactions.insert(item.envelope.key(), id);
        self.records.insert(id, record);
    }

    fn remove(&mut self, id: ItemId) -> Option<Record> {
        let record = self.records.remove(&id)?;
        let item = &record.item;
        let lists = if let Some(ended) = item.ended {
            self.ended.remove(&(ended, id));
            self.remembered -= 1 + record.waiting.len();
            &mut self.missed
        } else {
            self.live.remove(&(item.expires, id));
            self.live_bytes -= item.content.size();
            self.usage.remove(&Share::of(&record));
            &mut self.deferred
        };
        (record.waiting.keys()).for_each(|user| lists.remove(user, id));
        if self.transactions.get(&item.envelope.key()) == Some(&id) {
            self.transactions.remove(&item.envelope.key());
        }
        Some(record)
    }

    /// Purges a live item's data. Those still waiting for it have missed it.
    pub fn end(&mut self, id: ItemId, now: Moment) -> Option<Record> {
        let mut record = self.remove(id)?;
        let item = Arc::make_mut(&mut record.item);
        item.ended = Some(now);
        if let Content::Message { text } = &mut item.content {
            *text = String::new();
        }
        self.insert(record.clone());
        Some(record)
    }

    /// Ends one item whose time is up.
    pub fn expire_next(&mut self, now: Moment) -> Option<Record> {
        let &(_, id) = self.live.first().filter(|(expires, _)| *expires <= now)?;
        self.end(id, now)
    }

    /// Forgets the item that ended first, if that is long ago or there are too many.
    pub fn forget_next(&mut self, now: Moment) -> Option<ItemId> {
        let &(ended, id) = self.ended.first()?;
        let is_due = self.remembered > MAX_REMEMBERED || ended.after(REMEMBER_S) <= now;
        is_due.then(|| self.remove(id))?.map(|_| id)
    }

    /// An item on the user's deferred list.
    pub fn find(&self, user: &MemberId, id: ItemId) -> Result<&Arc<Item>, Unanswerable> {
        let record = self.records.get(&id);
        match record.filter(|record| record.waiting.contains_key(user)) {
            None => Err(Unanswerable::NotListed),
            Some(record) if record.item.ended.is_some() => Err(Unanswerable::Expired),
            Some(record) => Ok(&record.item),
        }
    }

    pub fn check(&self, user: &MemberId, id: ItemId, answer: Answer) -> Result<(), Unanswerable> {
        match self.find(user, id)?.content {
            Content::File { mandatory, .. } if mandatory && answer != Answer::Confirm => {
                Err(Unanswerable::Mandatory)
            }
            _ => Ok(()),
        }
    }

    /// Applies an answer that was checked, though the item may have expired since. Returns the
    /// item if this has ended it.
    pub fn answer(
        &mut self,
        user: &MemberId,
        id: ItemId,
        answer: Answer,
        now: Moment,
    ) -> Option<Record> {
        let record = self.records.get_mut(&id)?;
        if answer == Answer::Defer {
            *record.waiting.get_mut(user)? = true;
            return None;
        }
        record.waiting.remove(user)?;
        if record.item.ended.is_some() {
            self.missed.remove(user, id);
            self.remembered -= 1;
            return None;
        }
        self.deferred.remove(user, id);
        self.usage.remove_delivery();
        record.waiting.is_empty().then(|| self.end(id, now))?
    }

    /// The user's deferred list from `after` on, oldest first, and whether it has deferred each.
    pub fn deferred(
        &self,
        user: &MemberId,
        after: Option<ItemId>,
    ) -> impl Iterator<Item = (&Item, bool)> {
        let start = after.map_or(Bound::Unbounded, Bound::Excluded);
        let list = self.deferred.0.get(user).into_iter();
        let ids = list.flat_map(move |list| list.range((start, Bound::Unbounded)));
        ids.map(move |id| (&*self.records[id].item, self.records[id].waiting[user]))
    }

    pub fn deferred_count(&self, user: &MemberId) -> usize {
        self.deferred.0.get(user).map_or(0, BTreeSet::len)
    }

    /// What expired before the user took it, newest first.
    pub fn missed(&self, user: &MemberId) -> impl Iterator<Item = &Item> {
        let ids = self.missed.0.get(user).into_iter().flatten().rev();
        ids.map(|id| &*self.records[id].item)
    }

    /// Steps through the users that have something waiting.
    pub fn next_recipient(&self, after: Option<&MemberId>) -> Option<MemberId> {
        let start = after.map_or(Bound::Unbounded, Bound::Excluded);
        let mut lists = (self.deferred.0).range::<MemberId, _>((start, Bound::Unbounded));
        lists.next().map(|(user, _)| user.clone())
    }
}
