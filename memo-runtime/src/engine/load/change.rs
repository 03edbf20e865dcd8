//! What an outcome does to its key's entry.

use std::sync::Arc;

use crate::context::tags::Tag;
use crate::engine::state::Engine;
use crate::engine::state::config::Jitter;
use crate::memory::table::{Measures, Record};
use crate::rt::sync::atomic::Ordering;
use crate::store_tier::interface::Content;
use crate::types::cached::Cached;
use crate::types::erased::ErasedRef;
use crate::types::erased_key::Key;
use crate::types::error_rules::LoadError;
use crate::types::link::Link;
use crate::types::time::{NEVER, Nanos, nanos};

/// What an outcome asks of its key's entry.
pub(crate) enum Change {
    /// Hold this, for its lifetime.
    Store(Record),
    /// The old value is wrong, and nothing takes its place.
    Remove,
    /// The load failed. Keep a value that may still be served, or else hold this error.
    Fail(Option<Box<Record>>),
    /// The load did not end.
    Nothing,
}

impl Change {
    /// The same change, with nothing kept past `end`.
    pub(crate) fn kept_until(self, end: Nanos, now: Nanos) -> Self {
        let left = if end == NEVER { end } else { end.saturating_sub(now) };
        let shorten = |mut record: Record| {
            record.measures.lifetime = record.measures.lifetime.min(left);
            record
        };
        match self {
            Self::Store(_) if left == 0 => Self::Remove,
            Self::Store(record) => Self::Store(shorten(record)),
            Self::Fail(error) => {
                Self::Fail(error.filter(|_| left > 0).map(|record| Box::new(shorten(*record))))
            }
            other => other,
        }
    }

    #[inline]
    pub(crate) fn is_failure(&self) -> bool {
        matches!(self, Self::Fail(_))
    }

    /// What it would have the entry hold.
    #[inline]
    pub(crate) fn into_record(self) -> Option<Record> {
        match self {
            Self::Store(record) => Some(record),
            Self::Fail(error) => error.map(|record| *record),
            Self::Remove | Self::Nothing => None,
        }
    }

    pub(crate) fn record(&self) -> Option<&Record> {
        match self {
            Self::Store(record) => Some(record),
            Self::Fail(error) => error.as_deref(),
            Self::Remove | Self::Nothing => None,
        }
    }

    pub(crate) fn record_mut(&mut self) -> Option<&mut Record> {
        match self {
            Self::Store(record) => Some(record),
            Self::Fail(error) => error.as_deref_mut(),
            Self::Remove | Self::Nothing => None,
        }
    }

    /// The value that it would have the entry hold.
    pub(crate) fn value(&self) -> Option<ErasedRef<'_>> {
        if let Self::Store(Record { outcome: Cached::Value(value), .. }) = self {
            Some(value.as_ref())
        } else {
            None
        }
    }

    /// What the store gets. Errors stay in memory.
    pub(crate) fn content<'a>(
        &'a self,
        late_tags: &'a [Tag],
        links: &'a [Link],
    ) -> Option<Content<'a>> {
        match self {
            Self::Store(Record { outcome: Cached::Value(_) | Cached::Absent, measures }) => {
                Some(Content { value: self.value(), lifetime: measures.lifetime, late_tags, links })
            }
            _ => None,
        }
    }
}

/// These run the user's closures, so they must not be called under a lock. A `key` may be left
/// out unless the engine's claims keep theirs.
impl Engine {
    /// A call's own tags and those that the cache derives from its key.
    pub(crate) fn tags_for(&self, key: ErasedRef<'_>, mut tags: Vec<String>) -> Vec<Tag> {
        if let Some(tags_of) = &self.config.tags {
            tags.extend(tags_of(key));
        }
        if tags.is_empty() {
            return Vec::new();
        }
        if !self.tagged.load(Ordering::SeqCst) {
            self.register_as_tagged();
        }
        tags.into_iter().map(Arc::from).collect()
    }

    pub(crate) fn register_as_tagged(&self) {
        self.context.tags.register(self.this.clone(), &self.tagged, self.config.follow);
    }

    /// The tags that only a value knows, each once.
    pub(crate) fn tags_from(&self, value: Option<ErasedRef<'_>>) -> Vec<Tag> {
        let mut tags = self
            .config
            .tags_from
            .as_ref()
            .zip(value)
            .map(|(tags, value)| tags(value))
            .unwrap_or_default();
        tags.sort_unstable();
        tags.dedup();
        tags.into_iter().map(Arc::from).collect()
    }

