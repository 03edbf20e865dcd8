//! The engine itself: what one cache holds.

pub(crate) mod config;
pub(crate) mod hot_keys;
mod recursions;
pub(super) mod refreshes;
#[cfg(any(feature = "admin", feature = "snapshot"))]
pub(crate) mod type_support;

use std::hash::{BuildHasher, Hasher};
use std::ops::Deref;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use foldhash::quality::SeedableRandomState;
use futures_util::future::BoxFuture;

use crate::context::Context;
use crate::context::registry::Registered;
use crate::engine::state::config::Config;
use crate::engine::state::hot_keys::HotKey;
use crate::engine::state::recursions::Recursions;
use crate::engine::state::refreshes::Refreshes;
use crate::flight::counts::LoadTimes;
use crate::flight::cycles::LoadId;
use crate::flight::gathering::Gatherings;
use crate::flight::permits::Permits;
use crate::flight::table::Flights;
use crate::memory::shard::EntryRef;
use crate::memory::tier::Memory;
use crate::rt::clock::COARSE_LAG;
use crate::rt::housekeeper::{Alarm, Job};
use crate::rt::sync::atomic::AtomicBool;
use crate::store_tier::attached::AttachedTier;
use crate::types::erased::Erased;
use crate::types::error::Error;
use crate::types::freshness::Freshness;
use crate::types::key::Lookup;
use crate::types::stats::Stats;
use crate::types::time::{NEVER, Nanos};

/// A cache, without its types and the options that depend on its error type.
pub struct Engine {
    pub(crate) hasher: SeedableRandomState,
    /// A value that expires at least this long after the coarse time is a plain hit, with nothing
    /// to decide or report. It is [`NEVER`] while every hit has more to do.
    pub(crate) hit_margin: AtomicU64,
    /// What `hit_margin` is while no observer wants hits.
    unobserved_hit_margin: Nanos,
    pub(crate) memory: Memory<Loads>,
    /// How entries in memory age. In front of a store they only expire.
    pub(crate) local: Freshness,
    /// Whether a miss that finds no flight just runs the body where it is.
    pub(crate) loads_plainly: bool,
    /// Whether every value is stored as it is, with the same lifetime and weight.
    pub(crate) stores_plainly: bool,
    /// Whether a body has a time limit, or tags that are known only at its end.
    pub(crate) watches_bodies: bool,
    /// Whether a claim needs a copy of its key.
    pub(crate) claims_keep_keys: bool,

    /// Whether `set_bypass` is on.
    bypass: std::sync::atomic::AtomicBool,
    pub(crate) recursions: Recursions,
    pub(crate) refreshes: Arc<Refreshes>,
    /// With `max_loads`.
    pub(crate) permits: Option<Arc<Permits>>,
    pub(crate) queued_loads: AtomicU64,
    pub(crate) config: Config,
    pub(crate) context: Arc<Context>,
    pub(crate) this: Weak<Self>,
    /// Whether the context's tag registry knows of this cache.
    pub(crate) tagged: AtomicBool,
    /// Whether a load with `follow` has ever called this cache.
    pub(crate) is_followed: AtomicBool,
    pub(crate) too_many_dependencies: AtomicU64,
    pub(crate) gatherings: Arc<Gatherings>,
}

/// What the engine keeps under the lock of each shard.
#[derive(Default)]
pub(crate) struct Loads {
    pub(crate) flights: Flights<EntryRef>,
    pub(crate) misses: u64,
    pub(crate) coalesced: u64,
    pub(crate) started: u64,
    pub(crate) refreshes: u64,
    pub(crate) failures: u64,
    pub(crate) dependency_invalidations: u64,
    pub(crate) times: LoadTimes,
}

pub(crate) type Shard<'a> = crate::memory::shard::Shard<'a, Loads>;

