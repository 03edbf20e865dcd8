//! What users ask of a cache other than a call: get, set and invalidate.
//!
//! With a store, memory is cleared before the store is changed, and again afterwards, in case a
//! call has copied the old value meanwhile. The tier finishes a change whose future is dropped.

use std::sync::Arc;

use crate::context::tags::{EVERY_TAG, Tag, Tagged};
use crate::engine::change::Change;
use crate::engine::state::{Engine, Shard};
use crate::engine::store_tier::interface::{Address, LocalCopies};
use crate::memory::deferred::Removed;
use crate::memory::shard::{Admission, NewEntry};
use crate::memory::table::{Record, Which};
use crate::types::cached::Cached;
use crate::types::erased::ErasedRef;
use crate::types::erased_key::Key;
use crate::types::error::{Error, ErrorKind};
use crate::types::key::Lookup;
use crate::types::removal::RemovalCause;
use crate::types::time::NEVER;

/// The tag of an entry whose real tags are not known. Every `invalidate_tag` removes it.
pub(crate) const ANY_TAG: &str = "\0any";

const UNKNOWN_TAGS: &str = "a tag needs an argument that is not in the key, so `set` has only invalidated the entry; use `refresh`";

/// An owned key to act on.
pub(crate) struct Target {
    pub(super) hash: u64,
    pub(crate) key: Key,
    /// The tags that a value for this key has, apart from those that the cache derives.
    pub(crate) tags: Vec<String>,
}

impl Engine {
    /// Takes an owned copy of a key.
    pub(crate) fn target(&self, key: &impl Lookup) -> Target {
        Target { hash: self.hash(key), key: self.own(key), tags: Vec::new() }
    }

    /// Where the store has the key, and all the tags of a local copy. That has its store key
    /// for a tag, which is how the bus finds it; a cache without local copies needs none.
    pub(super) fn address(
        &self,
        key: ErasedRef<'_>,
        tags: Vec<String>,
    ) -> (Option<Address>, Vec<Tag>) {
        let mut tags = self.tags_for(key, tags);
        let Some(attached) = self.store_tier() else { return (None, tags) };
        let address = attached.tier.locate(key).map(|key| Address { key, tags: tags.clone() });
        if let Some(address) =
            address.as_ref().filter(|_| attached.local_ttl > 0 || self.config.local_fallback)
        {
            tags.reserve_exact(1);
            tags.push(Tag::clone(&address.key));
        }
        (address, tags)
    }

    pub(crate) async fn get(&self, Target { hash, key, tags }: Target) -> Option<Cached> {
        if let Some(cached) = self.servable(hash, &key, true) {
            return Some(cached);
        }
        let tier = &self.store_tier()?.tier;
        let address = self.address(key.value.as_ref(), tags).0?;
        Some(tier.get(&address, false).await.ok()??.map_or(Cached::Absent, Cached::Value))
    }

    pub(crate) async fn invalidate(&self, target: Target) -> Result<(), Error> {
        self.apply(target, Change::Remove, RemovalCause::Invalidated).await
    }

    /// Invalidates a key, or without one every key, in a future that borrows nothing.
    pub(crate) async fn into_invalidation(
        self: Arc<Self>,
        target: Option<Target>,
    ) -> Result<(), Error> {
        match target {
            Some(target) => self.invalidate(target).await,
            None => self.invalidate_all().await,
        }
    }

    /// Makes a change as a load's outcome would, except that it always displaces what was there.
    pub(crate) async fn set(&self, target: Target, change: Change) -> Result<(), Error> {
        self.apply(target, change, RemovalCause::Replaced).await
    }

    async fn apply(
        &self,
        target: Target,
        mut change: Change,
        cause: RemovalCause,
    ) -> Result<(), Error> {
        let Target { hash, key, tags } = target;
        let (address, tags) = self.address(key.value.as_ref(), tags);
        let (mut result, mut keep_until) = (Ok(()), NEVER);
        if let Some(attached) = self.store_tier() {
            keep_until = self.now().saturating_add(attached.local_ttl);
            if let Some(address) = address {
                self.overrule(hash, key.clone(), None, cause);
                // An entry in a store is valid only under the tokens of its own tags.
                let is_unplaced =
                    address.tags.iter().any(|tag| **tag == *ANY_TAG) && change.content().is_some();
                result =
                    attached.tier.set(&address, change.content().filter(|_| !is_unplaced)).await;
                if is_unplaced {
                    result = result.and(Err(Error::new(ErrorKind::Unsupported, UNKNOWN_TAGS)));
                }
                // The next call copies it from the store, which orders it among other writes.
                if change.content().is_some() {
                    change = Change::Remove;
                }
            }
        }
        if keep_until != NEVER {
            change = change.kept_until(keep_until, self.now());
        }
        let new = change.into_record().map(|record| (record, &*tags));
        self.memory.wait_until_dropped(self.overrule(hash, key, new, cause));
        result
    }

