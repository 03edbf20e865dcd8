//! The keys that are called most: Space-Saving (Metwally, Agrawal and El Abbadi, 2005).
//!
//! There is a fixed number of counters. A key without one takes over the lowest, count and all,
//! so a count is never too low, and too high by at most what was taken over.

use std::sync::{Mutex, TryLockError};

use hashbrown::HashTable;

use crate::rt::sync::lock_std;
use crate::types::erased::Erased;
use crate::types::erased_key::AnyLookup;
use crate::types::time::{MILLISECOND, Nanos};

const COUNTERS: usize = 256;

/// Counts halve this often, so that they tell of the present.
const HALF_LIFE: Nanos = 60_000 * MILLISECOND;

/// A key that is called often. See the option `hot_keys`.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct HotKey<K> {
    /// The key.
    pub key: K,
    /// Its calls, hits and misses alike. Counts halve every minute.
    pub calls: u64,
    /// How many of those may have been other keys' calls.
    pub overcount: u64,
}

impl<K> HotKey<K> {
    pub(crate) fn map<T>(self, convert: impl FnOnce(K) -> T) -> HotKey<T> {
        HotKey { key: convert(self.key), calls: self.calls, overcount: self.overcount }
    }
}

pub(crate) struct HotKeys(Mutex<Summary>);

struct Summary {
    /// Highest count first, each with its key's hash.
    counters: Vec<(u64, HotKey<Erased>)>,
    /// Places in `counters`.
    places: HashTable<usize>,
    /// The number of the half-life that the counts are for.
    period: u64,
}

impl HotKeys {
    pub(crate) fn new() -> Self {
        Self(Mutex::new(Summary { counters: Vec::new(), places: HashTable::new(), period: 0 }))
    }

    /// Leaves the call out rather than wait for another thread's.
    pub(crate) fn count(&self, hash: u64, key: &dyn AnyLookup, now: Nanos) {
        let mut summary = match self.0.try_lock() {
            Ok(summary) => summary,
            Err(TryLockError::Poisoned(poisoned)) => poisoned.into_inner(),
            Err(TryLockError::WouldBlock) => return,
        };
        summary.age(now);
        let Summary { counters, places, .. } = &*summary;
        let known = places.find(hash, |&at| {
            counters[at].0 == hash && key.matches_erased(counters[at].1.key.as_ref())
        });
        let (at, displaced) = match known {
            Some(&at) => (at, None),
            None => summary.admit(hash, key.to_erased().value),
        };
        summary.increment(at);
        drop(summary);
        drop(displaced);
    }

    /// Hottest first.
    pub(crate) fn list(&self, now: Nanos) -> Vec<HotKey<Erased>> {
        let mut summary = lock_std(&self.0);
        summary.age(now);
        summary.counters.iter().map(|(_, hot)| hot).filter(|hot| hot.calls > 0).cloned().collect()
    }
}

impl Summary {
    fn age(&mut self, now: Nanos) {
        let halvings = (now / HALF_LIFE).saturating_sub(self.period);
        if halvings > 0 {
            self.period += halvings;
            for (_, hot) in &mut self.counters {
                hot.calls >>= halvings.min(63);
                hot.overcount >>= halvings.min(63);
            }
        }
    }

    /// Gives a key the last place. Returns that, and the key that had it.
    fn admit(&mut self, hash: u64, key: Erased) -> (usize, Option<Erased>) {
        let at = self.counters.len().min(COUNTERS - 1);
        let lowest = self.counters.drain(at..).next();
        let lowest = lowest.map(|(hash, lowest)| {
            self.forget(hash, at);
            lowest
        });
        let calls = lowest.as_ref().map_or(0, |lowest| lowest.calls);
        self.counters.push((hash, HotKey { key, calls, overcount: calls }));
        self.remember(at);
        (at, lowest.map(|lowest| lowest.key))
    }

    /// The counter first trades places with the first of its equals, so the order holds.
    fn increment(&mut self, at: usize) {
        let calls = self.counters[at].1.calls;
        let first = self.counters[..at].partition_point(|(_, hot)| hot.calls > calls);
        if first != at {
            self.forget(self.counters[at].0, at);
            self.forget(self.counters[first].0, first);
            self.counters.swap(first, at);
            self.remember(at);
            self.remember(first);
        }
        self.counters[first].1.calls += 1;
    }

    fn forget(&mut self, hash: u64, at: usize) {
        if let Ok(place) = self.places.find_entry(hash, |&place| place == at) {
            place.remove();
        }
    }

    fn remember(&mut self, at: usize) {
        let counters = &self.counters;
        self.places.insert_unique(counters[at].0, at, |&place| counters[place].0);
    }
}
