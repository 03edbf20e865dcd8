//! What users ask of a cache other than a call: get, set and invalidate.
//!
//! With a store, memory is cleared before the store is changed, and again afterwards, in case a
//! call has copied the old value meanwhile. The tier finishes a change whose future is dropped.

use std::sync::Arc;

use crate::context::followed;
use crate::context::tags::{ANY_TAG, Purge, Removing, Tag, Tagged, Undropped};
use crate::engine::load::change::Change;
use crate::engine::read::call_observer::{CallObserver, Listeners};
use crate::engine::state::{Engine, Shard};
use crate::flight::provenance::Provenance;
use crate::memory::deferred::Removed;
use crate::memory::shard::{Admission, NewEntry};
use crate::memory::table::{Record, Which};
use crate::store_tier::attached::AttachedTier;
use crate::store_tier::interface::{Address, LocalCopies};
use crate::types::cached::Cached;
use crate::types::erased::Erased;
use crate::types::erased_key::Key;
use crate::types::error::{Error, ErrorKind};
use crate::types::explanation::Source;
use crate::types::key::Lookup;
use crate::types::removal::RemovalCause;
use crate::types::time::NEVER;

const UNKNOWN_TAGS: &str = "a tag needs an argument that is not in the key, so `set` has only invalidated the entry; use `refresh`";

/// An owned key to act on.
#[derive(Clone)]
pub(crate) struct Target {
    pub(super) hash: u64,
    pub(crate) key: Key,
    /// The tags that a value for this key has, apart from those that the cache derives.
    pub(crate) tags: Vec<String>,
}

impl Engine {
    /// Takes an owned copy of a key.
    pub(crate) fn target(&self, key: &impl Lookup) -> Target {
        Target { hash: self.hash(key), key: Key::of(key), tags: Vec::new() }
    }

    /// Where the store has the key, and all the tags of a local copy. That has its store key
    /// for a tag, which is how the bus finds it; a cache without local copies needs none.
    pub(super) fn address(&self, key: &Key, tags: Vec<String>) -> (Option<Address>, Vec<Tag>) {
        let mut tags = self.tags_for(key.value.as_ref(), tags);
        let Some(attached) = self.store_tier() else { return (None, tags) };
        let address = attached.tier.locate(key).map(|own| Address { tags: tags.clone(), ..own });
        if let Some(address) =
            address.as_ref().filter(|_| attached.local_ttl > 0 || self.config.local_fallback)
        {
            tags.reserve_exact(1);
            tags.push(Tag::clone(&address.key));
        }
        (address, tags)
    }

    pub(crate) async fn get(&self, Target { hash, key, tags }: Target) -> Option<Cached> {
        let observer = self.observer(Listeners::following(), Some((hash, &|| key.clone())));
        if let Some(cached) = self.servable(hash, &key, true, observer.as_ref()) {
            return Some(cached);
        }
        if observer.is_none() && self.store_tier().is_none() {
            return None;
        }
        let (address, tags) = self.address(&key, tags);
        observer.as_ref().inspect(|observer| observer.has_tags(&tags));
        let found = self
            .get_from_store(self.store_tier()?, &address?, false, observer.as_ref())
            .await
            .ok()??;
        Some(found.map_or(Cached::Absent, Cached::Value))
    }

    /// Reads an outcome without keeping a copy.
    pub(super) async fn get_from_store(
        &self,
        attached: &AttachedTier,
        address: &Address,
        as_fallback: bool,
        observer: Option<&CallObserver>,
    ) -> Result<Option<Option<Erased>>, Error> {
        let Some(found) = attached.tier.get(address, as_fallback).await? else { return Ok(None) };
        if let Some(observer) = observer {
            let mut tags = self.tags_from(found.value.as_ref().map(Erased::as_ref));
            tags.extend(found.links.iter().flat_map(|links| links.iter()).map(followed::link));
            let provenance = Provenance {
                tags,
                expires: found.expires,
                trusted_until: found.keep_until,
                links: found.links,
                is_kept: true,
                ..Provenance::default()
            };
            observer.answered(Source::Store, &provenance, self.now());
        }
        Ok(Some(found.value))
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
        let (address, mut tags) = self.address(&key, tags);
        let (late_tags, mut result) = (self.tags_from(change.value()), Ok(()));
        if let Some((attached, address)) = self.store_tier().zip(address.as_ref()) {
            self.overrule(hash, key.clone(), None, cause);
            let content = change.content(&late_tags, &[]);
            // An entry in a store is valid only under the generations of its own tags.
            let is_unplaced = address.tags.iter().any(|tag| **tag == *ANY_TAG) && content.is_some();
            result = attached.tier.set(address, content.filter(|_| !is_unplaced)).await;
            if is_unplaced {
                result = result.and(Err(Error::new(ErrorKind::Unsupported, UNKNOWN_TAGS)));
            }
            // The next call copies it from the store, which orders it among other writes.
            if content.is_some() {
                change = Change::Remove;
            }
        }
        tags.extend(late_tags);
        let new = change.into_record().map(|record| (record, &*tags));
        let removed = self.overrule(hash, key, new, cause);
        let followers = self.purge_followers_of_key(
            hash,
            address.as_ref().map(|address| &*address.key),
            Removing::Thoroughly,
        );
        self.memory.wait_until_dropped(removed).await;
        followers.wait().await;
        result
    }

