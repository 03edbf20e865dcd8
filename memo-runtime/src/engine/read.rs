//! The hit path, and every other look at an entry that takes no lock.

use std::sync::atomic::Ordering::Relaxed;

use crate::context::events::event::EventKind;
use crate::engine::{Engine, bypassed};
use crate::memory::entry::{Entry, Record};
use crate::memory::readers::SpecialHit;
use crate::rt::clock::{self, COARSE_LAG};
use crate::rt::{housekeeper, rough_clock};
use crate::types::error_rules::ErrorRules;
use crate::types::freshness::Verdict;
use crate::types::key::Lookup;
use crate::types::outcome::{Cacheable, Cached, Outcome};
use crate::types::time::{NEVER, Nanos};

/// A call that is no plain hit. It owns its key, so the arguments are free again.
pub struct Miss<K, V> {
    pub(super) hash: u64,
    pub(super) key: K,
    pub(super) same: fn(&K, &K) -> bool,
    pub(super) intent: Intent<V>,
}

/// Why a call goes on past [`Engine::read`].
pub(super) enum Intent<V> {
    /// There was nothing to serve.
    Load,
    /// It has a value to serve, which expires at this time, and drew its refresh.
    Refresh { old: V, expires: Nanos, stale: bool },
    /// It is to load whatever is there, after any load that is running now.
    Force,
}

/// What an entry means for a call.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Use {
    Serve {
        stale: bool,
    },
    /// Serve it, and with this probability try to refresh it.
    Refresh {
        stale: bool,
        probability: f64,
    },
    Load,
}

