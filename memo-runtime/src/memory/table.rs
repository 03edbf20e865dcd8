//! A sharded table whose readers take no lock. All of the crate's `unsafe` is here.
//!
//! Items lie in pages and never move. A shard's [`View`] leads from a hash to a slot and
//! from a slot to its page. Its mutex admits one [`Writer`] at a time.
//!
//! # Safety argument
//!
//! 1. A slot is *vacant*, *live* or *retired*. The writer fills a vacant slot, and its
//!    page's pointer, before the `Release` store that puts it in the index. So whoever
//!    finds a slot in the index sees a whole item.
//! 2. Only `&T` is handed out, so an item changes only through its own atomics.
//! 3. A slot is retired after it has left the index, and a view after it has been
//!    replaced. A replaced view is never written again, and names only slots that were
//!    live when it was replaced.
//! 4. So a reader can reach only what was not yet retired when it entered.
//! 5. What is retired is freed only after both phases of [`Readers`] have since been seen
//!    drained, when every reader that entered before has left. A page is freed only when
//!    all its slots are vacant.
//! 6. Each reference borrows from a [`Reading`], which holds off step 5, or from the
//!    [`Writer`], which alone performs step 5 and needs `&mut` for it.

#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::{self, NonNull};

use crate::memory::index::{Index, SlotId};
use crate::memory::readers::{Readers, SpecialHit, Visit};
use crate::memory::vacancies::Vacancies;
use crate::rt::sync::atomic::{AtomicPtr, Ordering};
use crate::rt::sync::{Mutex, MutexGuard, Padded, lock};

/// An item that remembers the low half of its key's hash.
pub(super) trait Hashed: Sized {
    /// Slots in a page, as a power of two: fewer for items that are large.
    const PAGE_BITS: u32 = match size_of::<Self>() {
        0..=128 => 6,
        129..=1024 => 4,
        _ => 2,
    };

    fn hash(&self) -> u32;
}

/// Items of type `T`. Each shard also has a `P` for all to read and an `S` under its lock.
pub(super) struct Table<T: Hashed, P, S> {
    readers: Readers,
    shards: Box<[Shard<T, P, S>]>,
    /// Items are both shared between threads and dropped on any of them.
    items: PhantomData<std::sync::Arc<T>>,
}

struct Shard<T, P, S> {
    view: AtomicPtr<View<T>>,
    public: P,
    locked: Padded<Mutex<(Ledger<T>, S)>>,
}

struct View<T> {
    index: Index,
    /// The first slot of each page, or null. Views share the pages.
    pages: Box<[AtomicPtr<T>]>,
}

/// What only the writer knows.
struct Ledger<T> {
    len: usize,
    vacancies: Vacancies,
    /// Oldest first.
    retired: VecDeque<Retired<T>>,
    /// For each phase, how many of `retired` were there when it was last seen drained.
    outlived: [usize; 2],
}

enum Retired<T> {
    Slot(SlotId),
    /// Never loaded concurrently: the atomic only makes the pointer `Send`.
    View(std::sync::atomic::AtomicPtr<View<T>>),
}

impl<T: Hashed> View<T> {
    fn leak(entries: usize, pages: usize) -> *mut Self {
        let index = Index::with_room(entries);
        // Enough for a full index, so that one rebuild grows both.
        let pages = pages.max((index.room() >> T::PAGE_BITS) + 1).next_power_of_two();
        let pages = (0..pages).map(|_| AtomicPtr::new(ptr::null_mut())).collect();
        Box::into_raw(Box::new(Self { index, pages }))
    }

    #[inline]
    fn page(&self, slot: SlotId) -> &AtomicPtr<T> {
        &self.pages[(slot >> T::PAGE_BITS) as usize]
    }

    #[inline]
    fn address(&self, slot: SlotId) -> *mut T {
        let offset = slot as usize & ((1 << T::PAGE_BITS) - 1);
        self.page(slot).load(Ordering::Acquire).wrapping_add(offset)
    }

    /// # Safety
    ///
    /// No slot that is in the index during this call may be freed while `self` is borrowed.
    #[inline]
    unsafe fn find(&self, hash: u32, mut matches: impl FnMut(&T) -> bool) -> Option<(SlotId, &T)> {
        self.index.find(hash, |slot| {
            // SAFETY: the slot was in the index, so it is filled (1), and the caller
            // keeps it so.
            let item = unsafe { &*self.address(slot) };
            matches(item).then_some((slot, item))
        })
    }
}

