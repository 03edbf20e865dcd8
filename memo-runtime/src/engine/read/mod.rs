//! The hit path, and every other look at an entry that takes no lock.

pub(crate) mod call_observer;
mod observed;

use std::sync::atomic::Ordering::Relaxed;

use crate::context::events::event::EventKind;
use crate::engine::read::call_observer::{CallObserver, Listeners};
use crate::engine::state::{Engine, is_off_in_scope};
use crate::flight::provenance::Provenance;
use crate::memory::header::Kind;
use crate::memory::hits::SpecialHit;
use crate::memory::index::Glance;
use crate::memory::table::{Entry, Held};
use crate::rt::clock::{self, COARSE_LAG};
use crate::rt::{housekeeper, rough_clock};
use crate::types::cached::Cached;
use crate::types::erased::{Erased, ErasedRef};
use crate::types::erased_key::{AnyLookup, Key};
use crate::types::explanation::Source;
use crate::types::freshness::Verdict;
use crate::types::key::Lookup;
use crate::types::outcome::{Cacheable, ErrorCopy};
use crate::types::time::{NEVER, Nanos};

/// A call that goes on after its read.
pub struct Miss {
    pub(crate) hash: u64,
    /// `None` for [`Intent::Load`] without a call observer, which keeps the usual miss small.
    pub(crate) rare: Option<Box<(Intent, Option<CallObserver>)>>,
}

/// Why a call goes on.
pub(crate) enum Intent {
    /// There was nothing to serve.
    Load,
    /// It has a value to serve, and drew that value's refresh.
    Refresh(Box<Due>),
    /// It is to load whatever is there, after any load that is running now.
    Force,
    /// It is to run the body without the cache, and has no key.
    Bypass,
}

/// A value that is due for a refresh.
pub(crate) struct Due {
    pub(crate) old: Erased,
    pub(crate) expires: Nanos,
    pub(crate) stale: bool,
    /// Only for a call with a call observer.
    pub(crate) provenance: Option<Provenance>,
}

impl Miss {
    #[inline]
    pub(crate) fn absent(hash: u64) -> Self {
        Self { hash, rare: None }
    }

    fn new(hash: u64, intent: Intent, observer: Option<CallObserver>) -> Self {
        let is_usual = matches!(intent, Intent::Load) && observer.is_none();
        Self { hash, rare: (!is_usual).then(|| Box::new((intent, observer))) }
    }
}

/// What [`Engine::plain_hit`] finds.
pub(crate) enum Plain<V> {
    Hit(V),
    /// The key with this hash has no entry.
    Absent(u64),
    /// Ask [`Engine::read`] about the key with this hash.
    Undecided(u64),
}

/// What [`Engine::read`] finds.
pub(crate) enum Read {
    /// A value or "not found".
    Hit,
    Error(ErrorCopy),
    Miss(Miss),
}

/// What an entry means for a call.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Use {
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

