//! A locked shard: every change to the memory tier.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Relaxed;

use crate::context::tags::Tag;
use crate::memory::entry::{Entry, Record};
use crate::memory::header::{Header, Headers};
use crate::memory::index::SlotId;
use crate::memory::policy::Policy;
use crate::memory::policy::access_log::AccessLog;
use crate::memory::policy::history::History;
use crate::memory::table::{self, Hashed, Items, Kept};
use crate::memory::tag_index::TagIndex;
use crate::memory::wheel::Wheel;
use crate::memory::{Memory, next_step};
use crate::types::removal::RemovalCause;
use crate::types::stats::Stats;
use crate::types::time::{NEVER, Nanos};

/// The most removed entries that wait to be freed, unless a reader holds them up.
const RECLAIM_BATCH: usize = 64;

std::thread_local! {
    /// Whether this thread is in an `on_remove`. If that asks for a cache's size, it must not
    /// start a sweep, whose `on_remove` would start the next.
    pub(super) static NOTIFYING: Cell<bool> = const { Cell::new(false) };
}

pub(crate) struct NewEntry<'a, K, V> {
    pub(crate) hash: u64,
    pub(crate) key: K,
    pub(crate) record: Record<V>,
    pub(crate) expires: Nanos,
    pub(crate) tags: &'a [Tag],
    pub(crate) admission: Admission,
}

/// Whether a doorkeeper may turn an entry away.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Admission {
    Screened,
    Always,
}

/// What shares the lock of a shard's entries.
pub(super) struct State<S> {
    pub(super) policy: Policy,
    extra: S,
    wheel: Wheel,
    /// The weight removed since the last attempt to free it.
    unreclaimed: u64,
    evictions: u64,
    expirations: u64,
    pub(super) tags: Option<Box<TagIndex>>,
    doorkeeper: History,
}

impl<S: Default> State<S> {
    pub(super) fn new(policy: Policy) -> Self {
        Self {
            policy,
            extra: S::default(),
            wheel: Wheel::default(),
            unreclaimed: 0,
            evictions: 0,
            expirations: 0,
            tags: None,
            doorkeeper: History::default(),
        }
    }
}

type Writer<'a, K, V, S> = table::Writer<'a, Entry<K, V>, AtomicU16, State<S>>;

impl<K, V> Headers for Items<'_, Entry<K, V>> {
    #[inline]
    fn header(&self, slot: SlotId) -> &Header {
        &self.get(slot).header
    }
}

pub(crate) struct Shard<'a, K, V, S> {
    // Fields are dropped in order: the lock is released before users' code runs.
    pub(super) writer: Writer<'a, K, V, S>,
    after: Aftermath<'a, K, V, S>,
}

/// What is left to do once the lock is released. Dropping it does it.
pub(crate) struct Aftermath<'a, K, V, S> {
    memory: &'a Memory<K, V, S>,
    shard: usize,
    removed: Option<Kept<'a, Entry<K, V>, RemovalCause>>,
    garbage: Vec<Entry<K, V>>,
    sweep_by: Nanos,
    has_backlog: bool,
}

impl<'a, K, V, S> Shard<'a, K, V, S> {
    #[inline]
    pub(super) fn new(memory: &'a Memory<K, V, S>, shard: usize) -> Self {
        let after = Aftermath {
            memory,
            shard,
            removed: None,
            garbage: Vec::new(),
            sweep_by: NEVER,
            has_backlog: false,
        };
        Self { writer: memory.table.write(shard), after }
    }