impl<T: Hashed, P, S> Table<T, P, S> {
    /// `shards` must yield a power of two of them.
    pub(super) fn new(shards: impl Iterator<Item = (P, S)>) -> Self {
        let shard = |(public, state)| {
            let vacancies = Vacancies::new(T::PAGE_BITS);
            let ledger = Ledger { len: 0, vacancies, retired: VecDeque::new(), outlived: [0; 2] };
            let locked = Padded(Mutex::new((ledger, state)));
            Shard { view: AtomicPtr::new(View::leak(0, 1)), public, locked }
        };
        Self { readers: Readers::new(), shards: shards.map(shard).collect(), items: PhantomData }
    }

    pub(super) fn shards(&self) -> usize {
        self.shards.len()
    }

    /// The high half of a hash picks the shard, and the low half the place in it.
    #[inline]
    pub(super) fn shard_of(&self, hash: u64) -> usize {
        (hash >> 32) as usize & (self.shards.len() - 1)
    }

    pub(super) fn readers(&self) -> &Readers {
        &self.readers
    }

    #[inline]
    pub(super) fn read(&self) -> Reading<'_, T, P, S> {
        Reading { table: self, visit: self.readers.enter() }
    }

    #[inline]
    pub(super) fn write(&self, shard: usize) -> Writer<'_, T, P, S> {
        let shard = &self.shards[shard];
        Writer { readers: &self.readers, shard, guard: lock(&shard.locked.0) }
    }

    /// [`Table::write`], unless that would wait.
    pub(super) fn try_write(&self, shard: usize) -> Option<Writer<'_, T, P, S>> {
        let shard = &self.shards[shard];
        let guard = match shard.locked.0.try_lock() {
            Ok(guard) => guard,
            Err(std::sync::TryLockError::Poisoned(poisoned)) => poisoned.into_inner(),
            Err(std::sync::TryLockError::WouldBlock) => return None,
        };
        Some(Writer { readers: &self.readers, shard, guard })
    }
}

impl<T: Hashed, P, S> Drop for Table<T, P, S> {
    fn drop(&mut self) {
        for shard in 0..self.shards.len() {
            let mut writer = self.write(shard);
            let ledger = &mut writer.guard.0;
            ledger.retired.extend(ledger.vacancies.live().map(Retired::Slot));
            let (all, mut freed) = (ledger.retired.len(), Vec::new());
            // SAFETY: `&mut self` shows that there are no readers, and there will be none.
            unsafe { writer.free(all, &mut freed) };
            // SAFETY: the view came from `View::leak`, and nothing uses it after this.
            drop(unsafe { Box::from_raw(writer.shard.view.load(Ordering::Relaxed)) });
            drop(writer);
            drop_each(freed);
        }
    }
}

/// Drops items one by one. A panic is reported by its hook and goes no further: whoever frees
/// an item did not ask for it, and a second panic while unwinding would end the process.
pub(super) fn drop_each<T>(items: Vec<T>) {
    for item in items {
        let _ = catch_unwind(AssertUnwindSafe(|| drop(item)));
    }
}

/// Keeps in place whatever is found through it.
pub(super) struct Reading<'t, T: Hashed, P, S> {
    table: &'t Table<T, P, S>,
    visit: Visit<'t>,
}

impl<T: Hashed, P, S> Reading<'_, T, P, S> {
    #[inline]
    pub(super) fn find(
        &self,
        hash: u64,
        matches: impl FnMut(&T) -> bool,
    ) -> Option<(SlotId, &T, &P)> {
        let shard = &self.table.shards[self.table.shard_of(hash)];
        // SAFETY: the view and its slots were not retired when `self.visit` began (4), so
        // they outlive it (5).
        let found = unsafe { (*shard.view.load(Ordering::SeqCst)).find(hash as u32, matches) };
        found.map(|(slot, item)| (slot, item, &shard.public))
    }

    /// The first item that [`Reading::find`] would try.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn first_candidate(&self, hash: u64, meanwhile: impl FnOnce()) -> Option<(&T, &P)> {
        let shard = &self.table.shards[self.table.shard_of(hash)];
        // SAFETY: as in `find`.
        let view = unsafe { &*shard.view.load(Ordering::SeqCst) };
        let slot = view.index.first_candidate(hash as u32, meanwhile)?;
        // SAFETY: the slot was in the index, so it is filled (1), and outlives the visit.
        Some((unsafe { &*view.address(slot) }, &shard.public))
    }

    #[inline]
    pub(super) fn count_hit(&mut self, special: Option<SpecialHit>) {
        self.visit.count_hit(special);
    }
}