impl Engine {
    pub(crate) fn new(config: Config, mut memory: crate::memory::config::Config) -> Arc<Self> {
        let context = Arc::clone(&config.reporter.context);
        let local = config.freshness.in_memory(config.store_tier.is_some());
        let sees_hits = local.sliding || memory.logs_hits() || config.hot_keys.is_some();
        let hit_margin = if sees_hits || !context.clock.is_system() {
            NEVER
        } else {
            local.window(local.ttl).saturating_add(COARSE_LAG)
        };
        let local_ttl = local.ttl;
        let lifetimes_differ =
            config.ttl_from.is_some() || config.jitter.is_some() || config.follow;
        let permits =
            config.max_loads.map(|most| Permits::new(most, Some(Arc::clone(&config.takeover))));
        let weighs_negatives = config.weigher.is_some() && config.freshness.negative_ttl > 0;
        let claims_keep_keys = config.weighs_keys || weighs_negatives || config.local_fallback;
        if config.weigher.is_some()
            || config.store_tier.is_some()
            || lifetimes_differ && local.reads_lifetime()
        {
            memory.shape = memory.shape.with_measures();
        }
        let engine = Arc::new_cyclic(|this: &Weak<Self>| Self {
            hasher: context.hasher(),
            hit_margin: AtomicU64::new(hit_margin),
            unobserved_hit_margin: hit_margin,
            memory: Memory::new(memory, Alarm::new(this.clone())),
            local,
            loads_plainly: config.single_flight
                && !config.detach
                && !claims_keep_keys
                && permits.is_none()
                && config.tags.is_none()
                && !config.has_late_tags()
                && config.store_tier.is_none(),
            stores_plainly: !lifetimes_differ && config.weigher.is_none() && local_ttl > 0,
            watches_bodies: config.load_timeout.is_some() || config.has_late_tags(),
            claims_keep_keys,
            bypass: false.into(),
            recursions: Recursions::new(config.has_default_capacity),
            refreshes: Refreshes::new(Arc::clone(&config.takeover), permits.clone()),
            permits,
            queued_loads: AtomicU64::new(0),
            gatherings: Gatherings::new(config.gather.unwrap_or_default(), config.max_batch),
            config,
            context,
            this: this.clone(),
            tagged: AtomicBool::new(false),
            is_followed: AtomicBool::new(false),
            too_many_dependencies: AtomicU64::new(0),
        });
        if engine.config.has_late_tags() {
            engine.register_as_tagged();
        }
        engine.context.caches.add(engine.this.clone());
        engine.rewire();
        engine
    }

    pub(crate) fn name(&self) -> &str {
        &self.config.reporter.name
    }

    /// Hottest first. Empty without the option.
    pub(crate) fn hot_keys(&self) -> Vec<HotKey<Erased>> {
        self.config.hot_keys.as_ref().map_or_else(Vec::new, |hot| hot.list(self.now()))
    }

    pub(crate) fn stats(&self) -> Stats {
        let mut stats = self.memory.stats(|loads, stats| {
            stats.misses += loads.misses;
            stats.coalesced += loads.coalesced;
            stats.loads += loads.started;
            stats.refreshes += loads.refreshes;
            stats.load_failures += loads.failures;
            stats.dependency_invalidations += loads.dependency_invalidations;
            loads.times.add_to(stats);
            stats.loads_in_flight += loads.flights.loads();
        });
        stats.too_many_dependencies = self.too_many_dependencies.load(Relaxed);
        stats.queued_loads = self.queued_loads.load(Relaxed);
        stats.skipped_refreshes = self.refreshes.skipped.load(Relaxed);
        self.store_tier().inspect(|attached| attached.add_stats(&mut stats));
        stats
    }

    #[inline]
    pub(crate) fn store_tier(&self) -> Option<&AttachedTier> {
        self.config.store_tier.as_ref()
    }

    /// Whether errors of a loader that cannot return `None` would be cached.
    #[inline]
    pub(crate) fn keeps_negatives(&self) -> bool {
        self.config.freshness.negative_ttl > 0
    }

    #[inline]
    pub(crate) fn hash(&self, key: &impl Lookup) -> u64 {
        let mut hasher = self.hasher.build_hasher();
        key.feed(&mut hasher);
        hasher.finish()
    }

