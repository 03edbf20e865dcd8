//! What users ask of a cache other than a call: get, set and invalidate.
//!
//! With a store, memory is cleared before the store is changed, in case the future is dropped,
//! and again afterwards, in case a call has copied the old value meanwhile.

use futures_util::future::BoxFuture;

use crate::context::tags::{Tag, Tagged};
use crate::engine::change::Change;
use crate::engine::tier::{Address, LocalCopies};
use crate::engine::{Engine, Shard};
use crate::memory::entry::Record;
use crate::memory::shard::{Admission, NewEntry};
use crate::types::error::{Error, ErrorKind};
use crate::types::error_rules::ErrorRules;
use crate::types::key::Lookup;
use crate::types::outcome::{Cacheable, Cached, Outcome};
use crate::types::removal::RemovalCause;

/// The tag of an entry whose real tags are not known. Every `invalidate_tag` removes it.
const ANY_TAG: &str = "\0any";

const UNKNOWN_TAGS: &str = "a tag needs an argument that is not in the key, so `set` has only invalidated the entry; use `refresh`";

/// An owned key that a handle acts on.
pub struct Target<K> {
    pub(super) hash: u64,
    pub(super) key: K,
    same: fn(&K, &K) -> bool,
    tags: Vec<String>,
}

impl<K> Target<K> {
    pub(super) fn new(hash: u64, key: K, same: fn(&K, &K) -> bool) -> Self {
        Self { hash, key, same, tags: Vec::new() }
    }

    /// Adds the tags that a value for this key has.
    #[must_use]
    pub fn tagged(mut self, tags: Vec<String>) -> Self {
        self.tags = tags;
        self
    }

    /// For a key whose tags depend on arguments that a handle is not given.
    #[must_use]
    pub fn with_unknown_tags(self) -> Self {
        self.tagged(vec![ANY_TAG.to_owned()])
    }

    pub(super) fn matches(&self) -> impl Fn(&K) -> bool {
        |stored| (self.same)(stored, &self.key)
    }
}

impl<K: Cacheable, V: Cacheable> Engine<K, V> {
    /// Takes an owned copy of a key.
    pub fn target<L: Lookup<Key = K>>(&self, key: &L) -> Target<K> {
        Target::new(self.hash(key), key.to_key(), L::same)
    }

    /// Where the store has the key, and all the tags of a local copy. That has its store key
    /// for a tag, which is how the bus finds it; a cache without local copies needs none.
    pub(super) fn address(&self, key: &K, tags: Vec<String>) -> (Option<Address>, Vec<Tag>) {
        let mut tags = self.tags_for(key, tags);
        let address = self
            .shared()
            .and_then(|shared| shared.tier.locate(key))
            .map(|key| Address { key, tags: tags.clone() });
        let has_copies = self.shared().is_some_and(|shared| shared.local_ttl > 0);
        if let Some(address) = address.as_ref().filter(|_| has_copies) {
            tags.reserve_exact(1);
            tags.push(Tag::clone(&address.key));
        }
        (address, tags)
    }

    pub(crate) async fn get(&self, mut target: Target<K>) -> Option<Cached<V>> {
        if let Some(cached) = self.servable(target.hash, target.matches(), true) {
            return Some(cached);
        }
        let tier = &self.shared()?.tier;
        let address = self.address(&target.key, std::mem::take(&mut target.tags)).0?;
        Some(tier.get(&address).await?.map_or(Cached::Absent, Cached::Value))
    }

    pub(crate) async fn invalidate(&self, target: Target<K>) -> Result<(), Error> {
        self.change(target, Change::Remove, RemovalCause::Invalidated).await
    }

