//! Changing a shard under its lock. The safety argument is in [`super`].

#![allow(unsafe_code)]

use std::hint::cold_path;
use std::ptr::NonNull;
use std::sync::TryLockError;
use std::sync::atomic::AtomicU16;

use crate::memory::header::{Header, Headers};
use crate::memory::index::{Glance, Index, SlotId};
use crate::memory::readers;
use crate::memory::table::entry::{Entry, Record, Shape};
use crate::memory::table::shards::{Held, Ledger, Retired, Shard, Table, Undropped};
use crate::memory::table::view::{Pages, View};
use crate::memory::vacancies::{MAX_PLACES, Vacancies, page_of, place_of};
use crate::rt::runtimes::RuntimeId;
use crate::rt::sync::atomic::Ordering;
use crate::rt::sync::{MutexGuard, lock};
use crate::types::erased::Erased;
use crate::types::time::Nanos;

/// Some of the retired entries. A hash or a tag's bit may also match a few others.
#[derive(Clone, Copy)]
pub(crate) enum Which {
    All,
    Hash(u32),
    TagBits(u32),
}

/// A locked shard.
pub(in crate::memory) struct Writer<'t, S> {
    pub(super) table: &'t Table<S>,
    pub(super) shard: &'t Shard<S>,
    pub(super) guard: MutexGuard<'t, (Ledger, S)>,
}

/// The entries of a locked shard.
pub(in crate::memory) struct Entries<'w> {
    index: &'w Index,
    pages: Pages<'w>,
    shape: &'w Shape,
    ledger: &'w Ledger,
}

impl<S> Table<S> {
    #[inline]
    pub(in crate::memory) fn write(&self, shard: usize) -> Writer<'_, S> {
        Writer::lock(self, &self.shards[shard])
    }

    /// [`Table::write`], unless that would wait.
    pub(in crate::memory) fn try_write(&self, shard: usize) -> Option<Writer<'_, S>> {
        let shard = &self.shards[shard];
        let guard = match shard.locked.0.try_lock() {
            Ok(guard) => guard,
            Err(TryLockError::Poisoned(poisoned)) => poisoned.into_inner(),
            Err(TryLockError::WouldBlock) => return None,
        };
        Some(Writer { table: self, shard, guard })
    }
}

impl<'w> Entries<'w> {
    #[inline]
    pub(in crate::memory) fn len(&self) -> usize {
        self.ledger.len
    }

    #[inline]
    pub(in crate::memory) fn vacancies(&self) -> &'w Vacancies {
        &self.ledger.vacancies
    }

    /// Starts to fetch the place of this hash in the index.
    #[inline]
    pub(in crate::memory) fn prefetch(&self, hash: u32) {
        self.index.prefetch(hash);
    }

    /// Panics unless the slot is live.
    #[inline]
    pub(in crate::memory) fn get(&self, slot: SlotId) -> Entry<'w> {
        assert!(self.ledger.vacancies.is_live(slot), "the slot is not live");
        // SAFETY: it is live, and stays so while the writer is borrowed (6).
        unsafe { Entry::new(self.pages.place(slot), self.shape) }
    }

    /// Whether one look shows that no entry has this hash.
    #[inline]
    pub(in crate::memory) fn plainly_lack(&self, hash: u32) -> bool {
        matches!(self.index.glance(hash, || ()), Glance::Absent)
    }

    /// The first entry with this hash that `accept` takes.
    #[inline]
    pub(in crate::memory) fn find(
        &self,
        hash: u32,
        mut accept: impl FnMut(Entry<'w>) -> bool,
    ) -> Option<(SlotId, Entry<'w>)> {
        self.index.find(hash, |slot| {
            let entry = self.get(slot);
            (entry.header().hash == hash && accept(entry)).then_some((slot, entry))
        })
    }
}

impl Headers for Entries<'_> {
    #[inline(always)]
    fn header(&self, slot: SlotId) -> &Header {
        // SAFETY: every slot on a page has a valid header, live or not. Only the writer overwrites
        // a header or frees a page, and it needs `&mut` for that.
        unsafe { self.pages.place(slot).cast().as_ref() }
    }
}

impl<'t, S> Writer<'t, S> {
    #[inline]
    pub(super) fn lock(table: &'t Table<S>, shard: &'t Shard<S>) -> Self {
        Self { table, shard, guard: lock(&shard.locked.0) }
    }

