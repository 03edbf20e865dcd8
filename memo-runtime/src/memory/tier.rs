//! The memory tier as a whole, and the lookups that take no lock.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::context::events::reporter::Reporter;
use crate::context::tags::Tag;
use crate::memory::config::{Config, OnRemove, UNBOUNDED};
use crate::memory::header::Headers;
use crate::memory::hits::{Hits, SpecialHit};
use crate::memory::index::{Glance, SlotId};
use crate::memory::policy::Policy;
use crate::memory::policy::access_log::AccessLog;
use crate::memory::policy::history::History;
use crate::memory::table::{Entry, Held, Table, Writer};
use crate::memory::tag_index::TagIndex;
use crate::memory::usage::Tick;
use crate::memory::wheel::{self, Wheel};
use crate::rt::clock::{self, Clock};
use crate::rt::housekeeper::Alarm;
use crate::rt::runtimes::RuntimeId;
use crate::rt::sync::Padded;
use crate::rt::sync::atomic::AtomicU64;
use crate::types::erased::ErasedRef;
use crate::types::time::{NEVER, Nanos};

/// Entries by key. Each shard also has an `S`, which shares the lock of its entries.
pub(crate) struct Memory<S> {
    pub(super) table: Table<State<S>>,
    pub(super) hits: Hits,
    pub(super) accesses: Option<Box<AccessLog>>,
    /// Changed only with all shards locked.
    pub(super) capacity: std::sync::atomic::AtomicU64,
    /// The total over all shards, so that a cache evicts only when the whole of it is full. It is
    /// not kept without a limit.
    pub(super) weight: Padded<AtomicU64>,
    /// The weight of removed entries at which a shard frees them.
    pub(super) free_at: std::sync::atomic::AtomicU64,
    pub(super) doorkeeper: bool,
    pub(super) on_remove: Option<OnRemove>,
    pub(super) reporter: Arc<Reporter>,
    pub(super) grace: Nanos,
    pub(super) keeps_last_copies: bool,
    /// Whether removing an entry can run the user's code.
    notes_runtimes: bool,
    pub(super) clock: Clock,
    pub(super) alarm: Alarm,
}

/// What shares the lock of a shard's entries.
pub(super) struct State<S> {
    pub(super) policy: Policy,
    pub(super) extra: S,
    pub(super) wheel: Wheel,
    /// When the housekeeper is to turn the wheel.
    pub(super) sweep_at: Nanos,
    pub(super) weight: u64,
    /// The weight removed since the last attempt to free it.
    pub(super) unfreed: u64,
    pub(super) evictions: u64,
    pub(super) expirations: u64,
    pub(super) tags: Option<Box<TagIndex>>,
    pub(super) doorkeeper: History,
}

impl<S> State<S> {
    pub(super) fn tags_of(&self, slot: SlotId) -> Box<[Tag]> {
        self.tags.as_ref().map(|index| index.tags_of(slot)).unwrap_or_default()
    }

    pub(super) fn slots_with(&self, tag: &str) -> Vec<SlotId> {
        self.tags.as_ref().map(|index| index.slots_with(tag)).unwrap_or_default()
    }
}

impl<S: Default> Memory<S> {
    /// `alarm` must call [`Memory::sweep`].
    pub(crate) fn new(config: Config, alarm: Alarm) -> Self {
        let (logs_hits, shards) = (config.logs_hits(), config.shards());
        let expected = config.expected_in_shard();
        let Config { shape, capacity, doorkeeper, on_remove, reporter, grace, clock, .. } = config;
        let mut eviction = Some(config.eviction);
        let state = |_| State {
            policy: Policy::new(eviction.take().unwrap_or_default(), capacity != UNBOUNDED),
            extra: S::default(),
            wheel: Wheel::default(),
            sweep_at: NEVER,
            weight: 0,
            unfreed: 0,
            evictions: 0,
            expirations: 0,
            tags: None,
            doorkeeper: History::default(),
        };
        Self {
            table: Table::new(shape, expected, (0..shards).map(state)),
            hits: Hits::new(),
            accesses: logs_hits.then(|| Box::new(AccessLog::new())),
            capacity: capacity.into(),
            weight: Padded::default(),
            free_at: free_at(capacity, shards).into(),
            doorkeeper,
            notes_runtimes: shape.needs_drop() || on_remove.is_some(),
            on_remove,
            reporter,
            grace,
            keeps_last_copies: config.keeps_last_copies,
            clock,
            alarm,
        }
    }
}

