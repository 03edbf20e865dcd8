//! What an outcome does to the cache, and the changes that users ask for.

use std::sync::Arc;

use super::{Engine, Jitter, Shard};
use crate::clock::{self, Nanos};
use crate::error_rules::ErrorRules;
use crate::key::Lookup;
use crate::memory::{Admission, Measured, NewEntry, Pause, Record, RemovalCause};
use crate::outcome::{Cacheable, Cached, Loaded, Outcome};
use crate::sync::atomic::Ordering;
use crate::tags::{Tag, Tagged};

/// The tag of an entry whose real tags are not known. Every `invalidate_tag` removes it.
const ANY_TAG: &str = "\0any";

/// What an outcome asks of its key's entry.
pub(super) enum Change<V> {
    /// Hold this, for so long.
    Store(Record<V>, Nanos),
    /// The old value is wrong, and nothing takes its place.
    Remove,
    /// The load failed. Keep a value that may still be served, or else hold this error.
    Fail(Option<(Record<V>, Nanos)>),
    /// The load did not end.
    Nothing,
}

/// An owned key that a handle acts on.
pub struct Target<K> {
    hash: u64,
    key: K,
    same: fn(&K, &K) -> bool,
    tags: Vec<String>,
}

impl<K> Target<K> {
    /// Adds the tags that a value set for this key gets.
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

    fn matches(&self) -> impl Fn(&K) -> bool {
        |stored| (self.same)(stored, &self.key)
    }
}

impl<K: Cacheable, V: Cacheable> Engine<K, V> {
    /// Takes an owned copy of a key.
    pub fn target<L: Lookup<Key = K>>(&self, key: &L) -> Target<K> {
        Target { hash: self.hash(key), key: key.to_key(), same: L::same, tags: Vec::new() }
    }

    pub(crate) fn get_target(&self, target: &Target<K>) -> Option<Cached<V>> {
        self.servable(target.hash, target.matches(), true)
    }

    pub(crate) fn invalidate(&self, target: &Target<K>) {
        let mut shard = self.memory.lock(target.hash);
        if let Some(flight) = shard.extra().flights.find(target.hash, target.matches()) {
            flight.revoke();
        }
        if let Some((slot, _)) = shard.find(target.hash, target.matches()) {
            shard.remove(slot, RemovalCause::Invalidated, self.now());
            shard.reclaim();
        }
    }

    /// Treats the outcome as a load's, except that it always displaces what was there.
    pub(crate) fn set<E, R: Outcome<V, E>>(
        &self,
        mut target: Target<K>,
        outcome: R,
        errors: &ErrorRules<E>,
    ) {
        let tags = self.tags_for(&target.key, std::mem::take(&mut target.tags));
        let change = self.change_for(&outcome.into_loaded(), R::OPTIONAL, errors);
        let mut shard = self.memory.lock(target.hash);
        let now = self.now();
        if let Some(flight) = shard.extra().flights.find(target.hash, target.matches()) {
            flight.revoke();
        }
        let old = shard.find(target.hash, target.matches()).map(|(slot, _)| slot);
        if let Change::Store(record, lifetime) | Change::Fail(Some((record, lifetime))) = change {
            let (hash, expires) = (target.hash, now.saturating_add(lifetime));
            let admission = Admission::Always;
            shard.store(
                NewEntry { hash, key: target.key, record, expires, tags: &tags, admission },
                old,
                now,
            );
        } else if let Some(old) = old {
            shard.remove(old, RemovalCause::Replaced, now);
            shard.reclaim();
        }
    }

    pub(crate) fn invalidate_all(&self) {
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

    /// A call's own tags and those that the cache derives from its key.
    #[inline]
    pub(super) fn tags_for(&self, key: &K, mut tags: Vec<String>) -> Vec<Tag> {
        if let Some(tags_of) = &self.config.tags {
            tags.extend(tags_of(key));
        }
        if tags.is_empty() {
            return Vec::new();
        }
        if !self.tagged.load(Ordering::SeqCst) {
            self.realm.tags.register(self.this.clone(), &self.tagged);
        }
        tags.into_iter().map(Arc::from).collect()
    }

    /// Runs the user's hooks, so it must not be called under a lock. `optional` is whether
    /// the loader could have returned `None`.
    #[inline]
    pub(super) fn change_for<E>(
        &self,
        outcome: &Loaded<V, E>,
        optional: bool,
        errors: &ErrorRules<E>,
    ) -> Change<V> {
        let negative = |record: Option<Record<V>>| {
            let lifetime = self.jittered(self.config.freshness.negative_ttl);
            record.filter(|_| lifetime > 0).map(|record| (record, lifetime))
        };
        let error_record = |error| {
            let shared = self.keeps_negatives().then(|| errors.share(error)).flatten();
            negative(shared.map(|shared| Record::Error(Box::new(shared))))
        };
        let stored = match outcome {
            Ok(Some(value)) => self.record_for(value),
            Ok(None) => negative(Some(Record::Absent)),
            Err(error) if errors.means_gone(error) => error_record(error),
            Err(error) if !optional && errors.negative_if.is_none() => {
                return Change::Fail(error_record(error));
            }
            Err(_) => return Change::Fail(None),
        };
        stored.map_or(Change::Remove, |(record, lifetime)| Change::Store(record, lifetime))
    }

    /// `None` for a value that could never be served.
    #[inline]
    fn record_for(&self, value: &V) -> Option<(Record<V>, Nanos)> {
        let freshness = &self.config.freshness;
        let own = self.config.ttl_from.as_ref().map(|ttl_from| clock::nanos(ttl_from(value)));
        let lifetime = self.jittered(own.map_or(freshness.ttl, |own| own.min(freshness.ttl)));
        if lifetime == 0 && freshness.grace() == 0 {
            return None;
        }
        // No entry is free, or there would be no limit on their number.
        let weight = self.config.weigher.as_ref().map_or(1, |weigher| weigher(value).max(1));
        let value = value.clone();
        let record = if weight == 1 && (lifetime == freshness.ttl || !freshness.reads_lifetime()) {
            Record::Value(Pause::default(), value)
        } else {
            Record::Measured(Pause::default(), Box::new(Measured { value, lifetime, weight }))
        };
        Some((record, lifetime))
    }

    #[inline]
    fn jittered(&self, lifetime: Nanos) -> Nanos {
        lifetime.saturating_sub(match &self.config.jitter {
            None => 0,
            Some(_) if lifetime == clock::NEVER || lifetime == 0 => 0,
            Some(Jitter::Share(share)) => (lifetime as f64 * share * self.realm.draw()) as Nanos,
            Some(Jitter::Amount(amount)) => clock::nanos(amount()),
        })
    }
}

impl<K: Cacheable, V: Cacheable> Tagged for Engine<K, V> {
    fn purge(&self, tag: &str) {
        for mut shard in self.memory.shards() {
            let now = self.now();
            shard.extra().flights.revoke_tagged(tag);
            shard.remove_tagged(tag, now);
            shard.remove_tagged(ANY_TAG, now);
        }
    }
}
