//! The memory tier: a typed table, eviction and expiry.
//!
//! A hit takes no lock. Everything else locks one shard, and leaves users' `Drop` and
//! `on_remove` for after the lock is released.

pub(crate) mod entry;
mod header;
mod index;
pub(crate) mod policy;
#[cfg(feature = "snapshot")]
pub(crate) mod ranking;
pub(crate) mod readers;
pub(crate) mod shard;
mod table;
mod tag_index;
mod usage;
mod vacancies;
mod wheel;

use std::sync::Arc;
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Relaxed;

use crate::context::events::reporter::Reporter;
use crate::memory::entry::Entry;
use crate::memory::policy::Policy;
use crate::memory::policy::access_log::AccessLog;
use crate::memory::policy::custom::Eviction;
use crate::memory::readers::SpecialHit;
use crate::memory::shard::{Shard, State};
use crate::memory::table::Table;
use crate::memory::usage::Tick;
use crate::rt::clock::{self, Clock};
use crate::rt::housekeeper::Alarm;
use crate::rt::sync::Padded;
use crate::rt::sync::atomic::AtomicU64;
use crate::types::removal::RemovalCause;
use crate::types::stats::Stats;
use crate::types::time::{NEVER, Nanos};

pub(crate) type OnRemove<K, V> = Box<dyn Fn(&K, &V, RemovalCause) + Send + Sync>;

/// Is told of each entry that leaves, by its half of the key's hash, outside any lock.
pub(crate) trait Watcher: Send + Sync {
    fn is_watching(&self) -> bool;
    fn removed(&self, hash: u32, cause: RemovalCause);
}

impl Watcher for Reporter {
    fn is_watching(&self) -> bool {
        self.is_observed()
    }

    fn removed(&self, hash: u32, cause: RemovalCause) {
        self.removed(hash, cause);
    }
}

/// The fewest entries that make a shard, so that each has a fair sample of the keys.
const MIN_SHARD_ENTRIES: u64 = 4096;
const MAX_SHARDS: u64 = 64;
const UNBOUNDED_SHARDS: u64 = 16;

pub(crate) struct Config<K, V> {
    /// `u64::MAX` for no limit.
    pub(crate) capacity: u64,
    pub(crate) weighted: bool,
    pub(crate) eviction: Eviction,
    pub(crate) doorkeeper: bool,
    pub(crate) on_remove: Option<OnRemove<K, V>>,
    pub(crate) watcher: Arc<dyn Watcher>,
    /// How long a value is kept after it has expired.
    pub(crate) grace: Nanos,
    pub(crate) clock: Clock,
}

impl<K, V> Config<K, V> {
    /// Whether the policy needs every hit, which [`Reading::glance`] does not give it.
    pub(crate) fn logs_hits(&self) -> bool {
        matches!(self.eviction, Eviction::Lru | Eviction::Custom(_))
    }
}

/// Entries by key. Each shard also has an `S`, which shares the lock of its entries.
pub(crate) struct Memory<K, V, S> {
    table: Table<Entry<K, V>, AtomicU16, State<S>>,
    accesses: Option<Box<AccessLog>>,
    capacity: u64,
    /// The total over all shards, so that a cache evicts only when the whole of it is full.
    weight: Padded<AtomicU64>,
    /// The weight of removed entries at which a shard tries to free them.
    reclaim_at: u64,
    doorkeeper: bool,
    on_remove: Option<OnRemove<K, V>>,
    watcher: Arc<dyn Watcher>,
    grace: Nanos,
    clock: Clock,
    alarm: Alarm,
}

/// Looks up entries without a lock. They stay in place until this is dropped.
pub(crate) struct Reading<'a, K, V, S> {
    memory: &'a Memory<K, V, S>,
    reading: table::Reading<'a, Entry<K, V>, AtomicU16, State<S>>,
}

impl<K, V, S: Default> Memory<K, V, S> {
    /// `alarm` must call [`Memory::sweep`].
    pub(crate) fn new(config: Config<K, V>, alarm: Alarm) -> Self {
        let logs_hits = config.logs_hits();
        let Config { capacity, weighted, eviction, doorkeeper, on_remove, watcher, grace, clock } =
            config;
        // Exact orders need one queue, and a heavy value may need the room of any entry.
        let shards = match eviction {
            _ if capacity == u64::MAX => UNBOUNDED_SHARDS,
            Eviction::Adaptive if !weighted => {
                1 << (capacity / MIN_SHARD_ENTRIES).clamp(1, MAX_SHARDS).ilog2()
            }
            _ => 1,
        };
        let mut eviction = Some(eviction);
        let shard =
            |_| (AtomicU16::new(0), State::new(Policy::new(eviction.take().unwrap_or_default())));
        Self {
            table: Table::new((0..shards).map(shard)),
            accesses: logs_hits.then(|| Box::new(AccessLog::new())),
            capacity,
            weight: Padded::default(),
            reclaim_at: capacity / shards / 32,
            doorkeeper,
            on_remove,
            watcher,
            grace,
            clock,
            alarm,
        }
    }
}