impl<S> Memory<S> {
    #[inline]
    pub(crate) fn capacity(&self) -> u64 {
        self.capacity.load(Relaxed)
    }

    pub(super) fn is_overfull(&self) -> bool {
        self.weight.0.load(Relaxed) > self.capacity()
    }

    /// Whether one more entry would cause an eviction, in a cache without a weigher.
    #[inline]
    pub(crate) fn is_full(&self) -> bool {
        self.weight.0.load(Relaxed) >= self.capacity()
    }

    /// The runtime to note in an entry that this thread is about to store. Call it outside the lock.
    #[inline]
    pub(crate) fn runtime_here(&self) -> RuntimeId {
        if self.notes_runtimes { RuntimeId::current() } else { RuntimeId::NONE }
    }

    pub(crate) fn alarm(&self) -> &Alarm {
        &self.alarm
    }

    /// See [`Table::glance`]. The entry may be another key's.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn glance(&self, hash: u64, meanwhile: impl FnOnce()) -> Glance<Held<'_>> {
        self.table.glance(hash, meanwhile)
    }

    /// Finds a key's entry, and leaves no trace.
    pub(crate) fn find(
        &self,
        hash: u64,
        matches: impl Fn(ErasedRef<'_>) -> bool,
    ) -> Option<Held<'_>> {
        self.table.find(hash).map(|held| matches(held.entry().key()).then_some(held))?.or_else(
            || {
                // Another key has the same hash. The lock keeps the index still while each is tried.
                let writer = self.table.write(self.table.shard_of(hash));
                let (slot, _) = writer.entries().find(hash as u32, |entry| matches(entry.key()))?;
                Some(writer.hold(slot))
            },
        )
    }

    /// Marks the entry as wanted, and counts a hit. That is all for a policy that logs no hits.
    #[inline]
    pub(crate) fn count_plain_hit(&self, held: &Held<'_>) {
        held.entry().header().touch(Tick(held.tick.load(Relaxed)));
        self.hits.count(held.reader());
    }

    /// Tells the eviction policy that the entry was wanted.
    pub(crate) fn note_access(&self, held: &Held<'_>) {
        held.entry().header().touch(Tick(held.tick.load(Relaxed)));
        if let Some(log) = &self.accesses
            && log.record(held.slot)
            && let Some(mut writer) = self.table.try_write(0)
        {
            replay_hits(log, &mut writer);
        }
    }

    pub(crate) fn count_hit(&self, held: &Held<'_>, special: Option<SpecialHit>) {
        self.hits.count(held.reader());
        special.inspect(|&kind| self.hits.count_special(held.reader(), kind));
    }

    /// When an entry may no longer be served at all.
    #[inline]
    pub(crate) fn discard_at(&self, entry: Entry<'_>) -> Nanos {
        let lifetime = entry.measures().map_or(0, |measures| measures.lifetime);
        self.end_of(entry.header().expires(), entry.header().has_value(), lifetime)
    }

    #[inline]
    pub(super) fn end_of(&self, expires: Nanos, is_value: bool, lifetime: Nanos) -> Nanos {
        match is_value {
            true if self.keeps_last_copies => lifetime.saturating_add(self.grace),
            true => expires.saturating_add(self.grace),
            false => expires,
        }
    }

    /// Has [`Memory::sweep`] run once this cache's clock shows `at`.
    pub(super) fn sweep_by(&self, at: Nanos) {
        if self.clock.is_system() {
            self.alarm.ring_by(at);
        } else if at != NEVER {
            // A test's clock can jump at any moment, so it is polled.
            self.sweep_soon();
        }
    }

    /// Has [`Memory::sweep`] run at the wheels' next step, where other alarms share its wake-up.
    pub(super) fn sweep_soon(&self) {
        self.alarm.ring_by((clock::coarse() + wheel::STEP / 2).next_multiple_of(wheel::STEP));
    }
}

pub(super) fn free_at(capacity: u64, shards: u64) -> u64 {
    capacity / shards / 32
}

/// Tells the policy of the hits since it was last told.
pub(super) fn replay_hits<S>(log: &AccessLog, writer: &mut Writer<'_, State<S>>) {
    let (entries, state) = writer.split();
    let is_known =
        |&slot: &SlotId| entries.vacancies().is_live(slot) && !entries.header(slot).is_pinned();
    log.drain().filter(is_known).for_each(|slot| state.policy.access(slot, &entries));
}