/// Items that stay readable after the lock is released, even if they are removed.
pub(super) struct Kept<'t, T, N> {
    readers: &'t Readers,
    items: Vec<(NonNull<T>, N)>,
    _visit: Visit<'t>,
}

impl<T, N> Kept<'_, T, N> {
    /// Each item, with the note that it was kept with.
    pub(super) fn iter(&self) -> impl Iterator<Item = (&T, &N)> {
        // SAFETY: each item was live after the visit began, so it outlives the visit (5).
        self.items.iter().map(|(item, note)| (unsafe { item.as_ref() }, note))
    }
}

/// A locked shard.
pub(super) struct Writer<'t, T, P, S> {
    readers: &'t Readers,
    shard: &'t Shard<T, P, S>,
    guard: MutexGuard<'t, (Ledger<T>, S)>,
}

/// The live items of a locked shard.
pub(super) struct Items<'w, T> {
    view: &'w View<T>,
    ledger: &'w Ledger<T>,
}

impl<'w, T: Hashed> Items<'w, T> {
    pub(super) fn len(&self) -> usize {
        self.ledger.len
    }

    pub(super) fn vacancies(&self) -> &'w Vacancies {
        &self.ledger.vacancies
    }

    /// Starts to fetch the place of this hash in the index.
    #[inline]
    pub(super) fn warm(&self, hash: u32) {
        self.view.index.warm(hash);
    }

    /// Panics unless the slot is live.
    #[inline]
    pub(super) fn get(&self, slot: SlotId) -> &'w T {
        assert!(self.ledger.vacancies.is_live(slot), "the slot is not live");
        // SAFETY: it is live, and stays so while the writer is borrowed (6).
        unsafe { &*self.view.address(slot) }
    }

    #[inline]
    pub(super) fn find(
        &self,
        hash: u64,
        matches: impl FnMut(&T) -> bool,
    ) -> Option<(SlotId, &'w T)> {
        // SAFETY: nothing is freed while the writer is borrowed (6).
        unsafe { self.view.find(hash as u32, matches) }
    }
}

