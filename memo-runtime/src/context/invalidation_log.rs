//! Remembers which tags were invalidated lately, for the loads that learn their tags as they run.

use std::hash::BuildHasher;

use foldhash::HashMap;
use foldhash::quality::RandomState;

/// How many tags each of the two halves holds. A load that outlasts both is not stored.
const HALF: usize = 50_000;

#[derive(Default)]
pub(super) struct InvalidationLog {
    /// Counts the invalidations that have ended while a load was watching.
    pub(super) count: u64,
    watchers: usize,
    /// For the hash of each tag, the count after its last invalidation.
    newer: HashMap<u64, u64>,
    older: HashMap<u64, u64>,
    /// The count when `newer` was begun.
    turned_at: u64,
    /// A load that began before this count may have missed any invalidation.
    complete_from: u64,
    hasher: RandomState,
}

impl InvalidationLog {
    /// Returns the count that a load which begins now starts from.
    pub(super) fn watch(&mut self) -> u64 {
        self.watchers += 1;
        self.count
    }

    pub(super) fn unwatch(&mut self) {
        self.watchers -= 1;
        if self.watchers == 0 {
            (self.newer, self.older) = Default::default();
        }
    }

    /// Notes the end of an invalidation of these tags, or with `None` of every tag.
    pub(super) fn add<'a>(&mut self, tags: Option<impl Iterator<Item = &'a str>>) {
        if self.watchers == 0 {
            return;
        }
        if self.newer.len() >= HALF {
            self.older = std::mem::take(&mut self.newer);
            self.complete_from = self.complete_from.max(self.turned_at);
            self.turned_at = self.count;
        }
        self.count += 1;
        match tags {
            Some(tags) => {
                self.newer.extend(tags.map(|tag| (self.hasher.hash_one(tag), self.count)))
            }
            None => self.complete_from = self.count,
        }
    }

    /// Whether the tag may have been invalidated since the count was `start`.
    pub(super) fn has(&self, tag: &str, start: u64) -> bool {
        let hash = self.hasher.hash_one(tag);
        let count = self.newer.get(&hash).or_else(|| self.older.get(&hash));
        start < self.complete_from || count.is_some_and(|&count| count > start)
    }
}
