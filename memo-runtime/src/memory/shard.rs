//! A locked shard: every change to the memory tier.

use std::hint::cold_path;
use std::sync::atomic::Ordering::Relaxed;

use crate::context::tags::Tag;
use crate::memory::config::UNBOUNDED;
use crate::memory::deferred::{Deferred, FREE_BATCH, Freeing, Removed, is_removing, may_wait};
use crate::memory::header::{Header, Headers};
use crate::memory::index::SlotId;
use crate::memory::policy::Policy;
use crate::memory::table::{Entry, Held, Measures, Record, Which, Writer};
use crate::memory::tag_index::bit_of;
use crate::memory::tier::{Memory, State, replay_hits};
use crate::memory::vacancies::page_of;
use crate::rt::runtimes::RuntimeId;
use crate::types::erased::{Erased, ErasedRef};
use crate::types::removal::RemovalCause;
use crate::types::time::{MILLISECOND, NEVER, Nanos};

/// How late the housekeeper may be before writers expire entries themselves. It can be stuck in
/// any cache's `on_remove` or `Drop`.
const MAX_SWEEP_DELAY: Nanos = 1_000 * MILLISECOND;

/// A shard of a full cache that has fewer entries than this gets room from another.
const SPARSE_SHARD: u64 = 16;

/// An entry that is to be stored, apart from its key and its record.
pub(crate) struct NewEntry<'a> {
    pub(crate) hash: u64,
    pub(crate) expires: Nanos,
    pub(crate) tags: &'a [Tag],
    pub(crate) admission: Admission,
    pub(crate) runtime: RuntimeId,
    /// Whether its lifetime is not the cache's. See [`Header::has_own_lifetime`].
    pub(crate) has_own_lifetime: bool,
}

/// How an entry gets its room.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Admission {
    /// A doorkeeper may turn it away.
    Screened,
    Always,
    /// It takes none until [`Shard::unpin`], unless it replaces an entry that has some.
    Pinned,
}

/// Names an entry from one lock to the next, with no need to compare its key again.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct EntryRef {
    pub(super) slot: SlotId,
    pub(super) stamp: u32,
}

impl EntryRef {
    #[inline]
    fn new(slot: SlotId, header: &Header) -> Self {
        Self { slot, stamp: header.stamp() }
    }
}

/// What is known of an entry that is about to be retired.
struct Removal {
    weight: u64,
    tag_bits: u32,
    /// Whether it must be kept for `on_remove`.
    is_kept: bool,
}

pub(crate) struct Shard<'a, S> {
    // Fields are dropped in order: the lock is released before the user's code runs.
    pub(super) writer: Writer<'a, State<S>>,
    pub(super) deferred: Deferred<'a, S>,
}

/// A locked shard whose entries stay as they are, so that there is nothing to defer.
pub(crate) struct Unchanged<'a, S>(Writer<'a, State<S>>);

impl<S> Unchanged<'_, S> {
    /// The entry of a key that is likely to be stored soon, and the shard's `S`.
    #[inline(always)]
    pub(crate) fn find(
        &mut self,
        hash: u64,
        matches: impl Fn(ErasedRef<'_>) -> bool,
    ) -> (Option<(EntryRef, Entry<'_>)>, &mut S) {
        let (entries, state) = self.0.split();
        state.policy.prefetch_insertion(hash as u32);
        if entries.plainly_lack(hash as u32) {
            return (None, &mut state.extra);
        }
        cold_path();
        let found = entries.find(hash as u32, |entry| matches(entry.key()));
        (found.map(|(slot, entry)| (EntryRef::new(slot, entry.header()), entry)), &mut state.extra)
    }
}

impl<S> Memory<S> {
    #[inline]
    pub(crate) fn lock(&self, hash: u64) -> Shard<'_, S> {
        self.lock_shard(self.table.shard_of(hash))
    }

    #[inline]
    pub(super) fn lock_shard(&self, shard: usize) -> Shard<'_, S> {
        Shard { writer: self.table.write(shard), deferred: Deferred::new(self, shard) }
    }

    /// [`Memory::lock`] for a caller that changes no entry.
    #[inline]
    pub(crate) fn lock_to_look(&self, hash: u64) -> Unchanged<'_, S> {
        Unchanged(self.table.write(self.table.shard_of(hash)))
    }

    /// The tags of an entry of a key with this hash. `None` if it has been removed or replaced.
    pub(crate) fn tags_of(&self, hash: u64, held: &Held<'_>) -> Option<Box<[Tag]>> {
        let mut shard = self.lock(hash);
        shard.get(hash, EntryRef::new(held.slot, held.entry().header()))?;
        Some(shard.writer.state().tags_of(held.slot))
    }

    /// Locks each shard as the iterator reaches it, always in the same order.
    pub(crate) fn shards(&self) -> impl Iterator<Item = Shard<'_, S>> {
        (0..self.table.shards()).map(|number| self.lock_shard(number))
    }
}

