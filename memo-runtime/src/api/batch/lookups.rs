//! The first part of a call for many keys, which looks each up in memory.

use std::any::TypeId;

use foldhash::{HashSet, HashSetExt};
use smallvec::SmallVec;

use crate::api::batch::{Batch, Keys, ids_of};
use crate::api::call::{read, read_in_full};
use crate::engine::batch::UntypedBatch;
use crate::engine::state::EngineRef;
use crate::engine::witness::Listeners;
use crate::flight::group::GroupRef;
use crate::types::batched::Batched;
use crate::types::error_rules::ErrorRules;
use crate::types::key::Lookup;
use crate::types::outcome::{Cacheable, Outcome};

/// A call that is still being given its keys. What only this part needs stays out of its future.
pub struct Lookups<'a, R: Batched, T, X> {
    engine: EngineRef<'a>,
    errors: X,
    hits: SmallVec<[(R::Key, R::Value); 1]>,
    /// `None` while every key has hit.
    keys: Option<Box<Keys<'a, R, T>>>,
    /// `None` for a list of one, which has no duplicates.
    seen: Option<HashSet<R::Key>>,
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
        let seen = (size_hint.1 != Some(1)).then(|| HashSet::with_capacity(size_hint.0));
        Self {
            engine,
            errors,
            hits: SmallVec::new(),
            keys: None,
            seen,
            listeners: Listeners::take(),
        }
    }

    /// Lets it share runs, if the cache has `gather`, with calls from the same `site` whose other
    /// key arguments are equal. Call it after the last [`Lookups::want`].
    pub(crate) fn gather(
        &mut self,
        site: TypeId,
        others: &impl Lookup,
        element_of: fn(&R::Key) -> T,
    ) {
        if let Some(keys) = self.keys.as_deref_mut().filter(|_| self.engine.gathers()) {
            let group = GroupRef { site, hash: self.engine.hash(others), key: others };
            keys.untyped.gather(&group, &ids_of(&keys.others));
            keys.element_of = Some(element_of);
        }
    }

    fn is_new(&mut self, id: &R::Key) -> bool {
        self.seen.as_mut().is_none_or(|seen| seen.insert(id.clone()))
    }

    fn keys(&mut self) -> &mut Keys<'a, R, T> {
        self.keys.get_or_insert_with(|| {
            let untyped = UntypedBatch::new(self.engine.clone());
            Box::new(Keys { untyped, hits: Vec::new(), others: SmallVec::new(), element_of: None })
        })
    }

    /// [`Lookups::want`] for a call whose `when` is false.
    pub fn bypass(&mut self, element: &T, id: &R::Key) {
        if self.is_new(id) {
            let (miss, keys) = (self.engine.bypass(self.listeners.clone()), self.keys());
            keys.untyped.add(keys.others.len(), miss, None, Vec::new());
            keys.others.push((id.clone(), element.clone()));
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
        if !self.is_new(id) {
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
            Ok(Ok(value)) => self.hits.extend(value.map(|value| (id.clone(), value))),
            // Only a loader of one key, on a cache that it shares with this one, caches errors.
            Ok(Err(error)) => {
                errors().share(&error).into_iter().for_each(|error| self.keys().untyped.fail(error))
            }
            Err(miss) => {
                let (key, keys) = (engine.own(key), self.keys());
                keys.untyped.add(keys.others.len(), miss, Some(key), tags().unwrap_or_default());
                keys.others.push((id.clone(), element.clone()));
            }
        }
    }

    /// What the call returns if every key has hit, or else the rest of it.
    #[inline]
    pub fn into_batch(self) -> Result<R, Batch<'a, R, T, X>> {
        let Some(mut keys) = self.keys else { return Ok(R::from_pairs(Ok(self.hits))) };
        if !self.hits.is_empty() {
            keys.hits = self.hits.into_vec();
        }
        Err(Batch { keys, errors: self.errors })
    }
}