    pub(crate) fn resize(&self, capacity: u64) {
        self.recursions.may_pin.store(false, Relaxed);
        self.memory.resize(capacity);
    }

    pub(crate) fn set_bypass(&self, bypass: bool) {
        self.bypass.store(bypass, SeqCst);
        self.rewire();
    }

    /// Whether calls run the body without reading or keeping anything.
    #[inline]
    pub(crate) fn is_bypassed(&self) -> bool {
        self.bypass.load(Relaxed) || is_off_in_scope()
    }

    #[cfg(any(feature = "admin", feature = "snapshot"))]
    pub(crate) fn config(&self) -> &Config {
        &self.config
    }

    #[inline]
    pub(crate) fn gathers(&self) -> bool {
        self.config.gather.is_some()
    }

    /// See [`Recursions::outermost`].
    #[inline]
    pub(crate) fn pins_for(&self, load: LoadId) -> Option<LoadId> {
        self.recursions.outermost(&self.memory, self.address_in_memory(), load)
    }

    /// See [`Recursions::unpin`].
    #[inline]
    pub(crate) fn unpin(&self, load: LoadId) {
        if self.recursions.has_pinned() {
            self.recursions.unpin(&self.memory, &self.context.clock, load);
        }
    }

    /// Tells this cache from the others that are alive.
    #[inline]
    pub(crate) fn address_in_memory(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    #[inline]
    pub(crate) fn now(&self) -> Nanos {
        self.context.clock.now()
    }

    pub(crate) fn to_arc(&self) -> Arc<Self> {
        self.this.upgrade().expect("an engine in use is alive")
    }
}

impl Job for Engine {
    fn alarm(&self) -> &Alarm {
        self.memory.alarm()
    }

    fn run(&self) {
        self.memory.sweep();
    }
}

impl Registered for Engine {
    fn name(&self) -> &str {
        self.name()
    }

    fn namespace(&self) -> &str {
        &self.config.reporter.namespace
    }

    fn capacity(&self) -> u64 {
        self.memory.capacity()
    }

    fn stats(&self) -> Stats {
        self.stats()
    }

    fn invalidate_all(&self) -> BoxFuture<'_, Result<(), Error>> {
        Box::pin(self.invalidate_all())
    }

    fn resize(&self, capacity: u64) {
        self.resize(capacity);
    }

    fn set_bypass(&self, bypass: bool) {
        self.set_bypass(bypass);
    }

    fn is_bypassed(&self) -> bool {
        self.bypass.load(Relaxed)
    }

    fn rewire(&self) {
        self.config.reporter.rewire(&|wants_hits| {
            // Again if `set_bypass` came in between, which does not lock the observers.
            let mut was_bypassed = None;
            while let bypass = self.bypass.load(SeqCst)
                && was_bypassed.replace(bypass) != Some(bypass)
            {
                self.hit_margin.store(
                    if wants_hits || bypass { NEVER } else { self.unobserved_hit_margin },
                    SeqCst,
                );
            }
        });
    }

    #[cfg(feature = "admin")]
    fn as_any(&self) -> &dyn std::any::Any {
        self
    }
}

/// Whether the running code is in a test scope that turns caching off.
#[inline]
pub(crate) fn is_off_in_scope() -> bool {
    #[cfg(any(test, feature = "test-util"))]
    return crate::context::scope::bypassed();
    #[cfg(not(any(test, feature = "test-util")))]
    false
}

/// An engine that is borrowed where it can be: a reference count is a write that all
/// threads share.
#[derive(Clone)]
pub enum EngineRef<'a> {
    /// It outlives the call.
    Borrowed(&'a Engine),
    /// The call keeps it alive.
    Shared(Arc<Engine>),
}

impl Deref for EngineRef<'_> {
    type Target = Engine;

    #[inline]
    fn deref(&self) -> &Engine {
        match self {
            Self::Borrowed(engine) => engine,
            Self::Shared(engine) => engine,
        }
    }
}