impl<'a, S> Shard<'a, S> {
    /// Releases the lock and does what was deferred. Dropping it does the same, but out of line.
    #[inline(always)]
    pub(crate) fn finish(self) {
        let Self { writer, deferred } = self;
        drop(writer);
        deferred.finish();
    }

    /// Releases the lock, and leaves it to the caller when the user's code runs.
    #[inline]
    pub(crate) fn unlock(self) -> Deferred<'a, S> {
        self.deferred
    }

    #[inline]
    pub(crate) fn extra(&mut self) -> &mut S {
        &mut self.writer.state().extra
    }

    #[inline]
    pub(crate) fn find(
        &self,
        hash: u64,
        matches: impl Fn(ErasedRef<'_>) -> bool,
    ) -> Option<(EntryRef, Entry<'_>)> {
        let (slot, entry) =
            self.writer.entries().find(hash as u32, |entry| matches(entry.key()))?;
        Some((EntryRef::new(slot, entry.header()), entry))
    }

    /// The entry of a key with this hash, unless it has been removed or replaced.
    #[inline]
    pub(crate) fn get(&self, hash: u64, at: EntryRef) -> Option<Entry<'_>> {
        let entries = self.writer.entries();
        let entry = entries.vacancies().is_live(at.slot).then(|| entries.get(at.slot))?;
        (entry.header().stamp() == at.stamp && entry.header().hash == hash as u32).then_some(entry)
    }

    #[inline]
    pub(super) fn name_of(&self, slot: SlotId) -> EntryRef {
        EntryRef::new(slot, self.writer.entries().header(slot))
    }

    /// Stores an entry in place of `old`, which must be live, evicting as needed. If it is turned
    /// away or cannot fit, `old` goes all the same.
    #[inline(never)]
    pub(crate) fn store(
        &mut self,
        new: NewEntry<'_>,
        (key, record): (Erased, Record),
        old: Option<EntryRef>,
        now: Nanos,
    ) -> Option<EntryRef> {
        self.store_inline(new, (&mut Some(key), &mut Some(record)), old, now)
    }

    /// [`Shard::store`] for the plain miss, which has the compiler drop all that it does not need.
    /// It takes the key and the record.
    #[inline(always)]
    pub(crate) fn store_inline(
        &mut self,
        new: NewEntry<'_>,
        (key, record): (&mut Option<Erased>, &mut Option<Record>),
        old: Option<EntryRef>,
        now: Nanos,
    ) -> Option<EntryRef> {
        let NewEntry { hash, expires, tags, admission, runtime, has_own_lifetime } = new;
        let Record { outcome, measures } = record.as_ref()?;
        let (is_value, Measures { lifetime, weight }) = (outcome.is_value(), *measures);
        let (memory, hash) = (self.deferred.memory, hash as u32);
        let (mut old, backlog) = (old.map(|old| old.slot), self.writer.backlog());
        if let Some(log) = &memory.accesses {
            cold_path();
            replay_hits(log, &mut self.writer);
        }
        if let Some(slot) = old {
            self.deferred.free(Freeing::Now);
            if self.writer.entries().header(slot).is_pinned() {
                self.remove_slot(slot, RemovalCause::Replaced, now);
                old = None;
            }
        }
        let pins = admission == Admission::Pinned && old.is_none();
        if memory.capacity() != UNBOUNDED
            && !pins
            && !self.make_room(hash, weight, &mut old, admission, now)
        {
            cold_path();
            self.deferred.leftovers().refused = key.take().zip(record.take());
            old.inspect(|&old| self.remove_slot(old, RemovalCause::Replaced, now));
            self.plan_freeing(backlog);
            return None;
        }
        let end = memory.end_of(expires, is_value, lifetime);
        let replaced = old.map(|old| {
            let removal = self.note_removal(old, RemovalCause::Replaced, now);
            (Policy::standing(old, &self.writer.entries()), removal)
        });
        let replaces = old.zip(replaced.as_ref().map(|(_, removal)| removal.tag_bits));
        let slot =
            self.writer.insert((hash, expires, runtime, has_own_lifetime), key, record, replaces);
        if let Some((_, Removal { is_kept: true, .. })) = replaced {
            self.writer.take_last(&mut self.deferred.leftovers().entries);
        }
        let (tick, page) = (self.writer.tick(), page_of(slot));
        let (entries, state) = self.writer.split();
        state.weight = state.weight.wrapping_add(weight);
        match replaced {
            Some((standing, _)) => state.policy.replace(standing, slot, weight, &entries),
            None if pins => entries.header(slot).set_pinned(true),
            None => state.policy.insert(slot, weight, &entries),
        }
        if tick.load(Relaxed) != state.policy.now().0 {
            tick.store(state.policy.now().0, Relaxed);
        }
        if !tags.is_empty() {
            state.tags.get_or_insert_default().insert(slot, tags);
        }
        let stored = EntryRef::new(slot, entries.header(slot));
        if let Some(at) = state.wheel.set_by(page, end) {
            state.sweep_at = state.sweep_at.min(at);
            self.deferred.sweep_by = self.deferred.sweep_by.min(at);
        }
        if now.saturating_sub(state.sweep_at) > MAX_SWEEP_DELAY
            && memory.clock.is_system()
            && !is_removing()
        {
            cold_path();
            self.sweep_page(now);
        }
        self.plan_freeing(backlog);
        Some(stored)
    }

    /// Finds room for a pinned entry, as for a new one. It does nothing to any other.
    pub(crate) fn unpin(&mut self, hash: u64, at: EntryRef, now: Nanos) {
        let Some(entry) = self.get(hash, at).filter(|entry| entry.header().is_pinned()) else {
            return;
        };
        let (weight, backlog) = (entry.weight(), self.writer.backlog());
        if self.deferred.memory.capacity() == UNBOUNDED
            || self.make_room(hash as u32, weight, &mut None, Admission::Always, now)
        {
            let (entries, state) = self.writer.split();
            entries.header(at.slot).set_pinned(false);
            state.policy.insert(at.slot, weight, &entries);
        } else {
            self.remove_slot(at.slot, RemovalCause::Evicted, now);
        }
        self.plan_freeing(backlog);
    }

    /// Removed entries are freed in batches, since that has to look at every reader.
    #[inline(always)]
    fn plan_freeing(&mut self, backlog_before: usize) {
        let backlog = self.writer.backlog();
        if backlog >= FREE_BATCH
            || self.writer.state().unfreed > self.deferred.memory.free_at.load(Relaxed)
        {
            self.deferred.free(Freeing::Now);
        } else if backlog_before == 0 && backlog > 0 {
            self.deferred.free(Freeing::ByHousekeeper);
        }
    }

    /// Counts a new entry's weight in place of `old`'s, which it may evict too.
    #[inline(always)]
    fn make_room(
        &mut self,
        hash: u32,
        weight: u64,
        old: &mut Option<SlotId>,
        admission: Admission,
        now: Nanos,
    ) -> bool {
        let memory = self.deferred.memory;
        let (total, capacity) = (&memory.weight.0, memory.capacity());
        if weight > capacity {
            return false;
        }
        let mut screened = memory.doorkeeper && admission == Admission::Screened && old.is_none();
        // Weight that is counted in the total and passes to the new entry, so that a full
        // cache's evictions leave the total unwritten.
        let mut inherited = old.map_or(0, |old| self.writer.entries().get(old).weight());
        while inherited < weight {
            let add =
                |total: u64| total.checked_add(weight - inherited).filter(|&sum| sum <= capacity);
            if total.fetch_update(Relaxed, Relaxed, add).is_ok() {
                return true;
            }
            let (entries, state) = self.writer.split();
            if std::mem::take(&mut screened) && !state.doorkeeper.seen_before(hash, entries.len()) {
                return false;
            }
            let (len, shards) = (entries.len() as u64, || memory.table.shards() as u64);
            // Only a cache that has been shrunk has so few entries for its shards. One of them that
            // evicted nothing but its own would never get its share.
            if len < SPARSE_SHARD
                && len < capacity.div_ceil(shards())
                && shards() > 1
                && state.weight == len
            {
                total.fetch_add(weight - inherited, Relaxed);
                self.deferred.leftovers().evicts_elsewhere = true;
                return true;
            }
            let is_known =
                |slot| entries.vacancies().is_live(slot) && !entries.header(slot).is_pinned();
            let Some(victim) = state.policy.victim(&entries, is_known) else {
                total.fetch_sub(inherited, Relaxed);
                return false;
            };
            let is_old = old.take_if(|old| *old == victim).is_some();
            let cause = if is_old { RemovalCause::Replaced } else { RemovalCause::Evicted };
            let freed = self.take_out(victim, cause, now);
            inherited += if is_old { 0 } else { freed };
            let (entries, state) = self.writer.split();
            state.policy.prefetch_eviction(&entries).inspect(|&next| entries.prefetch(next));
        }
        if inherited > weight {
            total.fetch_sub(inherited - weight, Relaxed);
        }
        true
    }

    /// Removes a live entry, which is freed as the lock is released unless a reader holds it.
    pub(crate) fn remove(&mut self, at: EntryRef, cause: RemovalCause, now: Nanos) {
        self.remove_slot(at.slot, cause, now);
    }

    fn remove_slot(&mut self, slot: SlotId, cause: RemovalCause, now: Nanos) {
        let (memory, weight) = (self.deferred.memory, self.take_out(slot, cause, now));
        if memory.capacity() != UNBOUNDED {
            memory.weight.0.fetch_sub(weight, Relaxed);
        }
        self.deferred.free(Freeing::Now);
    }

    /// Evicts this entry, or the policy's choice, and tells whether there was one.
    pub(super) fn evict(&mut self, slot: Option<SlotId>, now: Nanos) -> bool {
        let (entries, state) = self.writer.split();
        let is_known =
            |slot| entries.vacancies().is_live(slot) && !entries.header(slot).is_pinned();
        let slot = slot.or_else(|| state.policy.victim(&entries, is_known));
        slot.inspect(|&slot| self.remove_slot(slot, RemovalCause::Evicted, now)).is_some()
    }

    pub(crate) fn remove_all(&mut self, now: Nanos) {
        for page in 0..self.writer.entries().vacancies().pages() {
            for slot in self.writer.entries().vacancies().live_on(page) {
                self.remove_slot(slot, RemovalCause::Invalidated, now);
            }
        }
    }

    /// Ends the life of every entry, or of those with a tag. What is kept after that stays.
    pub(crate) fn expire(&mut self, tag: Option<&str>, now: Nanos) {
        let (entries, state) = self.writer.split();
        let slots = match tag {
            Some(tag) => state.slots_with(tag),
            None => entries.vacancies().live().collect(),
        };
        slots.into_iter().for_each(|slot| entries.header(slot).shorten_to(now));
    }

    /// Returns how many there were.
    pub(crate) fn remove_tagged(&mut self, tag: &str, cause: RemovalCause, now: Nanos) -> u64 {
        let slots = self.writer.state().slots_with(tag);
        slots.iter().for_each(|&slot| self.remove_slot(slot, cause, now));
        slots.len() as u64
    }

    /// Names these of the entries removed so far, for [`Memory::wait_until_dropped`], and has them
    /// freed now. `None` if there is nothing to wait for.
    pub(crate) fn removed(&mut self, which: Which) -> Option<Removed> {
        let before = self.writer.retirements();
        (may_wait() && self.writer.has_undropped(before, which)).then(|| {
            self.deferred.free(Freeing::Now);
            Removed { shard: self.deferred.shard, before, which }
        })
    }

    /// [`Shard::removed`] for the entries that had one of these tags.
    pub(crate) fn removed_with(&mut self, tags: &[&str]) -> Option<Removed> {
        self.removed(Which::TagBits(tags.iter().fold(0, |bits, tag| bits | bit_of(tag))))
    }

    /// Removes the expired entries of one page, and tells whether there may be more.
    pub(super) fn sweep_page(&mut self, now: Nanos) -> bool {
        let page = self.writer.state().wheel.pop(now);
        if let Some(page) = page {
            let next = self.remove_expired(page, now);
            self.writer.state().wheel.set_by(page, next);
        } else {
            let state = self.writer.state();
            state.sweep_at = state.wheel.next_turn();
            self.deferred.sweep_by = state.sweep_at;
        }
        if self.writer.backlog() > 0 {
            self.deferred.free(Freeing::Now);
        }
        page.is_some()
    }

    /// Returns when the first of the page's other entries expires.
    pub(super) fn remove_expired(&mut self, page: usize, now: Nanos) -> Nanos {
        let mut next = NEVER;
        for slot in self.writer.entries().vacancies().live_on(page) {
            match self.deferred.memory.discard_at(self.writer.entries().get(slot)) {
                at if at <= now => self.remove_slot(slot, RemovalCause::Expired, now),
                at => next = next.min(at),
            }
        }
        next
    }

    /// Removes an entry and returns the weight that is still counted for it in the total.
    #[inline(always)]
    fn take_out(&mut self, slot: SlotId, cause: RemovalCause, now: Nanos) -> u64 {
        let Removal { weight, tag_bits, is_kept } = self.note_removal(slot, cause, now);
        let (entries, state) = self.writer.split();
        let header = entries.header(slot);
        let is_pinned = header.is_pinned();
        if !is_pinned {
            state.policy.remove((slot, header), cause == RemovalCause::Evicted, &entries);
        }
        self.writer.remove(slot, tag_bits);
        if is_kept {
            self.writer.take_last(&mut self.deferred.leftovers().entries);
        }
        if is_pinned { 0 } else { weight }
    }

    /// The books that a removal and a replacement both keep.
    #[inline(always)]
    fn note_removal(&mut self, slot: SlotId, cause: RemovalCause, now: Nanos) -> Removal {
        let memory = self.deferred.memory;
        let (entries, state) = self.writer.split();
        let entry = entries.get(slot);
        let cause = if memory.discard_at(entry) <= now { RemovalCause::Expired } else { cause };
        let weight = entry.weight();
        state.weight = state.weight.wrapping_sub(weight);
        state.unfreed = state.unfreed.saturating_add(weight);
        state.evictions += u64::from(cause == RemovalCause::Evicted);
        state.expirations += u64::from(cause == RemovalCause::Expired);
        let tag_bits = state.tags.as_mut().map_or(0, |index| index.remove(slot));
        let is_kept = memory.on_remove.is_some() && entry.header().has_value();
        if is_kept || memory.reporter.is_observed() {
            self.deferred.leftovers().removals.push((entry.header().hash, cause, is_kept));
        }
        Removal { weight, tag_bits, is_kept }
    }
}
