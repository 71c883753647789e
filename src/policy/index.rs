//! A hash index with one writer and lock-free readers.
//!
//! The number of buckets is fixed, so there is never a rehash: a write copies one bucket.

use std::hash::BuildHasher;
use std::sync::Arc;

use arc_swap::ArcSwapOption;

use super::Source;

type Bucket<V> = Vec<(Source, V)>;

pub(super) struct Index<V> {
    buckets: Box<[ArcSwapOption<Bucket<V>>]>,
    /// Seeded at random, so that outsiders cannot choose addresses that share a bucket.
    hasher: foldhash::quality::RandomState,
}

impl<V: Clone + Send + Sync + 'static> Index<V> {
    pub fn new(buckets: usize) -> Self {
        Self {
            buckets: (0..buckets.next_power_of_two())
                .map(|_| ArcSwapOption::empty())
                .collect(),
            hasher: Default::default(),
        }
    }

    fn bucket(&self, key: Source) -> &ArcSwapOption<Bucket<V>> {
        &self.buckets[self.hasher.hash_one(key) as usize & (self.buckets.len() - 1)]
    }

    /// Visits every value under `key`.
    pub fn for_each(&self, key: Source, mut visit: impl FnMut(&V)) {
        if let Some(bucket) = &*self.bucket(key).load() {
            for (_, value) in bucket.iter().filter(|(other, _)| *other == key) {
                visit(value);
            }
        }
    }

    /// In one step, takes out the values under `key` that `is_old` picks and puts in `new`.
    pub fn replace(
        &self,
        key: Source,
        is_old: impl Fn(&V) -> bool,
        new: Option<V>,
        retired: &mut Retired,
    ) {
        let slot = self.bucket(key);
        let old = slot.load_full();
        let entries = old.as_deref().map_or(&[][..], Vec::as_slice);
        let mut bucket = Vec::with_capacity(entries.len() + 1);
        bucket.extend(
            entries
                .iter()
                .filter(|(other, value)| *other != key || !is_old(value))
                .cloned(),
        );
        bucket.extend(new.map(|value| (key, value)));
        slot.store((!bucket.is_empty()).then(|| Arc::new(bucket)));
        if let Some(old) = old {
            retired.push(old);
        }
    }
}

/// What is out of the table but still in a worker's hands. Holding it here until the worker lets
/// go means that the writer frees it, and the packet path never calls the allocator.
#[derive(Default)]
pub(super) struct Retired(Vec<Arc<dyn Send + Sync>>);

impl Retired {
    pub fn push(&mut self, value: Arc<dyn Send + Sync>) {
        if Arc::strong_count(&value) > 1 {
            self.0.push(value);
        }
    }

    /// Frees what no worker holds, and tells whether anything is left.
    pub fn collect(&mut self) -> bool {
        self.0.retain(|value| Arc::strong_count(value) > 1);
        !self.0.is_empty()
    }
}