    /// Revokes the key's flight, and removes or replaces its entry.
    fn overrule(
        &self,
        hash: u64,
        key: Key,
        mut new: Option<(Record, &[Tag])>,
        cause: RemovalCause,
    ) -> Option<Removed> {
        let (now, runtime) = (self.now(), self.memory.runtime_here());
        let mut shard = self.memory.lock(hash);
        let flights = &mut shard.extra().flights;
        if let Some(flight) = flights.find(hash, |stored| key.matches(stored)) {
            // After a `set`, a load that has not begun is needless.
            match cause {
                RemovalCause::Invalidated => flights.get(flight).invalidate(),
                _ => flights.get(flight).revoke(),
            }
        }
        let old = shard.find(hash, |stored| key.matches(stored)).map(|(at, _)| at);
        let trusted = self.store_tier().map(|attached| attached.local_ttl);
        if let Some((mut record, tags)) = new.take_if(|_| trusted != Some(0)) {
            let lifetime = record.measures.lifetime;
            let (has_own_lifetime, admission) = (lifetime != self.local.ttl, Admission::Always);
            let expires = now.saturating_add(lifetime.min(trusted.unwrap_or(NEVER)));
            if trusted.is_some() {
                record.measures.lifetime = now.saturating_add(lifetime);
            }

            let new = NewEntry { hash, expires, tags, admission, runtime, has_own_lifetime };
            shard.store(new, (key.value, record), old, now);
        } else if let Some(old) = old {
            shard.remove(old, cause, now);
        }
        shard.removed(Which::Hash(hash as u32))
    }

    pub(crate) async fn invalidate_all(&self) -> Result<(), Error> {
        let mut result = Ok(());
        if let Some(attached) = self.store_tier() {
            self.clear(Removing::Promptly);
            result = attached.tier.invalidate_all().await;
        }
        self.clear(Removing::Thoroughly).wait().await;
        result
    }

    /// Revokes every flight, and removes every entry and then all that follow one.
    fn clear(&self, removing: Removing) -> Undropped {
        // All shards at once: otherwise a body that calls its own function could carry an
        // old value from a shard that is still to be cleared into one that has been.
        let mut shards: Vec<_> = self.memory.shards().collect();
        let (now, mut removed) = (self.now(), Vec::new());
        for shard in &mut shards {
            shard.extra().flights.revoke_all();
            if self.keeps_last_copy(removing) {
                shard.expire(None, now);
            } else {
                shard.remove_all(now);
            }
            removed.extend(shard.removed(Which::All).filter(|_| removing == Removing::Thoroughly));
        }
        let deferred: Vec<_> = shards.into_iter().map(Shard::unlock).collect();
        drop(deferred);
        let mut undropped = self.purge_followers(removing);
        undropped.0.extend(self.undropped(removed).0);
        undropped
    }

    fn undropped(&self, removed: Vec<Removed>) -> Undropped {
        if removed.is_empty() {
            return Undropped::default();
        }
        let engine = self.to_arc();
        Undropped(vec![Box::pin(async move { engine.memory.wait_until_dropped(removed).await })])
    }

    fn keeps_last_copy(&self, removing: Removing) -> bool {
        removing == Removing::AsPrecaution && self.config.local_fallback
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

    /// `own` are tags that entries have by themselves, and `followed` those that stand for dependencies.
    fn purge_tags(&self, own: &[&str], followed: &[Tag], removing: Removing) -> Undropped {
        let all: Vec<_> = own.iter().copied().chain(followed.iter().map(|tag| &**tag)).collect();
        let mut removed = Vec::new();
        for mut shard in self.memory.shards() {
            let now = self.now();
            for tag in own {
                shard.extra().flights.revoke_tagged(tag);
                shard.remove_tagged(tag, RemovalCause::Invalidated, now);
            }
            for tag in followed {
                if self.keeps_last_copy(removing) {
                    shard.expire(Some(tag), now);
                } else {
                    let count = shard.remove_tagged(tag, RemovalCause::Invalidated, now);
                    shard.extra().dependency_invalidations += count;
                }
            }
            removed.extend(
                (removing == Removing::Thoroughly).then(|| shard.removed_with(&all)).flatten(),
            );
        }
        self.undropped(removed)
    }
}

/// These run on the thread that serves every store, which must not wait for anybody's `Clone`.
impl LocalCopies for Engine {
    fn drop_copy(&self, store_key: &str) {
        self.purge_tags(&[store_key], &[], Removing::Promptly);
        self.purge_followers_of_key(0, Some(store_key), Removing::Promptly);
    }

    fn drop_copies(&self) {
        self.clear(Removing::Promptly);
    }

    fn distrust_copies(&self) {
        self.clear(Removing::AsPrecaution);
    }
}

impl Tagged for Engine {
    fn purge(&self, purge: &Purge) -> Undropped {
        let followed = if self.config.follow { &purge.followed[..] } else { &[] };
        match &purge.tag {
            Some(_) if purge.is_of_every_tag() => self.clear(purge.removing),
            Some(tag) => self.purge_tags(&[tag, ANY_TAG], followed, purge.removing),
            None if followed.is_empty() => Undropped::default(),
            None => self.purge_tags(&[], followed, purge.removing),
        }
    }
}