impl<'t, T: Hashed, P, S> Writer<'t, T, P, S> {
    pub(super) fn public(&self) -> &'t P {
        &self.shard.public
    }

    #[inline]
    pub(super) fn items(&self) -> Items<'_, T> {
        Items { view: self.view(), ledger: &self.guard.0 }
    }

    /// The items, and the state that shares their lock.
    #[inline]
    pub(super) fn split(&mut self) -> (Items<'_, T>, &mut S) {
        let (ledger, state) = &mut *self.guard;
        // SAFETY: as in `Writer::view`.
        (Items { view: unsafe { &*self.shard.view.load(Ordering::Relaxed) }, ledger }, state)
    }

    /// Adds a live item to `kept`, which must be empty or come from this table.
    pub(super) fn keep<N>(&self, slot: SlotId, note: N, kept: &mut Option<Kept<'t, T, N>>) {
        let readers = self.readers;
        let kept = kept.get_or_insert_with(|| Kept {
            readers,
            items: Vec::new(),
            _visit: readers.enter(),
        });
        assert!(ptr::eq(kept.readers, readers), "the items are from another table");
        kept.items.push((NonNull::from(self.items().get(slot)), note));
    }

    /// Adds an item, in one step with retiring the item of the same hash that it replaces.
    pub(super) fn insert(&mut self, item: T, replaces: Option<SlotId>) -> SlotId {
        let hash = item.hash();
        assert!(replaces.is_none_or(|old| self.items().get(old).hash() == hash));
        let (len, slot) = (self.guard.0.len, self.guard.0.vacancies.next());
        let page = (slot >> T::PAGE_BITS) as usize;
        if len == self.view().index.room() || page == self.view().pages.len() {
            self.rebuild(len + 1, page + 1);
        }
        let view = self.view();
        if view.page(slot).load(Ordering::Relaxed).is_null() {
            let page = Box::<[T]>::new_uninit_slice(1 << T::PAGE_BITS);
            view.page(slot).store(Box::into_raw(page).cast(), Ordering::Release);
        }
        // SAFETY: the slot is vacant, so nobody refers to it (5), and its page exists.
        unsafe { view.address(slot).write(item) };
        match replaces {
            Some(old) => view.index.replace(hash, old, slot),
            None => view.index.insert(hash, slot),
        }
        self.guard.0.vacancies.occupy(slot);
        self.guard.0.len += 1;
        if let Some(old) = replaces {
            self.retire(old);
        }
        slot
    }

    pub(super) fn remove(&mut self, slot: SlotId) {
        self.view().index.remove(self.items().get(slot).hash(), slot);
        self.retire(slot);
    }

    /// How many slots and views wait to be freed.
    pub(super) fn backlog(&self) -> usize {
        self.guard.0.retired.len()
    }

    /// Frees what no reader can see any more. Items that need dropping
    /// are moved to `freed`, for the caller to drop without the lock.
    pub(super) fn reclaim(&mut self, freed: &mut Vec<T>) {
        let len = self.guard.0.len;
        if self.view().index.room() / 16 > len {
            self.rebuild(len * 2, 0);
        }
        let ledger = &mut self.guard.0;
        for (outlived, drained) in ledger.outlived.iter_mut().zip(self.readers.drained()) {
            if drained {
                *outlived = ledger.retired.len();
            }
        }
        let count = ledger.outlived[0].min(ledger.outlived[1]);
        ledger.outlived = ledger.outlived.map(|outlived| outlived - count);
        // SAFETY: both phases have drained since these were retired (5).
        unsafe { self.free(count, freed) };
        if self.guard.0.retired.is_empty() {
            self.guard.0.retired.shrink_to(128);
        }
    }

    #[inline]
    fn view(&self) -> &View<T> {
        // SAFETY: only the writer replaces or frees a view, and it needs `&mut self` for that.
        unsafe { &*self.shard.view.load(Ordering::Relaxed) }
    }

    fn retire(&mut self, slot: SlotId) {
        let ledger = &mut self.guard.0;
        ledger.len -= 1;
        ledger.vacancies.retire(slot);
        ledger.retired.push_back(Retired::Slot(slot));
    }

    /// Replaces the view by one with room for this many entries and pages.
    #[cold]
    fn rebuild(&mut self, entries: usize, pages: usize) {
        let items = self.items();
        let new = View::<T>::leak(entries, pages.max(items.view.pages.len()));
        // SAFETY: it was just allocated.
        let view = unsafe { &*new };
        for (to, from) in view.pages.iter().zip(&items.view.pages) {
            to.store(from.load(Ordering::Relaxed), Ordering::Relaxed);
        }
        for slot in items.vacancies().live() {
            view.index.insert(items.get(slot).hash(), slot);
        }
        let old = self.shard.view.swap(new, Ordering::Release);
        self.guard.0.retired.push_back(Retired::View(old.into()));
    }

    /// # Safety
    ///
    /// No reader may be able to reach the `count` oldest retired things.
    unsafe fn free(&mut self, count: usize, freed: &mut Vec<T>) {
        for _ in 0..count {
            match self.guard.0.retired.pop_front() {
                Some(Retired::Slot(slot)) => {
                    if std::mem::needs_drop::<T>() {
                        // SAFETY: a retired slot holds an item, and is vacated right below.
                        freed.push(unsafe { self.view().address(slot).read() });
                    }
                    if self.guard.0.vacancies.vacate(slot) {
                        let page = self.view().page(slot).swap(ptr::null_mut(), Ordering::Relaxed);
                        let page = ptr::slice_from_raw_parts_mut(
                            page.cast::<MaybeUninit<T>>(),
                            1 << T::PAGE_BITS,
                        );
                        // SAFETY: `insert` allocated it so, and no slot on it is in use.
                        drop(unsafe { Box::from_raw(page) });
                    }
                }
                // SAFETY: it came from `View::leak` and was retired once.
                Some(Retired::View(view)) => drop(unsafe { Box::from_raw(view.into_inner()) }),
                None => break,
            }
        }
    }
}