    /// Releases the lock, and leaves it to the caller when users' code runs.
    #[inline]
    pub(crate) fn unlock(self) -> Aftermath<'a, K, V, S> {
        self.after
    }

    #[inline]
    pub(crate) fn extra(&mut self) -> &mut S {
        &mut self.writer.split().1.extra
    }

    #[inline]
    pub(crate) fn find(
        &self,
        hash: u64,
        matches: impl Fn(&K) -> bool,
    ) -> Option<(SlotId, &Entry<K, V>)> {
        self.writer.items().find(hash, |entry| matches(&entry.key))
    }

    pub(crate) fn entry(&self, slot: SlotId) -> &Entry<K, V> {
        self.writer.items().get(slot)
    }

    /// Stores an entry in place of `old`, evicting as needed. If it is turned away or
    /// cannot fit, `old` goes all the same.
    pub(crate) fn store(
        &mut self,
        new: NewEntry<'_, K, V>,
        mut old: Option<SlotId>,
        now: Nanos,
    ) -> Option<SlotId> {
        let memory = self.after.memory;
        let entry = Entry {
            header: Header::new(new.hash as u32, new.expires),
            key: new.key,
            record: new.record,
        };
        let weight = entry.record.weight();
        if let Some(log) = &memory.accesses {
            replay_hits(log, &mut self.writer);
        }
        if !self.make_room(&entry, &mut old, new.admission, now) {
            self.after.garbage.push(entry);
            if let Some(old) = old {
                self.remove(old, RemovalCause::Replaced, now);
            }
            self.reclaim();
            return None;
        }
        let discard_at = memory.discard_at(&entry);
        let standing = old.map(|old| {
            self.note_removal(old, RemovalCause::Replaced, now);
            Policy::standing(old, &self.writer.items())
        });
        let slot = self.writer.insert(entry, old);
        let tick = self.writer.public();
        let (items, state) = self.writer.split();
        match standing {
            Some(standing) => state.policy.replace(standing, slot, weight, &items),
            None => state.policy.insert(slot, weight, &items),
        }
        if tick.load(Relaxed) != state.policy.now().0 {
            tick.store(state.policy.now().0, Relaxed);
        }
        if !new.tags.is_empty() {
            state.tags.get_or_insert_default().insert(slot, new.tags);
        }
        if let Some(at) =
            state.wheel.set_by((slot >> Entry::<K, V>::PAGE_BITS) as usize, discard_at)
        {
            self.after.sweep_by = self.after.sweep_by.min(at);
        }
        let is_due = state.unreclaimed > memory.reclaim_at;
        match self.writer.backlog() {
            0 => {}
            backlog if is_due || backlog >= RECLAIM_BATCH || old.is_some() => self.reclaim(),
            _ => self.after.has_backlog = true,
        }
        Some(slot)
    }

    /// Counts the entry's weight in place of `old`'s, which it may evict too.
    fn make_room(
        &mut self,
        entry: &Entry<K, V>,
        old: &mut Option<SlotId>,
        admission: Admission,
        now: Nanos,
    ) -> bool {
        let memory = self.after.memory;
        let (total, weight) = (&memory.weight.0, entry.record.weight());
        if weight > memory.capacity {
            return false;
        }
        let mut screened = memory.doorkeeper && admission == Admission::Screened && old.is_none();
        // Weight that is counted in the total and passes to the new entry, so that a full
        // cache's evictions leave the total unwritten.
        let mut inherited = old.map_or(0, |old| self.writer.items().get(old).record.weight());
        while inherited < weight {
            let add = |total: u64| {
                total.checked_add(weight - inherited).filter(|&sum| sum <= memory.capacity)
            };
            if total.fetch_update(Relaxed, Relaxed, add).is_ok() {
                return true;
            }
            let (items, state) = self.writer.split();
            if std::mem::take(&mut screened)
                && !state.doorkeeper.seen_before(entry.header.hash, items.len())
            {
                return false;
            }
            if let Some(likely) = state.policy.warm(entry.header.hash, &items) {
                items.warm(likely);
            }
            let Some(victim) = state.policy.victim(&items, |slot| items.vacancies().is_live(slot))
            else {
                total.fetch_sub(inherited, Relaxed);
                return false;
            };
            if old.take_if(|old| *old == victim).is_some() {
                self.take_out(victim, RemovalCause::Replaced, now);
            } else {
                inherited += self.take_out(victim, RemovalCause::Evicted, now);
            }
        }
        if inherited > weight {
            total.fetch_sub(inherited - weight, Relaxed);
        }
        true
    }

    /// Removes an entry. [`Shard::reclaim`] must follow before the lock is released.
    pub(crate) fn remove(&mut self, slot: SlotId, cause: RemovalCause, now: Nanos) {
        let weight = self.take_out(slot, cause, now);
        self.after.memory.weight.0.fetch_sub(weight, Relaxed);
    }

    pub(crate) fn remove_all(&mut self, now: Nanos) {
        for page in 0..self.writer.items().vacancies().pages() {
            for slot in self.writer.items().vacancies().live_on(page) {
                self.remove(slot, RemovalCause::Invalidated, now);
            }
        }
        self.reclaim();
    }

    pub(crate) fn remove_tagged(&mut self, tag: &str, cause: RemovalCause, now: Nanos) {
        let Some(index) = &self.writer.split().1.tags else { return };
        for slot in index.slots_with(tag) {
            self.remove(slot, cause, now);
        }
        self.reclaim();
    }

    /// Frees the removed entries that no reader is looking at. The housekeeper frees the rest.
    pub(crate) fn reclaim(&mut self) {
        self.writer.reclaim(&mut self.after.garbage);
        self.after.has_backlog = self.writer.backlog() > 0;
        let (items, state) = self.writer.split();
        state.unreclaimed = 0;
        state.doorkeeper.release_if_oversized(items.len());
    }

    /// Removes the expired entries of one page, and tells whether there may be more.
    pub(super) fn sweep(mut self, now: Nanos) -> bool {
        let page = self.writer.split().1.wheel.pop(now);
        if let Some(page) = page {
            let next = self.remove_expired(page, now);
            self.writer.split().1.wheel.set_by(page, next);
        } else {
            self.after.sweep_by = self.writer.split().1.wheel.next_turn();
        }
        if self.writer.backlog() > 0 {
            self.reclaim();
        }
        page.is_some()
    }

    /// Returns when the first of the page's other entries expires.
    fn remove_expired(&mut self, page: usize, now: Nanos) -> Nanos {
        let mut next = NEVER;
        for slot in self.writer.items().vacancies().live_on(page) {
            match self.after.memory.discard_at(self.writer.items().get(slot)) {
                at if at <= now => self.remove(slot, RemovalCause::Expired, now),
                at => next = next.min(at),
            }
        }
        next
    }

    /// Removes what has expired within the wheel's current step, which a sweep leaves.
    pub(super) fn remove_just_expired(&mut self, now: Nanos) {
        for page in self.writer.split().1.wheel.imminent(now) {
            self.remove_expired(page, now);
            self.reclaim();
        }
    }

    pub(super) fn add_stats(&mut self, stats: &mut Stats) {
        let (items, state) = self.writer.split();
        stats.entries += items.len() as u64;
        stats.evictions += state.evictions;
        stats.expirations += state.expirations;
    }

    /// Removes an entry and returns its weight, which is still counted in the total.
    fn take_out(&mut self, slot: SlotId, cause: RemovalCause, now: Nanos) -> u64 {
        let weight = self.note_removal(slot, cause, now);
        let (items, state) = self.writer.split();
        state.policy.remove(slot, cause == RemovalCause::Evicted, &items);
        self.writer.remove(slot);
        weight
    }

    /// The books that a removal and a replacement both keep. Returns the entry's weight.
    fn note_removal(&mut self, slot: SlotId, cause: RemovalCause, now: Nanos) -> u64 {
        let memory = self.after.memory;
        let (items, state) = self.writer.split();
        let entry = items.get(slot);
        let cause = if memory.discard_at(entry) <= now { RemovalCause::Expired } else { cause };
        let weight = entry.record.weight();
        state.unreclaimed = state.unreclaimed.saturating_add(weight);
        state.evictions += u64::from(cause == RemovalCause::Evicted);
        state.expirations += u64::from(cause == RemovalCause::Expired);
        if let Some(index) = &mut state.tags {
            index.remove(slot);
        }
        if memory.on_remove.is_some() && entry.record.value().is_some()
            || memory.watcher.is_watching()
        {
            self.writer.keep(slot, cause, &mut self.after.removed);
        }
        weight
    }
}