impl<K: Cacheable, V: Cacheable> Engine<K, V> {
    /// Returns a cached outcome, or what the call needs to go on.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn read<R, E, L>(
        &self,
        key: &L,
        errors: &dyn Fn() -> ErrorRules<E>,
    ) -> Result<R, Miss<K, V>>
    where
        R: Outcome<V, E>,
        L: Lookup<Key = K>,
    {
        match self.plain_hit(key) {
            Ok(value) => Ok(R::from_loaded(Ok(Some(value)))),
            Err(hash) => self.read_in_full(hash, key, errors),
        }
    }

    /// The usual hit, as a straight line: the key is where it is first looked for, and its
    /// value is far from any deadline. Otherwise returns the hash.
    ///
    /// All of it is inlined where there is optimisation. The fewer instructions lie between two
    /// hits, the more their waits for memory overlap.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn plain_hit(&self, key: &impl Lookup<Key = K>) -> Result<V, u64> {
        let (hash, horizon) = (self.hash(key), self.horizon.load(Relaxed));
        if horizon == NEVER || bypassed() {
            return Err(hash);
        }
        let (mut reading, mut far) = (self.memory.read(), NEVER);
        let read_clock = || far = rough_clock::bound(housekeeper::wake).saturating_add(horizon);
        if let Some(Entry { header, record: Record::Value(_, value), .. }) =
            reading.glance(hash, read_clock, |stored| key.matches(stored))
            && let expires = header.expires()
            && (expires >= far || expires.saturating_sub(horizon) > clock::coarse())
        {
            let value = value.clone();
            reading.count_hit(None);
            return Ok(value);
        }
        Err(hash)
    }

    #[inline(never)]
    fn read_in_full<R: Outcome<V, E>, E>(
        &self,
        hash: u64,
        key: &impl Lookup<Key = K>,
        errors: &dyn Fn() -> ErrorRules<E>,
    ) -> Result<R, Miss<K, V>> {
        let mut reading = self.memory.read();
        let entry = reading.access(hash, |stored| key.matches(stored)).filter(|_| !bypassed());
        let (special, decision) =
            entry.map_or((None, Err(Intent::Load)), |entry| self.decide(entry, R::OPTIONAL));
        let is_hit = !matches!(decision, Err(Intent::Load));
        if is_hit {
            reading.count_hit(special);
        }
        drop(reading);
        if let Some(hot_keys) = &self.config.hot_keys {
            hot_keys.count(hash, key, self.now());
        }
        if is_hit {
            let (stale, negative) =
                (special == Some(SpecialHit::Stale), special == Some(SpecialHit::Negative));
            self.config
                .reporter
                .report(Some(hash), EventKind::Hit { store: false, stale, negative });
        }
        match decision {
            Ok(Cached::Value(value)) => Ok(R::from_loaded(Ok(Some(value)))),
            Ok(Cached::Absent) => Ok(R::from_loaded(Ok(None))),
            Ok(error) => Ok(R::from_loaded(errors().restore(error))),
            Err(intent) => Err(Miss::new(hash, key, intent)),
        }
    }

    /// Skips the read, for a forced refresh.
    pub fn force<L: Lookup<Key = K>>(&self, key: &L) -> Miss<K, V> {
        Miss::new(self.hash(key), key, Intent::Force)
    }

    /// What an entry means for this call, and how to count it if it is a hit.
    fn decide(
        &self,
        entry: &Entry<K, V>,
        optional: bool,
    ) -> (Option<SpecialHit>, Result<Cached<V>, Intent<V>>) {
        let is_value = entry.record.value().is_some();
        // The coarse clock will do if even its worst lag leaves the entry plainly fresh.
        let coarse = self.realm.clock.is_system().then(clock::coarse);
        let is_fresh =
            |&now: &Nanos| self.judge(entry, now.saturating_add(COARSE_LAG)) == Verdict::Fresh;
        let now = coarse.filter(is_fresh).unwrap_or_else(|| self.now());
        let (stale, refresh) = match self.use_of(entry, optional, now) {
            Use::Load => return (None, Err(Intent::Load)),
            Use::Serve { stale } => (stale, false),
            Use::Refresh { stale, probability } => (stale, self.realm.draw() < probability),
        };
        if self.local.sliding && is_value && !stale {
            entry.header.extend_to(now.saturating_add(self.lifetime_of(entry)));
        }
        let special =
            if is_value { stale.then_some(SpecialHit::Stale) } else { Some(SpecialHit::Negative) };
        match copy(&entry.record) {
            Cached::Value(old) if refresh => {
                (special, Err(Intent::Refresh { old, expires: entry.header.expires(), stale }))
            }
            cached => (special, Ok(cached)),
        }
    }

    /// `optional` is whether the caller can return `None`.
    pub(super) fn use_of(&self, entry: &Entry<K, V>, optional: bool, now: Nanos) -> Use {
        let paused = || {
            entry.record.pause().is_some_and(|pause| pause.is_running(now, self.config.retry_after))
        };
        let running = entry.header.is_refreshing();
        match self.judge(entry, now) {
            _ if !optional && matches!(entry.record, Record::Absent) => Use::Load,
            Verdict::Fresh => Use::Serve { stale: false },
            Verdict::Dead => Use::Load,
            Verdict::Ageing(_) if running || paused() => Use::Serve { stale: false },
            Verdict::Ageing(probability) => Use::Refresh { stale: false, probability },
            Verdict::Stale | Verdict::Fallback if paused() => Use::Serve { stale: true },
            Verdict::Stale if running && self.config.wait_for_refresh.is_none() => {
                Use::Serve { stale: true }
            }
            Verdict::Stale => Use::Refresh { stale: true, probability: 1.0 },
            Verdict::Fallback => Use::Load,
        }
    }

    /// Negative outcomes are neither refreshed nor served stale.
    pub(super) fn judge(&self, entry: &Entry<K, V>, now: Nanos) -> Verdict {
        let expires = entry.header.expires();
        match entry.record.value() {
            Some(_) => self.local.judge(expires, self.lifetime_of(entry), now),
            None if now < expires => Verdict::Fresh,
            None => Verdict::Dead,
        }
    }

    pub(super) fn lifetime_of(&self, entry: &Entry<K, V>) -> Nanos {
        entry.record.lifetime().unwrap_or(self.local.ttl)
    }

    /// The entry's outcome if `accept` takes the entry as it is now. Counts as no hit.
    fn peek(
        &self,
        hash: u64,
        matches: impl Fn(&K) -> bool,
        accept: impl FnOnce(&Entry<K, V>, Nanos) -> bool,
    ) -> Option<Cached<V>> {
        let reading = self.memory.read();
        let entry = reading.peek(hash, matches)?;
        accept(entry, self.now()).then(|| copy(&entry.record))
    }

    /// The value to serve in place of a failed load's error, if there is one.
    pub(super) fn fallback(&self, hash: u64, matches: impl Fn(&K) -> bool) -> Option<V> {
        self.peek(hash, matches, |entry, now| self.judge(entry, now) != Verdict::Dead)?.into_value()
    }

    /// What a call would get without waiting for a load.
    pub(super) fn servable(
        &self,
        hash: u64,
        matches: impl Fn(&K) -> bool,
        optional: bool,
    ) -> Option<Cached<V>> {
        self.peek(hash, matches, |entry, now| self.use_of(entry, optional, now) != Use::Load)
    }

    /// A copy of all that [`Engine::servable`] would return.
    pub(crate) fn entries(&self) -> Vec<(K, Cached<V>)> {
        let (now, mut entries) = (self.now(), Vec::new());
        self.memory.for_each(|entry| {
            if self.use_of(entry, true, now) != Use::Load {
                entries.push((entry.key.clone(), copy(&entry.record)));
            }
        });
        entries
    }
}

impl<K, V> Miss<K, V> {
    #[inline]
    fn new<L: Lookup<Key = K>>(hash: u64, key: &L, intent: Intent<V>) -> Self {
        Self { hash, key: key.to_key(), same: L::same, intent }
    }
}

pub(super) fn copy<V: Clone>(record: &Record<V>) -> Cached<V> {
    match record {
        Record::Value(_, value) => Cached::Value(value.clone()),
        Record::Measured(_, measured) => Cached::Value(measured.value.clone()),
        Record::Absent => Cached::Absent,
        Record::Error(error) => Cached::Error((**error).clone()),
    }
}
