//! What an outcome does to its key's entry.

use std::sync::Arc;

use crate::context::tags::Tag;
use crate::engine::{Engine, Jitter};
use crate::memory::entry::{Measured, Pause, Record};
use crate::rt::sync::atomic::Ordering;
use crate::types::error_rules::ErrorRules;
use crate::types::outcome::{Cacheable, Loaded};
use crate::types::time::{NEVER, Nanos, nanos};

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

impl<V> Change<V> {
    /// The same change, with nothing kept past `end`.
    #[inline]
    pub(super) fn kept_until(self, end: Nanos, now: Nanos) -> Self {
        let left = if end == NEVER { end } else { end.saturating_sub(now) };
        match self {
            Self::Store(..) if left == 0 => Self::Remove,
            Self::Store(record, lifetime) => Self::Store(record, lifetime.min(left)),
            Self::Fail(error) => Self::Fail(
                error.filter(|_| left > 0).map(|(record, lifetime)| (record, lifetime.min(left))),
            ),
            other => other,
        }
    }
}

impl<K: Cacheable, V: Cacheable> Engine<K, V> {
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
        let own = self.config.ttl_from.as_ref().map(|ttl_from| nanos(ttl_from(value)));
        let lifetime = self.jittered(own.map_or(freshness.ttl, |own| own.min(freshness.ttl)));
        if lifetime == 0 && freshness.grace() == 0 {
            return None;
        }
        let differs = lifetime != freshness.ttl && self.local.reads_lifetime();
        Some((self.weighed(value, differs.then_some(lifetime)), lifetime))
    }

    /// Given a lifetime, the record keeps it.
    #[inline]
    pub(super) fn weighed(&self, value: &V, lifetime: Option<Nanos>) -> Record<V> {
        // No entry is free, or there would be no limit on their number.
        let weight = self.config.weigher.as_ref().map_or(1, |weigher| weigher(value).max(1));
        let value = value.clone();
        if weight == 1 && lifetime.is_none() {
            return Record::Value(Pause::default(), value);
        }
        let lifetime = lifetime.unwrap_or(self.local.ttl);
        Record::Measured(Pause::default(), Box::new(Measured { value, lifetime, weight }))
    }

    #[inline]
    fn jittered(&self, lifetime: Nanos) -> Nanos {
        lifetime.saturating_sub(match &self.config.jitter {
            None => 0,
            Some(_) if lifetime == NEVER || lifetime == 0 => 0,
            Some(Jitter::Share(share)) => (lifetime as f64 * share * self.realm.draw()) as Nanos,
            Some(Jitter::Amount(amount)) => nanos(amount()),
        })
    }
}