    /// Revokes the key's flight, and removes or replaces its entry.
    fn overrule(
        &self,
        hash: u64,
        key: Key,
        new: Option<(Record, &[Tag])>,
        cause: RemovalCause,
    ) -> Option<Removed> {
        let (now, runtime) = (self.now(), self.memory.runtime_here());
        let mut shard = self.memory.lock(hash);
        let flights = &mut shard.extra().flights;
        if let Some(flight) = flights.find(hash, |stored| key.matches(stored)) {
            flights.get(flight).revoke();
        }
        let old = shard.find(hash, |stored| key.matches(stored)).map(|(at, _)| at);
        if let Some((record, tags)) = new {
            let has_own_lifetime = record.measures.lifetime != self.local.ttl;
            let (expires, admission) =
                (now.saturating_add(record.measures.lifetime), Admission::Always);
            shard.store(
                NewEntry {
                    hash,
                    key: key.value,
                    record,
                    expires,
                    tags,
                    admission,
                    runtime,
                    has_own_lifetime,
                },
                old,
                now,
            );
        } else if let Some(old) = old {
            shard.remove(old, cause, now);
        }
        shard.removed(Which::Hash(hash as u32))
    }

    pub(crate) async fn invalidate_all(&self) -> Result<(), Error> {
        self.clear(self.store_tier().is_none());
        let Some(attached) = self.store_tier() else { return Ok(()) };
        let result = attached.tier.invalidate_all().await;
        self.clear(true);
        result
    }

    /// Revokes every flight and removes every entry.
    fn clear(&self, waits_for_drops: bool) {
        // All shards at once: otherwise a body that calls its own function could carry an
        // old value from a shard that is still to be cleared into one that has been.
        let mut shards: Vec<_> = self.memory.shards().collect();
        let (now, mut removed) = (self.now(), Vec::new());
        for shard in &mut shards {
            shard.extra().flights.revoke_all();
            shard.remove_all(now);
            removed.extend(shard.removed(Which::All).filter(|_| waits_for_drops));
        }
        let deferred: Vec<_> = shards.into_iter().map(Shard::unlock).collect();
        drop(deferred);
        self.memory.wait_until_dropped(removed);
    }

    /// Removes the local copy of a store key, and leaves its loads alone. `has_successor` is whether
    /// a newer value has taken its place, so that it may still serve as a last copy.
    pub(super) fn remove_copy(&self, hash: u64, store_key: &str, has_successor: bool) {
        let (now, mut shard) = (self.now(), self.memory.lock(hash));
        if has_successor && self.config.local_fallback {
            shard.expire(Some(store_key), now);
        } else {
            shard.remove_tagged(store_key, RemovalCause::Replaced, now);
        }
    }

    fn purge_tags(&self, tags: &[&str], waits_for_drops: bool) {
        let mut removed = Vec::new();
        for mut shard in self.memory.shards() {
            for tag in tags {
                shard.extra().flights.revoke_tagged(tag);
                shard.remove_tagged(tag, RemovalCause::Invalidated, self.now());
            }
            removed.extend(waits_for_drops.then(|| shard.removed_with(tags)).flatten());
        }
        self.memory.wait_until_dropped(removed);
    }
}

/// These run on the thread that serves every store, which must not wait for anybody's `Clone`.
impl LocalCopies for Engine {
    fn drop_copy(&self, store_key: &str) {
        self.purge_tags(&[store_key], false);
    }

    fn drop_copies(&self) {
        self.clear(false);
    }

    fn distrust_copies(&self) {
        if !self.config.local_fallback {
            return self.clear(false);
        }
        let mut shards: Vec<_> = self.memory.shards().collect();
        for shard in &mut shards {
            shard.extra().flights.revoke_all();
            shard.expire(None, self.now());
        }
    }
}

impl Tagged for Engine {
    fn purge(&self, tag: &str, waits_for_drops: bool) {
        if tag == EVERY_TAG {
            return self.clear(waits_for_drops);
        }
        self.purge_tags(&[tag, ANY_TAG], waits_for_drops);
    }
}