impl Engine {
    /// The usual hit, as a straight line: the key is where it is first looked for, and its
    /// value is far from any deadline.
    ///
    /// All of it is inlined where there is optimisation. The fewer instructions lie between two
    /// hits, the more their waits for memory overlap.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn plain_hit<L: Lookup, V: Cacheable>(&self, key: &L) -> Plain<V> {
        let hash = self.hash(key);
        let (held, far, margin) = match self.glance(hash) {
            Glance::Maybe(found) => found,
            Glance::Absent => return Plain::Absent(hash),
            Glance::Unknown => return Plain::Undecided(hash),
        };
        if let Some((stored, value)) = held.entry().typed::<L::Key, V>()
            && key.matches(stored)
            && is_plainly_fresh(held.entry().header().expires(), far, margin)
        {
            self.memory.count_plain_hit(&held);
            return Plain::Hit(value.clone());
        }
        Plain::Undecided(hash)
    }

    /// The entry that is most likely the key's, a deadline that is certainly far enough away for
    /// a plain hit, and the margin that such a hit needs.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn glance(&self, hash: u64) -> Glance<(Held<'_>, Nanos, Nanos)> {
        let (margin, mut far) = (self.hit_margin.load(Relaxed), NEVER);
        // Shuttle's threads share the thread-local that diverts hits.
        #[cfg(test)]
        if Listeners::are_there() {
            return Glance::Unknown;
        }
        if margin == NEVER || is_off_in_scope() {
            return Glance::Unknown;
        }
        match self
            .memory
            .glance(hash, || far = rough_clock::bound(housekeeper::wake).saturating_add(margin))
        {
            Glance::Maybe(held) => Glance::Maybe((held, far, margin)),
            Glance::Absent => Glance::Absent,
            Glance::Unknown => Glance::Unknown,
        }
    }

    /// Any other read. If it hits a value, `take` is given that to clone. `optional` is whether the
    /// caller can return `None`.
    #[inline(never)]
    pub(crate) fn read(
        &self,
        hash: u64,
        key: &dyn AnyLookup,
        optional: bool,
        listeners: Option<&Listeners>,
        take: &mut dyn FnMut(ErasedRef<'_>),
    ) -> Read {
        let observer = self.observer(
            listeners.map_or_else(Listeners::take, Clone::clone),
            Some((hash, &|| key.to_erased())),
        );
        let skips_memory =
            self.is_bypassed() || observer.as_ref().is_some_and(|observer| observer.needs_links);
        let held = self.memory.find(hash, |stored| key.matches_erased(stored));
        let (mut read, mut hit) = (Err(Intent::Load), None);
        if let Some(held) = held.filter(|_| !skips_memory) {
            self.memory.note_access(&held);
            let entry = held.entry();
            if let Some((stale, refresh)) = self.decide(entry, optional)
                && let provenance = observer.as_ref().and_then(|_| self.provenance_of(hash, &held))
                && provenance.is_some() == observer.is_some()
            {
                let special = match entry.header().has_value() {
                    true => stale.then_some(SpecialHit::Stale),
                    false => Some(SpecialHit::Negative),
                };
                read = match entry.value() {
                    Some(old) if refresh => Err(Intent::Refresh(Box::new(Due {
                        old: old.to_owned(),
                        expires: entry.header().expires(),
                        stale,
                        provenance,
                    }))),
                    value => {
                        self.tell_of_hit(observer.as_ref(), provenance);
                        value.inspect(|&value| take(value));
                        Ok(if value.is_some() {
                            Read::Hit
                        } else {
                            entry.copy().into_error().map_or(Read::Hit, Read::Error)
                        })
                    }
                };
                self.memory.count_hit(&held, special);
                let negative = special == Some(SpecialHit::Negative);
                hit = Some(EventKind::Hit { store: false, stale: stale && !negative, negative });
            }
        }
        if let Some(hot_keys) = &self.config.hot_keys {
            hot_keys.count(hash, key, self.now());
        }
        hit.inspect(|&hit| self.config.reporter.report(Some(hash), hit));
        read.unwrap_or_else(|intent| Read::Miss(Miss::new(hash, intent, observer)))
    }

    pub(crate) fn tell_of_hit(
        &self,
        observer: Option<&CallObserver>,
        provenance: Option<Provenance>,
    ) {
        if let Some((observer, provenance)) = observer.zip(provenance) {
            observer.answered(Source::Memory, &provenance, self.now());
        }
    }

    /// Skips the read, for a forced refresh.
    pub(crate) fn force(&self, key: &impl Lookup) -> Miss {
        self.force_for(self.hash(key), key, Listeners::take())
    }

    pub(crate) fn force_for(&self, hash: u64, key: &dyn AnyLookup, listeners: Listeners) -> Miss {
        Miss::new(hash, Intent::Force, self.observer(listeners, Some((hash, &|| key.to_erased()))))
    }

    /// Skips the cache, for a call whose `when` is false.
    pub(crate) fn bypass(&self, listeners: Listeners) -> Miss {
        Miss::new(0, Intent::Bypass, self.observer(listeners, None))
    }

    /// If the entry is a hit: whether it is stale, and whether this call is to refresh it.
    fn decide(&self, entry: Entry<'_>, optional: bool) -> Option<(bool, bool)> {
        // The coarse clock will do if even its worst lag leaves the entry plainly fresh.
        let coarse = self.context.clock.is_system().then(clock::coarse);
        let is_fresh =
            |&now: &Nanos| self.judge(entry, now.saturating_add(COARSE_LAG)) == Verdict::Fresh;
        let now = coarse.filter(is_fresh).unwrap_or_else(|| self.now());
        let (stale, refresh) = match self.use_of(entry, optional, now) {
            Use::Load => return None,
            Use::Serve { stale } => (stale, false),
            Use::Refresh { stale, probability } => (stale, self.context.draw() < probability),
        };
        if self.local.sliding && entry.header().has_value() && !stale {
            entry.header().extend_to(now.saturating_add(self.lifetime_of(entry)));
        }
        Some((stale, refresh))
    }

    /// `optional` is whether the caller can return `None`.
    pub(crate) fn use_of(&self, entry: Entry<'_>, optional: bool, now: Nanos) -> Use {
        let header = entry.header();
        let paused = || header.pause.is_running(now, self.config.retry_after);
        let running = header.is_refreshing() && !self.refreshes.any_is_overdue(now);
        match self.judge(entry, now) {
            _ if !optional && header.kind() == Kind::Absent => Use::Load,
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
    pub(crate) fn judge(&self, entry: Entry<'_>, now: Nanos) -> Verdict {
        let expires = entry.header().expires();
        match entry.header().has_value() {
            true => self.local.judge(expires, self.lifetime_of(entry), now),
            false if now < expires => Verdict::Fresh,
            false => Verdict::Dead,
        }
    }

    pub(crate) fn lifetime_of(&self, entry: Entry<'_>) -> Nanos {
        match entry.measures() {
            Some(measures) => measures.lifetime,
            None if entry.header().has_own_lifetime() => 0,
            None => self.local.ttl,
        }
    }

    /// The entry's outcome if `accept` takes the entry as it is now. Counts as no hit.
    fn peek(
        &self,
        hash: u64,
        key: &Key,
        observer: Option<&CallObserver>,
        accept: impl FnOnce(Entry<'_>, Nanos) -> bool,
    ) -> Option<Cached> {
        let held = self
            .memory
            .find(hash, |stored| key.matches(stored))
            .filter(|held| accept(held.entry(), self.now()))?;
        if observer.is_some() {
            self.tell_of_hit(observer, Some(self.provenance_of(hash, &held)?));
        }
        Some(held.entry().copy())
    }

    /// The value to serve in place of a failed load's error, if there is one.
    pub(crate) fn fallback(
        &self,
        hash: u64,
        key: &Key,
        observer: Option<&CallObserver>,
    ) -> Option<Erased> {
        self.peek(hash, key, observer, |entry, now| {
            entry.header().has_value() && self.judge(entry, now) != Verdict::Dead
        })?
        .into_value()
    }

    /// With `local_fallback`: the copy that is no longer trusted, and what is known of it.
    pub(crate) fn last_copy(&self, hash: u64, key: &Key) -> Option<(Erased, Provenance)> {
        let held = self.memory.find(hash, |stored| key.matches(stored))?;
        let is_kept =
            self.config.local_fallback && self.now() < self.memory.discard_at(held.entry());
        let provenance = self.provenance_of(hash, &held).filter(|_| is_kept)?;
        Some((held.entry().value()?.to_owned(), provenance))
    }

    /// What a call would get without waiting for a load.
    pub(crate) fn servable(
        &self,
        hash: u64,
        key: &Key,
        optional: bool,
        observer: Option<&CallObserver>,
    ) -> Option<Cached> {
        if observer.is_some_and(|observer| observer.needs_links) {
            return None;
        }
        self.peek(hash, key, observer, |entry, now| self.use_of(entry, optional, now) != Use::Load)
    }

    /// Gives `take` each key that [`Engine::servable`] would answer, and a copy of its outcome.
    pub(crate) fn for_each(&self, take: &mut dyn FnMut(ErasedRef<'_>, Cached)) {
        let now = self.now();
        self.memory.for_each(|entry| {
            if self.use_of(entry, true, now) != Use::Load {
                take(entry.key(), entry.copy());
            }
        });
    }
}

#[inline]
fn is_plainly_fresh(expires: Nanos, far: Nanos, margin: Nanos) -> bool {
    expires >= far || expires.saturating_sub(margin) > clock::coarse()
}