/// Tells the policy of the hits since it was last told.
pub(super) fn replay_hits<K, V, S>(log: &AccessLog, writer: &mut Writer<'_, K, V, S>) {
    let (items, state) = writer.split();
    for slot in log.drain().filter(|&slot| items.vacancies().is_live(slot)) {
        state.policy.access(slot, &items);
    }
}

impl<K, V, S> Aftermath<'_, K, V, S> {
    #[cold]
    fn notify(&mut self) {
        let Some(removed) = self.removed.take() else { return };
        let Memory { on_remove, watcher, .. } = self.memory;
        let outer = NOTIFYING.replace(true);
        for (entry, &cause) in removed.iter() {
            if let (Some(on_remove), Some(value)) = (on_remove, entry.record.value()) {
                // The caller at hand did not ask for this entry, so a panic is not its own.
                let _ = catch_unwind(AssertUnwindSafe(|| on_remove(&entry.key, value, cause)));
            }
            if watcher.is_watching() {
                watcher.removed(entry.header.hash, cause);
            }
        }
        NOTIFYING.set(outer);
        drop(removed);
        Shard::new(self.memory, self.shard).reclaim();
    }
}

impl<K, V, S> Drop for Aftermath<'_, K, V, S> {
    #[inline]
    fn drop(&mut self) {
        if self.sweep_by != NEVER {
            self.memory.sweep_by(self.sweep_by);
        }
        if self.removed.is_some() {
            self.notify();
        } else if self.has_backlog {
            self.memory.alarm.ring_by(next_step());
        }
        if !self.garbage.is_empty() {
            table::drop_each(std::mem::take(&mut self.garbage));
        }
    }
}