    /// For a load that gave a value or "not found".
    #[inline]
    pub(crate) fn change_for(&self, key: Option<&Key>, value: Option<ErasedRef<'_>>) -> Change {
        let Some(value) = value else {
            return self.negative(key, Some(Cached::Absent)).map_or(Change::Remove, Change::Store);
        };
        let freshness = &self.config.freshness;
        let own = self.config.ttl_from.as_ref().map(|ttl_from| nanos(ttl_from(value)));
        let lifetime = self.jittered(own.map_or(freshness.ttl, |own| own.min(freshness.ttl)));
        if lifetime == 0 && freshness.grace() == 0 {
            return Change::Remove;
        }
        Change::Store(self.weighed(key.map(|key| key.value.as_ref()), value, lifetime))
    }

    /// What `set_with_ttl` makes of the change that `set` would make.
    pub(crate) fn with_lifetime(
        &self,
        mut change: Change,
        key: &Key,
        value: Option<ErasedRef<'_>>,
        ttl: Nanos,
    ) -> Change {
        let freshness = &self.config.freshness;
        match (&mut change, value) {
            (_, Some(_)) if ttl == 0 && freshness.grace() == 0 => return Change::Remove,
            (Change::Store(record), Some(_)) => record.measures.lifetime = ttl.min(freshness.ttl),
            // `ttl_from` gave it no lifetime.
            (_, Some(value)) => {
                return Change::Store(self.weighed(
                    Some(key.value.as_ref()),
                    value,
                    ttl.min(freshness.ttl),
                ));
            }
            (_, None) => return change.kept_until(ttl, 0),
        }
        change
    }

    /// For a load that gave an error. `optional` is whether it could have returned `None`.
    pub(crate) fn change_for_error(
        &self,
        key: Option<&Key>,
        error: &dyn LoadError,
        optional: bool,
    ) -> Change {
        let record = || {
            self.negative(
                key,
                self.keeps_negatives().then(|| error.share()).flatten().map(Cached::Error),
            )
        };
        match error.is_negative() {
            Some(true) => record().map_or(Change::Remove, Change::Store),
            None if !optional => Change::Fail(record().map(Box::new)),
            _ => Change::Fail(None),
        }
    }

    /// `None` for an outcome that could never be served.
    fn negative(&self, key: Option<&Key>, outcome: Option<Cached>) -> Option<Record> {
        let lifetime = self.jittered(self.config.freshness.negative_ttl);
        let measures =
            Measures { lifetime, weight: self.negative_weight(|| key.map_or(0, Key::size)) };
        outcome.filter(|_| lifetime > 0).map(|outcome| Record { outcome, measures })
    }

    /// The weigher cannot be asked about an entry without a value, and its unit is not known. So
    /// the entry is charged roughly its bytes, but never so much that only a few would fit.
    pub(crate) fn negative_weight(&self, key_size: impl FnOnce() -> u64) -> u64 {
        const ENTRY_SIZE: u64 = 64;
        const FEWEST_THAT_FIT: u64 = 64;
        match self.config.weigher {
            Some(_) => {
                (ENTRY_SIZE + key_size()).min(self.memory.capacity() / FEWEST_THAT_FIT).max(1)
            }
            None => 1,
        }
    }

    #[inline]
    pub(crate) fn weighed(
        &self,
        key: Option<ErasedRef<'_>>,
        value: ErasedRef<'_>,
        lifetime: Nanos,
    ) -> Record {
        // No entry is free, or there would be no limit on their number.
        let weight = self.config.weigher.as_ref().map_or(1, |weigher| weigher(key, value).max(1));
        Record { outcome: Cached::Value(value.to_owned()), measures: Measures { lifetime, weight } }
    }

    #[inline]
    fn jittered(&self, lifetime: Nanos) -> Nanos {
        lifetime.saturating_sub(match &self.config.jitter {
            None => 0,
            Some(_) if lifetime == NEVER || lifetime == 0 => 0,
            Some(Jitter::Share(share)) => (lifetime as f64 * share * self.context.draw()) as Nanos,
            Some(Jitter::Amount(amount)) => nanos(amount()),
        })
    }
}
