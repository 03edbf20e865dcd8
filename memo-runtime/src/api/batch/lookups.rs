//! The first part of a call for many keys, which looks each up in memory.

use std::any::TypeId;
use std::hash::Hash;

use foldhash::{HashSet, HashSetExt};

use crate::api::batch::Batch;
use crate::api::batch::keys::Keys;
use crate::api::call::{read, read_in_full};
use crate::engine::read::call_observer::Listeners;
use crate::engine::state::EngineRef;
use crate::flight::gathering::Group;
use crate::types::batched::Batched;
use crate::types::erased_key::Key;
use crate::types::error_rules::ErrorRules;
use crate::types::key::Lookup;
use crate::types::outcome::{Cacheable, Outcome};

/// Room is set aside for no more keys than this, since a long list may be mostly duplicates.
const MAX_EXPECTED: usize = 1_024;

/// A call that is still being given its keys. What only this part needs stays out of its future.
pub struct Lookups<'a, R: Batched, T, X> {
    engine: EngineRef<'a>,
    errors: X,
    hits: Option<R::Map>,
    /// `None` while every key has hit.
    keys: Option<Box<Keys<'a, R::Key, T>>>,
    ids: Ids<R::Key>,
    listeners: Listeners,
}

impl<'a, R, T, X> Lookups<'a, R, T, X>
where
    R: Batched<Key: Cacheable, Value: Cacheable>,
    T: Clone,
    X: Fn() -> ErrorRules<R::Error>,
{
    /// `size_hint` is that of the list's iterator.
    #[inline]
    pub(crate) fn new(engine: EngineRef<'a>, errors: X, size_hint: (usize, Option<usize>)) -> Self {
        let (ids, listeners) = (Ids::new(size_hint), Listeners::take());
        Self { engine, errors, hits: None, keys: None, ids, listeners }
    }

    /// Lets it share runs, if the cache has `gather`, with calls from the same `site` whose other
    /// key arguments are equal. Call it after the last [`Lookups::want`].
    pub(crate) fn gather(
        &mut self,
        site: TypeId,
        others: &impl Lookup,
        element_of: fn(&R::Key) -> T,
    ) {
        if let Some(keys) = &mut self.keys
            && self.engine.gathers()
        {
            keys.gather(
                Group { site, hash: self.engine.hash(others), key: Key::of(others) },
                element_of,
            );
        }
    }

    /// [`Lookups::want`] for a call whose `when` is false.
    pub fn bypass(&mut self, element: &T, id: &R::Key) {
        if self.ids.is_new(id) {
            let miss = self.engine.bypass(self.listeners.clone());
            Keys::of(&mut self.keys, &self.engine).add(id, element, miss, None, None);
        }
    }

    /// Adds an element of the list, with its key in the returned map and in the cache.
    pub fn want(
        &mut self,
        element: &T,
        id: &R::Key,
        key: &impl Lookup,
        forced: bool,
        tags: impl FnOnce() -> Option<Vec<String>>,
    ) {
        if !self.ids.is_new(id) {
            return;
        }
        let (engine, errors) = (&*self.engine, &self.errors);
        let read: Result<R::One, _> = match (forced, self.listeners.is_empty()) {
            (true, _) => Err(engine.force_for(engine.hash(key), key, self.listeners.clone())),
            (false, true) => read(engine, key, errors),
            (false, false) => {
                read_in_full(engine, engine.hash(key), key, Some(&self.listeners), errors)
            }
        };
        match read.map(Outcome::into_loaded) {
            Ok(Ok(Some(value))) => R::insert(&mut self.hits, id.clone(), value, self.ids.expected),
            Ok(Ok(None)) => {}
            // Only a loader of one key, on a cache that it shares with this one, caches errors.
            Ok(Err(error)) => {
                if let Some(error) = errors().share(&error) {
                    Keys::of(&mut self.keys, &self.engine).driver.fail(error);
                }
            }
            Err(miss) => {
                let (key, tags) = (Some(Key::of(key)), tags());
                Keys::of(&mut self.keys, &self.engine).add(id, element, miss, key, tags);
            }
        }
    }

    /// What the call returns if every key has hit, or else the rest of it.
    #[inline]
    pub fn into_batch(self) -> Result<R, Batch<'a, R, T, X>> {
        let Self { keys, hits, errors, .. } = self;
        match keys {
            Some(keys) => Err(Batch { keys, hits: hits.map(Box::new), errors }),
            None => Ok(R::from_map(Ok(hits))),
        }
    }
}

/// Finds the duplicates in a list.
struct Ids<K> {
    /// `None` for a list of one.
    seen: Option<HashSet<K>>,
    /// How many keys to set aside room for.
    expected: usize,
}

impl<K: Clone + Hash + Eq> Ids<K> {
    #[inline]
    fn new((least, most): (usize, Option<usize>)) -> Self {
        let expected = least.min(MAX_EXPECTED);
        Self { seen: (most != Some(1)).then(|| HashSet::with_capacity(expected)), expected }
    }

    #[inline]
    fn is_new(&mut self, id: &K) -> bool {
        self.seen.as_mut().is_none_or(|seen| seen.insert(id.clone()))
    }
}
