//! The one engine behind every front: sync and async, single and batch, macro and builder.
//!
//! A call starts with [`Engine::read`]. If that is no plain hit, it becomes a
//! [`Seeker`](seeker::Seeker), which either waits for a load or gets a [`Claim`](claim::Claim)
//! to run one. [`Call`] and [`Batch`] drive seekers for one key and for many.

pub(crate) mod batch;
pub(crate) mod call;
mod change;
mod claim;
pub(crate) mod commands;
#[cfg(any(feature = "admin", feature = "snapshot"))]
pub(crate) mod forms;
mod holders;
pub(crate) mod hot_keys;
#[cfg(feature = "admin")]
pub(crate) mod inspect;
mod measure;
pub(crate) mod read;
mod remote;
#[cfg(feature = "snapshot")]
pub(crate) mod restore;
mod seeker;
pub(crate) mod shared;
mod supervise;
pub(crate) mod tier;

use std::hash::BuildHasher;
use std::ops::Deref;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use foldhash::quality::SeedableRandomState;
use futures_util::future::BoxFuture;

use crate::context::Context;
use crate::context::events::reporter::Reporter;
use crate::context::registry::{Registered, Registration};
#[cfg(any(feature = "admin", feature = "snapshot"))]
use crate::engine::forms::Forms;
use crate::engine::hot_keys::{HotKey, HotKeys};
#[cfg(feature = "admin")]
use crate::engine::inspect::Inspection;
use crate::engine::measure::LoadTimes;
use crate::engine::shared::Shared;
use crate::flight::Flights;
use crate::flight::cycles::LoadId;
use crate::memory::{self, Memory};
use crate::rt::clock::COARSE_LAG;
use crate::rt::housekeeper::{Alarm, Chore};
use crate::rt::sync::atomic::AtomicBool;
use crate::types::error::Error;
use crate::types::freshness::Freshness;
use crate::types::key::{AsHash, Lookup};
use crate::types::outcome::Cacheable;
use crate::types::stats::Stats;
use crate::types::time::{NEVER, Nanos};

pub(crate) type ValueHook<V, R> = Box<dyn Fn(&V) -> R + Send + Sync>;
pub(crate) type TagsOf<K> = Box<dyn Fn(&K) -> Vec<String> + Send + Sync>;

/// What `jitter` takes off a lifetime.
pub enum Jitter {
    Share(f64),
    Amount(Box<dyn Fn() -> Duration + Send + Sync>),
}

/// The options outside the memory tier, once checked.
pub(crate) struct Config<K, V> {
    pub(crate) reporter: Arc<Reporter>,
    pub(crate) freshness: Freshness,
    pub(crate) ttl_from: Option<ValueHook<V, Duration>>,
    pub(crate) jitter: Option<Jitter>,
    pub(crate) weigher: Option<ValueHook<V, u64>>,
    pub(crate) tags: Option<TagsOf<K>>,
    pub(crate) retry_after: Nanos,
    pub(crate) wait_for_refresh: Option<Duration>,
    pub(crate) load_timeout: Option<Duration>,
    pub(crate) detach: bool,
    pub(crate) inline_refresh: bool,
    pub(crate) single_flight: bool,
    #[cfg(any(feature = "admin", feature = "snapshot"))]
    pub(crate) forms: Forms<K, V>,
    pub(crate) hot_keys: Option<Box<HotKeys<K>>>,
    pub(crate) shared: Option<Shared<K, V>>,
}

/// A cache, without the options that depend on its error type.
pub struct Engine<K, V> {
    hasher: SeedableRandomState,
    /// A value of the usual kind that expires later than this after the coarse time is a
    /// hit with nothing to decide. [`NEVER`] if every hit has more to do.
    horizon: AtomicU64,
    /// What `horizon` is while no observer wants hits.
    unobserved_horizon: Nanos,
    memory: Memory<K, V, Loads<K, V>>,
    /// How entries in memory age. With a store they have no windows: see [`remote`].
    local: Freshness,
    config: Config<K, V>,
    realm: Arc<Context>,
    this: Weak<Self>,
    /// Whether the realm's tag registry knows of this cache.
    tagged: AtomicBool,
    registration: Registration,
}

/// What the engine keeps under the lock of each shard.
struct Loads<K, V> {
    flights: Flights<K, V>,
    misses: u64,
    coalesced: u64,
    started: u64,
    refreshes: u64,
    failures: u64,
    times: LoadTimes,
}

impl<K, V> Default for Loads<K, V> {
    fn default() -> Self {
        Self {
            flights: Flights::default(),
            misses: 0,
            coalesced: 0,
            started: 0,
            refreshes: 0,
            failures: 0,
            times: LoadTimes::default(),
        }
    }
}

type Shard<'a, K, V> = crate::memory::shard::Shard<'a, K, V, Loads<K, V>>;

