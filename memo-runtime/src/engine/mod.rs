//! The one engine behind every front: sync and async, single and batch, macro and builder.
//!
//! A call starts with [`Engine::read`]. If that is no plain hit, it becomes a
//! [`Seeker`](seeker::Seeker), which either waits for a load or gets a [`Claim`](claim::Claim)
//! to run one. [`Call`] and [`Batch`] drive seekers for one key and for many.

mod batch;
mod call;
mod change;
mod claim;
mod commands;
mod read;
mod remote;
mod seeker;
mod supervise;
pub(crate) mod tier;

use std::hash::BuildHasher;
use std::ops::Deref;
use std::sync::{Arc, Weak};
use std::time::Duration;

use foldhash::quality::SeedableRandomState;

pub use batch::Batch;
pub use call::{Call, Next};
pub use commands::Target;
pub use read::Miss;
pub(crate) use remote::Shared;

use crate::Stats;
use crate::clock::{COARSE_LAG, NEVER, Nanos};
use crate::flight::{Flights, LoadId};
use crate::freshness::Freshness;
use crate::housekeeper::{Alarm, Chore};
use crate::key::{AsHash, Lookup};
use crate::memory::{self, Memory};
use crate::outcome::Cacheable;
use crate::realm::Realm;
use crate::sync::atomic::AtomicBool;

pub(crate) type ValueHook<V, R> = Box<dyn Fn(&V) -> R + Send + Sync>;
pub(crate) type TagsOf<K> = Box<dyn Fn(&K) -> Vec<String> + Send + Sync>;

/// What `jitter` takes off a lifetime.
pub enum Jitter {
    Share(f64),
    Amount(Box<dyn Fn() -> Duration + Send + Sync>),
}

/// The options outside the memory tier, once checked.
pub(crate) struct Config<K, V> {
    pub(crate) name: String,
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
    pub(crate) shared: Option<Shared<K, V>>,
}

/// A cache, without the options that depend on its error type.
pub struct Engine<K, V> {
    hasher: SeedableRandomState,
    /// A value of the usual kind that expires later than this after the coarse time is a
    /// hit with nothing to decide. [`NEVER`] if every hit has more to do.
    horizon: Nanos,
    memory: Memory<K, V, Loads<K, V>>,
    /// How entries in memory age. With a store they have no windows: see [`remote`].
    local: Freshness,
    config: Config<K, V>,
    realm: Arc<Realm>,
    this: Weak<Self>,
    /// Whether the realm's tag registry knows of this cache.
    tagged: AtomicBool,
}

/// What the engine keeps under the lock of each shard.
struct Loads<K, V> {
    flights: Flights<K, V>,
    misses: u64,
    coalesced: u64,
    started: u64,
    refreshes: u64,
    failures: u64,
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
        }
    }
}

type Shard<'a, K, V> = memory::Shard<'a, K, V, Loads<K, V>>;

impl<K: Cacheable, V: Cacheable> Engine<K, V> {
    pub(crate) fn new(
        config: Config<K, V>,
        memory: memory::Config<K, V>,
        realm: Arc<Realm>,
    ) -> Arc<Self> {
        let freshness = config.freshness.in_memory(config.shared.is_some());
        let horizon = if freshness.sliding || memory.logs_hits() || !realm.clock.is_system() {
            NEVER
        } else {
            freshness.window(freshness.ttl).saturating_add(COARSE_LAG)
        };
        Arc::new_cyclic(|this: &Weak<Self>| Self {
            hasher: realm.hasher(),
            horizon,
            local: freshness,
            memory: Memory::new(memory, Alarm::new(this.clone())),
            config,
            realm,
            this: this.clone(),
            tagged: AtomicBool::new(false),
        })
    }

    pub(crate) fn name(&self) -> &str {
        &self.config.name
    }

    pub(crate) fn stats(&self) -> Stats {
        let mut stats = self.memory.stats(|loads, stats| {
            stats.misses += loads.misses;
            stats.coalesced += loads.coalesced;
            stats.loads += loads.started;
            stats.refreshes += loads.refreshes;
            stats.load_failures += loads.failures;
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
        means.background.filter(|_| !self.config.inline_refresh && crate::executor::can_spawn())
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

/// Whether the running code is in a test scope that turns caching off.
#[inline]
fn bypassed() -> bool {
    #[cfg(any(test, feature = "test-util"))]
    return crate::scope::bypassed();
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