    /// Treats the outcome as a load's, except that it always displaces what was there.
    pub(crate) fn set<E, R: Outcome<V, E>>(
        &self,
        target: Target<K>,
        outcome: R,
        errors: &ErrorRules<E>,
    ) -> BoxFuture<'_, Result<(), Error>> {
        Box::pin(self.change(
            target,
            self.change_for(&outcome.into_loaded(), R::OPTIONAL, errors),
            RemovalCause::Replaced,
        ))
    }

    async fn change(
        &self,
        mut target: Target<K>,
        mut change: Change<V>,
        cause: RemovalCause,
    ) -> Result<(), Error> {
        let (address, tags) = self.address(&target.key, std::mem::take(&mut target.tags));
        let (mut result, mut keep_until) = (Ok(()), crate::types::time::NEVER);
        if let Some(shared) = self.shared() {
            keep_until = self.now().saturating_add(shared.local_ttl);
            if let Some(address) = address {
                drop(self.overrule(&target, Some(cause)));
                // An entry in a store is valid only under the tokens of its own tags.
                let is_unplaced =
                    address.tags.iter().any(|tag| **tag == *ANY_TAG) && change.content().is_some();
                result = shared.tier.set(&address, change.content().filter(|_| !is_unplaced)).await;
                if is_unplaced {
                    result = result.and(Err(Error::new(ErrorKind::Unsupported, UNKNOWN_TAGS)));
                }
                // The next call copies it from the store, which orders it among other writes.
                if !matches!(change, Change::Store(Record::Error(_), _) | Change::Fail(_)) {
                    change = Change::Remove;
                }
            }
        }
        let now = self.now();
        match change.kept_until(keep_until, now) {
            Change::Store(record, lifetime) | Change::Fail(Some((record, lifetime))) => {
                let mut shard = self.overrule(&target, None);
                let old = shard.find(target.hash, target.matches()).map(|(slot, _)| slot);
                let (hash, expires, admission) =
                    (target.hash, now.saturating_add(lifetime), Admission::Always);
                shard.store(
                    NewEntry { hash, key: target.key, record, expires, tags: &tags, admission },
                    old,
                    now,
                );
            }
            _ => drop(self.overrule(&target, Some(cause))),
        }
        result
    }

    /// Revokes the key's flight and, given a cause, removes its entry.
    fn overrule(&self, target: &Target<K>, cause: Option<RemovalCause>) -> Shard<'_, K, V> {
        let mut shard = self.memory.lock(target.hash);
        if let Some(flight) = shard.extra().flights.find(target.hash, target.matches()) {
            flight.revoke();
        }
        if let Some((cause, (slot, _))) = cause.zip(shard.find(target.hash, target.matches())) {
            shard.remove(slot, cause, self.now());
            shard.reclaim();
        }
        shard
    }

    pub(crate) async fn invalidate_all(&self) -> Result<(), Error> {
        self.drop_copies();
        let Some(shared) = self.shared() else { return Ok(()) };
        let result = shared.tier.invalidate_all().await;
        self.drop_copies();
        result
    }

    /// Removes the local copy of a store key, and leaves its loads alone.
    pub(super) fn remove_copy(&self, store_key: &str) {
        self.memory.shards().for_each(|mut shard| {
            shard.remove_tagged(store_key, RemovalCause::Replaced, self.now())
        });
    }

    fn purge_tags(&self, tags: &[&str]) {
        for mut shard in self.memory.shards() {
            for tag in tags {
                shard.extra().flights.revoke_tagged(tag);
                shard.remove_tagged(tag, RemovalCause::Invalidated, self.now());
            }
        }
    }
}

impl<K: Cacheable, V: Cacheable> LocalCopies for Engine<K, V> {
    fn drop_copy(&self, store_key: &str) {
        self.purge_tags(&[store_key]);
    }

    fn drop_copies(&self) {
        // All shards at once: otherwise a body that calls its own function could carry an
        // old value from a shard that is still to be cleared into one that has been.
        let mut shards: Vec<_> = self.memory.shards().collect();
        let now = self.now();
        for shard in &mut shards {
            shard.extra().flights.revoke_all();
            shard.remove_all(now);
        }
        let aftermaths: Vec<_> = shards.into_iter().map(Shard::unlock).collect();
        drop(aftermaths);
    }
}

impl<K: Cacheable, V: Cacheable> Tagged for Engine<K, V> {
    fn purge(&self, tag: &str) {
        self.purge_tags(&[tag, ANY_TAG]);
    }
}