    #[inline]
    pub(in crate::memory) fn tick(&self) -> &'t AtomicU16 {
        &self.shard.tick
    }

    #[inline]
    pub(in crate::memory) fn entries(&self) -> Entries<'_> {
        let Table { paging, shape, .. } = self.table;
        Entries {
            index: &self.view().index,
            pages: self.view().pages(paging),
            shape,
            ledger: &self.guard.0,
        }
    }

    /// What shares the lock of the entries.
    #[inline]
    pub(in crate::memory) fn state(&mut self) -> &mut S {
        &mut self.guard.1
    }

    /// [`Writer::entries`] and [`Writer::state`] at once.
    #[inline]
    pub(in crate::memory) fn split(&mut self) -> (Entries<'_>, &mut S) {
        let ((ledger, state), Table { paging, shape, .. }) = (&mut *self.guard, self.table);
        // SAFETY: as in `Writer::view`.
        let view = unsafe { &*self.shard.view.load(Ordering::Relaxed) };
        (Entries { index: &view.index, pages: view.pages(paging), shape, ledger }, state)
    }

    /// Keeps a live entry readable after the lock is released.
    pub(in crate::memory) fn hold(&self, slot: SlotId) -> Held<'t> {
        assert!(self.guard.0.vacancies.is_live(slot), "the slot is not live");
        let hazard = readers::begin_read(&self.table.hazards);
        // SAFETY: it is live under the lock.
        unsafe {
            Held::new(self.table, self.shard, (slot, self.entries().pages.place(slot)), hazard)
        }
    }

    /// Adds an entry, in one step with retiring the entry of the same hash that it replaces. It takes
    /// the key and the record.
    #[inline(always)]
    pub(in crate::memory) fn insert(
        &mut self,
        (hash, expires, runtime, has_own_lifetime): (u32, Nanos, RuntimeId, bool),
        key: &mut Option<Erased>,
        record: &mut Option<Record>,
        replaces: Option<(SlotId, u32)>,
    ) -> SlotId {
        assert!(replaces.is_none_or(|(old, _)| self.entries().get(old).header().hash == hash));
        let (len, (slot, is_new_page)) = (self.guard.0.len, self.guard.0.vacancies.next());
        if is_new_page || len == self.view().index.room() {
            cold_path();
            self.grow(page_of(slot), is_new_page);
        }
        let serial = self.guard.0.inserted.wrapping_add(1);
        let (view, Table { paging, shape, .. }) = (self.view(), self.table);
        let header = |kind| Header::new(hash, expires, kind, runtime, has_own_lifetime, serial);
        // SAFETY: the slot is vacant, so nobody refers to it (5).
        unsafe { shape.write(view.pages(paging).place(slot), header, key, record) };
        match replaces {
            Some((old, _)) => view.index.replace(hash, old, slot),
            None => view.index.insert(hash, slot),
        }
        let ledger = &mut self.guard.0;
        ledger.vacancies.occupy(slot);
        (ledger.len, ledger.inserted) = (len + 1, serial);
        if let Some((old, tag_bits)) = replaces {
            self.retire(old, tag_bits, false);
        }
        slot
    }

    /// Makes room for one more entry, on this page.
    #[inline(never)]
    fn grow(&mut self, page: usize, is_new_page: bool) {
        let len = self.guard.0.len;
        if len == self.view().index.room() {
            // Each rebuild is a pause, so a small index leaps towards the size that it will need.
            let leap = len * if len < 128 { 16 } else { 4 };
            self.rebuild(leap.min(self.table.expected).max(len + 1), page + 1);
        } else if page == self.view().page_room() {
            self.rebuild(len + 1, page + 1);
        }
        if is_new_page {
            self.view().add_page(&self.table.paging, page);
        }
    }

    /// `tag_bits` stand for its tags in [`Writer::has_undropped`].
    #[inline]
    pub(in crate::memory) fn remove(&mut self, slot: SlotId, tag_bits: u32) {
        self.retire(slot, tag_bits, true);
    }

    #[inline(always)]
    fn retire(&mut self, slot: SlotId, tag_bits: u32, is_indexed: bool) {
        self.guard.0.vacancies.retire(slot);
        let place = self.entries().pages.place(slot);
        // SAFETY: it was live until just now, and nobody else knows that it is not.
        let entry = unsafe { Entry::new(place, &self.table.shape) };
        let (hash, needs_drop) = (entry.header().hash, entry.needs_drop());
        if is_indexed {
            self.view().index.remove(hash, slot);
        }
        let ledger = &mut self.guard.0;
        ledger.len -= 1;
        let undropped = needs_drop.then(|| {
            let number = ledger.retirements;
            ledger.retirements += 1;
            ledger.undropped.insert(Undropped { hash, tag_bits, number }) as u32
        });
        ledger.retired.push(Retired::Entry { slot, place, undropped });
    }

    /// How many entries and views wait to be freed.
    #[inline]
    pub(in crate::memory) fn backlog(&self) -> usize {
        self.guard.0.retired.len()
    }

    /// A mark that comes after every entry retired so far.
    pub(in crate::memory) fn retirements(&self) -> u64 {
        self.guard.0.retirements
    }

    /// Whether one of these entries was retired before the mark, and has yet to be dropped.
    pub(in crate::memory) fn has_undropped(&self, before: u64, which: Which) -> bool {
        let mut earlier = self.guard.0.undropped.iter().filter(|(_, entry)| entry.number < before);
        earlier.any(|(_, entry)| match which {
            Which::All => true,
            Which::Hash(hash) => entry.hash == hash,
            Which::TagBits(bits) => entry.tag_bits & bits != 0,
        })
    }

    /// Replaces an index that has become far too large.
    pub(in crate::memory) fn shrink(&mut self) {
        let len = self.guard.0.len;
        if self.view().index.room() / 16 > len {
            self.rebuild(len * 2, 0);
        }
    }

    #[inline]
    pub(super) fn view(&self) -> &View {
        // SAFETY: only the writer replaces a view, and it needs `&mut self` for that.
        unsafe { &*self.shard.view.load(Ordering::Relaxed) }
    }

    /// Replaces the view by one with room for this many entries and pages.
    #[inline(never)]
    fn rebuild(&mut self, entries: usize, pages: usize) {
        let old = self.entries();
        let new = View::new(&self.table.paging, entries, pages, Some(self.view()));
        for page in 0..old.vacancies().pages() {
            // Apart from the insertions, the reads of the headers can overlap.
            let mut hashes = [0; MAX_PLACES];
            for slot in old.vacancies().live_on(page) {
                hashes[place_of(slot)] = old.header(slot).hash;
            }
            for slot in old.vacancies().live_on(page) {
                new.index.insert(hashes[place_of(slot)], slot);
            }
        }
        let old = self.shard.view.swap(Box::into_raw(Box::new(new)), Ordering::Release);
        self.guard.0.retired.extend(NonNull::new(old).map(Retired::View));
    }
}
