//! The pending invalidations of a store, and how they are widened when there are too many.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Bound;
use std::sync::Arc;

use crate::store::handle::SharedStore;
use crate::store_tier::entries::generations::TAG_KEYS;
use crate::store_tier::retry_queue::invalidation::Invalidation;

/// With this many queued, the next one is widened.
const MAX_QUEUED: usize = 10_000;
/// Only a program that wraps its store anew for each invalidation has more. Any one deletes the key.
const MAX_ROUTES: usize = 8;

#[derive(Default)]
pub(super) struct Queue {
    /// By the key that each deletes.
    queued: BTreeMap<Arc<str>, Queued>,
    /// How many `set`s of each key go on without their callers. There is nothing to replay for those.
    writing: BTreeMap<Arc<str>, usize>,
    versions: u64,
}

#[derive(Clone)]
pub(super) struct Queued {
    pub(super) what: Invalidation,
    /// The handles that it is still to be deleted through. They lead to the same keys, but a stack
    /// also drops its copies, and an audit reports. With none, only the announcement is left.
    pub(super) routes: Vec<SharedStore>,
    /// Tells it from a later one for the same key, which an earlier request does not settle.
    pub(super) version: u64,
}

impl Queue {
    pub(super) fn is_empty(&self) -> bool {
        self.queued.is_empty() && self.writing.is_empty()
    }

    pub(super) fn len(&self) -> usize {
        self.queued.len() + self.writing.len()
    }

    /// The latest version.
    pub(super) fn version(&self) -> u64 {
        self.versions
    }

    pub(super) fn get(&self, key: &str) -> Option<&Queued> {
        self.queued.get(key)
    }

    pub(super) fn all(&self) -> impl Iterator<Item = &Queued> {
        self.queued.values()
    }

    /// Whether the store may hold something under this key that it should not.
    pub(super) fn covers(&self, key: &str) -> bool {
        let is_undeleted = |key| self.get(key).is_some_and(|queued| !queued.routes.is_empty());
        is_undeleted(key)
            || self.writing.contains_key(key)
            || key.starts_with(TAG_KEYS) && is_undeleted(TAG_KEYS)
    }

    /// How many are queued for the cache with this prefix, or for any tag.
    pub(super) fn count(&self, prefix: &str) -> usize {
        // The keys of a cache named "tag" start as those of tags do.
        let tags =
            starting_with(&self.queued, TAG_KEYS).filter(|(_, queued)| queued.what.is_of_tags());
        tags.count()
            + starting_with(&self.queued, prefix).count()
            + starting_with(&self.writing, prefix).count()
    }

    /// Adds what a request through `route` has left undone.
    pub(super) fn add(&mut self, what: &Invalidation, route: &SharedStore, mut is_deleted: bool) {
        let (mut key, mut what) = (what.store_key(), what.clone());
        let mut replaced = Vec::from_iter(self.queued.remove(&key));
        if replaced.is_empty() && self.queued.len() >= MAX_QUEUED {
            let (wide, start) = what.widened();
            let covered: Vec<_> =
                starting_with(&self.queued, start).map(|(key, _)| Arc::clone(key)).collect();
            replaced.extend(covered.iter().filter_map(|key| self.queued.remove(key)));
            (key, what, is_deleted) = (wide.store_key(), wide, false);
        }
        let mut routes: Vec<SharedStore> = Vec::new();
        for route in
            replaced.iter().flat_map(|queued| &queued.routes).chain((!is_deleted).then_some(route))
        {
            if routes.len() < MAX_ROUTES && !routes.iter().any(|other| other.is_same(route)) {
                routes.push(route.clone());
            }
        }
        self.versions += 1;
        self.queued.insert(key, Queued { what, routes, version: self.versions });
    }

    /// Notes a deletion that began when `version` was the latest.
    pub(super) fn deleted(&mut self, key: &str, version: u64, route: &SharedStore) {
        if let Some(queued) = self.queued.get_mut(key).filter(|queued| queued.version <= version) {
            queued.routes.retain(|other| !other.is_same(route));
        }
    }

    /// Notes that nothing is left of what was queued for a key under this version.
    pub(super) fn settle(&mut self, key: &str, version: u64) {
        if self.get(key).is_some_and(|queued| queued.version == version) {
            self.queued.remove(key);
        }
    }

    pub(super) fn begin_writing(&mut self, key: Arc<str>) {
        *self.writing.entry(key).or_default() += 1;
    }

    pub(super) fn end_writing(&mut self, key: Arc<str>) {
        if let Entry::Occupied(mut sets) = self.writing.entry(key) {
            *sets.get_mut() -= 1;
            if *sets.get() == 0 {
                sets.remove();
            }
        }
    }
}

fn starting_with<'a, T>(
    map: &'a BTreeMap<Arc<str>, T>,
    start: &'a str,
) -> impl Iterator<Item = (&'a Arc<str>, &'a T)> {
    let from = map.range::<str, _>((Bound::Included(start), Bound::Unbounded));
    from.take_while(move |(key, _)| key.starts_with(start))
}