impl<K: Cacheable, V: Cacheable> Engine<K, V> {
    pub(crate) fn new(config: Config<K, V>, memory: memory::Config<K, V>) -> Arc<Self> {
        let realm = Arc::clone(&config.reporter.context);
        let freshness = config.freshness.in_memory(config.shared.is_some());
        let counts_hits = freshness.sliding || memory.logs_hits() || config.hot_keys.is_some();
        let horizon = if counts_hits || !realm.clock.is_system() {
            NEVER
        } else {
            freshness.window(freshness.ttl).saturating_add(COARSE_LAG)
        };
        let engine = Arc::new_cyclic(|this: &Weak<Self>| Self {
            hasher: realm.hasher(),
            horizon: AtomicU64::new(horizon),
            unobserved_horizon: horizon,
            local: freshness,
            memory: Memory::new(memory, Alarm::new(this.clone())),
            config,
            registration: Registration::new(Arc::clone(&realm.caches)),
            realm,
            this: this.clone(),
            tagged: AtomicBool::new(false),
        });
        engine.registration.complete(&engine);
        engine
    }

    #[cfg(feature = "snapshot")]
    pub(crate) fn reporter(&self) -> &Reporter {
        &self.config.reporter
    }

    pub(crate) fn name(&self) -> &str {
        &self.config.reporter.name
    }

    /// Hottest first. Empty without the option.
    pub(crate) fn hot_keys(&self) -> Vec<HotKey<K>> {
        self.config.hot_keys.as_ref().map_or_else(Vec::new, |hot| hot.list(self.now()))
    }

    pub(crate) fn stats(&self) -> Stats {
        let mut stats = self.memory.stats(|loads, stats| {
            stats.misses += loads.misses;
            stats.coalesced += loads.coalesced;
            stats.loads += loads.started;
            stats.refreshes += loads.refreshes;
            stats.load_failures += loads.failures;
            loads.times.add_to(stats);
            stats.loads_in_flight += loads.flights.loads();
        });
        self.shared().inspect(|shared| shared.add_stats(&mut stats));
        stats
    }

    #[inline]
    fn shared(&self) -> Option<&Shared<K, V>> {
        self.config.shared.as_ref()
    }

    /// The run of the body that a refresh would be, if it can be spawned.
    fn background(&self, means: seeker::Means) -> Option<LoadId> {
        means.background.filter(|_| !self.config.inline_refresh && crate::rt::executor::can_spawn())
    }

    /// Whether errors of a loader that cannot return `None` would be cached.
    pub(crate) fn keeps_negatives(&self) -> bool {
        self.config.freshness.negative_ttl > 0
    }

    #[inline]
    fn hash(&self, key: &impl Lookup) -> u64 {
        self.hasher.hash_one(AsHash(key))
    }

    fn now(&self) -> Nanos {
        self.realm.clock.now()
    }
}

impl<K: Cacheable, V: Cacheable> Chore for Engine<K, V> {
    fn alarm(&self) -> &Alarm {
        self.memory.alarm()
    }

    fn run(&self) {
        self.memory.sweep();
    }
}

impl<K: Cacheable, V: Cacheable> Registered for Engine<K, V> {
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

    fn rewire(&self) {
        self.config.reporter.rewire(&|wants_hits| {
            self.horizon.store(if wants_hits { NEVER } else { self.unobserved_horizon }, Relaxed);
        });
    }

    #[cfg(feature = "admin")]
    fn inspection(self: Arc<Self>) -> Box<dyn std::any::Any> {
        Box::new(self as Arc<dyn Inspection>)
    }
}

/// Whether the running code is in a test scope that turns caching off.
#[inline]
fn bypassed() -> bool {
    #[cfg(any(test, feature = "test-util"))]
    return crate::context::scope::bypassed();
    #[cfg(not(any(test, feature = "test-util")))]
    false
}

/// An engine that is borrowed where it can be: a reference count is a write that all
/// threads share.
pub enum EngineRef<'a, K, V> {
    /// It outlives the call.
    Borrowed(&'a Engine<K, V>),
    /// The call keeps it alive.
    Shared(Arc<Engine<K, V>>),
}

impl<K, V> EngineRef<'_, K, V> {
    pub(crate) fn to_arc(&self) -> Arc<Engine<K, V>> {
        self.this.upgrade().expect("an engine in use is alive")
    }
}

impl<K, V> Clone for EngineRef<'_, K, V> {
    #[inline]
    fn clone(&self) -> Self {
        match self {
            Self::Borrowed(engine) => Self::Borrowed(engine),
            Self::Shared(engine) => Self::Shared(Arc::clone(engine)),
        }
    }
}

impl<K, V> Deref for EngineRef<'_, K, V> {
    type Target = Engine<K, V>;

    #[inline]
    fn deref(&self) -> &Engine<K, V> {
        match self {
            Self::Borrowed(engine) => engine,
            Self::Shared(engine) => engine,
        }
    }
}