impl<K, V, S> Memory<K, V, S> {
    #[inline]
    pub(crate) fn read(&self) -> Reading<'_, K, V, S> {
        Reading { memory: self, reading: self.table.read() }
    }

    #[inline]
    pub(crate) fn lock(&self, hash: u64) -> Shard<'_, K, V, S> {
        Shard::new(self, self.table.shard_of(hash))
    }

    /// Locks each shard as the iterator reaches it, always in the same order.
    pub(crate) fn shards(&self) -> impl Iterator<Item = Shard<'_, K, V, S>> {
        (0..self.table.shards()).map(|number| Shard::new(self, number))
    }

    pub(crate) fn capacity(&self) -> u64 {
        self.capacity
    }

    pub(crate) fn alarm(&self) -> &Alarm {
        &self.alarm
    }

    /// Removes what has expired and frees what was removed. Shards take turns, a page at a
    /// time: a caller that waits for one would lose it to a sweep that locked it again at once.
    pub(crate) fn sweep(&self) {
        let now = self.clock.now();
        let mut unfinished: Vec<_> = (0..self.table.shards()).collect();
        while !unfinished.is_empty() {
            unfinished.retain(|&number| Shard::new(self, number).sweep(now));
        }
    }

    /// Calls `visit` with each entry, without the lock.
    pub(crate) fn for_each(&self, mut visit: impl FnMut(&Entry<K, V>)) {
        for number in 0..self.table.shards() {
            let mut kept = None;
            let writer = self.table.write(number);
            for slot in writer.items().vacancies().live() {
                writer.keep(slot, (), &mut kept);
            }
            drop(writer);
            kept.iter().flat_map(table::Kept::iter).for_each(|(entry, ())| visit(entry));
        }
    }

    /// Sweeps, fills in the figures that the memory tier keeps, and shows `each` every shard's `S`.
    pub(crate) fn stats(&self, mut each: impl FnMut(&S, &mut Stats)) -> Stats {
        if !shard::NOTIFYING.get() {
            self.sweep();
            let now = self.clock.now();
            self.shards().for_each(|mut shard| shard.remove_just_expired(now));
        }
        let readers = self.table.readers();
        let mut stats = Stats {
            stale_hits: readers.special_hits(SpecialHit::Stale),
            negative_hits: readers.special_hits(SpecialHit::Negative),
            hits: readers.hits(),
            ..Stats::default()
        };
        for mut shard in self.shards() {
            shard.add_stats(&mut stats);
            each(shard.extra(), &mut stats);
        }
        stats.weight = self.weight.0.load(Relaxed);
        stats
    }

    /// When an entry may no longer be served at all.
    pub(crate) fn discard_at(&self, entry: &Entry<K, V>) -> Nanos {
        let grace = if entry.record.value().is_some() { self.grace } else { 0 };
        entry.header.expires().saturating_add(grace)
    }

    /// Has [`Memory::sweep`] run once this cache's clock shows `at`.
    fn sweep_by(&self, at: Nanos) {
        if self.clock.is_system() {
            self.alarm.ring_by(at);
        } else if at != NEVER {
            // A test's clock can jump at any moment, so it is polled.
            self.alarm.ring_by(next_step());
        }
    }

    #[cold]
    fn log_hit(&self, log: &AccessLog, slot: index::SlotId) {
        if log.record(slot)
            && let Some(mut writer) = self.table.try_write(0)
        {
            shard::replay_hits(log, &mut writer);
        }
    }
}

/// The system time of the wheels' next step. Alarms that meet there share one wake-up.
fn next_step() -> Nanos {
    (clock::coarse() + wheel::STEP / 2).next_multiple_of(wheel::STEP)
}

impl<K, V, S> Reading<'_, K, V, S> {
    /// [`Reading::access`] for the first place that the key may be in, where most keys are.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn glance(
        &self,
        hash: u64,
        meanwhile: impl FnOnce(),
        matches: impl Fn(&K) -> bool,
    ) -> Option<&Entry<K, V>> {
        let (entry, tick) = self
            .reading
            .first_candidate(hash, meanwhile)
            .filter(|(entry, _)| matches(&entry.key))?;
        entry.header.touch(Tick(tick.load(Relaxed)));
        Some(entry)
    }

    /// Finds an entry, and tells the eviction policy that it was wanted.
    #[inline]
    pub(crate) fn access(&self, hash: u64, matches: impl Fn(&K) -> bool) -> Option<&Entry<K, V>> {
        let (slot, entry, tick) = self.reading.find(hash, |entry| matches(&entry.key))?;
        entry.header.touch(Tick(tick.load(Relaxed)));
        if let Some(log) = &self.memory.accesses {
            self.memory.log_hit(log, slot);
        }
        Some(entry)
    }

    /// Finds an entry, and leaves no trace.
    pub(crate) fn peek(&self, hash: u64, matches: impl Fn(&K) -> bool) -> Option<&Entry<K, V>> {
        self.reading.find(hash, |entry| matches(&entry.key)).map(|(_, entry, _)| entry)
    }

    #[inline]
    pub(crate) fn count_hit(&mut self, special: Option<SpecialHit>) {
        self.reading.count_hit(special);
    }
}
