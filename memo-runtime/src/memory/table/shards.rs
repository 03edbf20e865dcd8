//! The table itself, and reading it without a lock. The safety argument is in [`super`].

#![allow(unsafe_code)]

use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicU16;

use slab::Slab;

use crate::memory::hazards::{Hazard, Hazards};
use crate::memory::index::{Glance, SlotId};
use crate::memory::readers;
use crate::memory::table::entry::{Entry, Shape};
use crate::memory::table::view::{Paging, View};
use crate::memory::vacancies::Vacancies;
use crate::rt::runtimes::Visitor;
use crate::rt::sync::atomic::{AtomicPtr, Ordering};
use crate::rt::sync::{Mutex, Padded, lock};

/// Entries of one shape. Each shard also has an `S` under its lock.
pub(in crate::memory) struct Table<S> {
    pub(super) shards: Box<[Shard<S>]>,
    pub(super) paging: Paging,
    pub(super) shape: Shape,
    /// How many entries a shard is likely to reach.
    pub(super) expected: usize,
    pub(super) hazards: &'static Hazards,
}

pub(super) struct Shard<S> {
    pub(super) view: AtomicPtr<View>,
    /// The eviction policy's time, which hits read.
    pub(super) tick: AtomicU16,
    pub(super) locked: Padded<Mutex<(Ledger, S)>>,
}

impl<S> Shard<S> {
    #[inline]
    pub(super) fn address(&self) -> usize {
        ptr::from_ref(self).addr()
    }
}

/// What only the writer knows.
pub(super) struct Ledger {
    pub(super) len: usize,
    pub(super) vacancies: Vacancies,
    /// How many entries were ever inserted, which tells apart the entries that a slot has held.
    pub(super) inserted: u32,
    /// What waits to be freed.
    pub(super) retired: Vec<Retired>,
    /// The retired entries whose `Drop` has yet to end, wherever they wait.
    pub(super) undropped: Slab<Undropped>,
    /// How many have ever joined `undropped`.
    pub(super) retirements: u64,
}

/// What no new search can reach.
pub(super) enum Retired {
    /// `undropped` is its place in [`Ledger::undropped`], if it needs dropping.
    Entry {
        slot: SlotId,
        place: NonNull<u8>,
        undropped: Option<u32>,
    },
    View(NonNull<View>),
}

// SAFETY: it owns what it points to, and keys, values and views are all `Send`.
unsafe impl Send for Retired {}

pub(super) struct Undropped {
    pub(super) hash: u32,
    /// A bit for each of its tags.
    pub(super) tag_bits: u32,
    /// The value of `retirements` before it.
    pub(super) number: u64,
}

/// An entry that stays in place until this is dropped, even if it is removed meanwhile.
pub(crate) struct Held<'t> {
    entry: Entry<'t>,
    pub(in crate::memory) slot: SlotId,
    pub(in crate::memory) tick: &'t AtomicU16,
    hazard: Hazard<'static>,
}

impl<'t> Held<'t> {
    /// # Safety
    ///
    /// The slot, which lies at this place, must have been in the index during the hazard's search
    /// of the shard, or be live under the shard's lock. This ends the search, so the caller must not
    /// use the view again.
    #[inline]
    pub(super) unsafe fn new<S>(
        table: &'t Table<S>,
        shard: &'t Shard<S>,
        (slot, place): (SlotId, NonNull<u8>),
        hazard: Hazard<'static>,
    ) -> Self {
        hazard.hold(place.addr().get());
        // SAFETY: the entry is whole (1), and is not freed while the hazard names it (5).
        Self { entry: unsafe { Entry::new(place, &table.shape) }, slot, tick: &shard.tick, hazard }
    }

    #[inline]
    pub(crate) fn entry(&self) -> Entry<'_> {
        self.entry
    }

    /// A number that no other reader has now.
    #[inline]
    pub(in crate::memory) fn reader(&self) -> usize {
        self.hazard.number()
    }
}

impl<S> Table<S> {
    /// `states` must yield a power of two of them.
    pub(in crate::memory) fn new(
        shape: Shape,
        expected: usize,
        states: impl Iterator<Item = S>,
    ) -> Self {
        let paging = Paging::of(&shape);
        let shard = |state| {
            let ledger = Ledger {
                len: 0,
                vacancies: Vacancies::new(paging.slots),
                inserted: 0,
                retired: Vec::new(),
                undropped: Slab::new(),
                retirements: 0,
            };
            Shard {
                view: AtomicPtr::new(Box::into_raw(Box::new(View::new(&paging, 0, 1, None)))),
                tick: AtomicU16::new(0),
                locked: Padded(Mutex::new((ledger, state))),
            }
        };
        Self {
            shards: states.map(shard).collect(),
            paging,
            shape,
            expected,
            hazards: readers::hazards(),
        }
    }

    pub(in crate::memory) fn shards(&self) -> usize {
        self.shards.len()
    }

    /// The high half of a hash picks the shard, and the low half the place in it.
    #[inline]
    pub(in crate::memory) fn shard_of(&self, hash: u64) -> usize {
        (hash >> 32) as usize & (self.shards.len() - 1)
    }

    /// The entry in the first place that the hash may be in, where most keys are. `meanwhile` runs
    /// as that place is on its way from memory, and must not wait for a writer.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(in crate::memory) fn glance(
        &self,
        hash: u64,
        meanwhile: impl FnOnce(),
    ) -> Glance<Held<'_>> {
        let shard = &self.shards[self.shard_of(hash)];
        let Some(hazard) = readers::begin_glance(&self.hazards) else { return Glance::Unknown };
        hazard.search(shard.address());
        // SAFETY: the view was not retired when the search began (4), so it outlives that (5).
        let view = unsafe { &*shard.view.load(Ordering::Acquire) };
        match view.index.glance(hash as u32, meanwhile) {
            // SAFETY: the slot was in the index during the search.
            Glance::Maybe(slot) => Glance::Maybe(unsafe {
                Held::new(self, shard, (slot, view.place(&self.paging, slot)), hazard)
            }),
            Glance::Absent => Glance::Absent,
            Glance::Unknown => Glance::Unknown,
        }
    }

    /// The first entry whose key has this hash, as far as entries remember theirs.
    pub(in crate::memory) fn find(&self, hash: u64) -> Option<Held<'_>> {
        let shard = &self.shards[self.shard_of(hash)];
        let hazard = readers::begin_read(&self.hazards);
        hazard.search(shard.address());
        // SAFETY: as in `glance`.
        let view = unsafe { &*shard.view.load(Ordering::Acquire) };
        let slot = view.index.find(hash as u32, |slot| {
            // SAFETY: the slot was in the index, so it is whole (1) and outlives the search (5).
            let entry = unsafe { Entry::new(view.place(&self.paging, slot), &self.shape) };
            (entry.header().hash == hash as u32).then_some(slot)
        })?;
        // SAFETY: the slot was in the index during the search.
        Some(unsafe { Held::new(self, shard, (slot, view.place(&self.paging, slot)), hazard) })
    }
}

impl<S> Drop for Table<S> {
    fn drop(&mut self) {
        let mut visitor = Visitor::default();
        for shard in &self.shards {
            let mut locked = lock(&shard.locked.0);
            let retired = std::mem::take(&mut locked.0.retired);
            let (live, pages) =
                (locked.0.vacancies.live().collect::<Vec<_>>(), locked.0.vacancies.pages());
            drop(locked);
            // SAFETY: `&mut self` shows that there are no readers, and there will be none. Each
            // entry is live or retired and not both, and each view came from a `Box`.
            unsafe {
                let view = Box::from_raw(shard.view.load(Ordering::Relaxed));
                for slot in live {
                    Entry::new(view.pages(&self.paging).place(slot), &self.shape)
                        .drop_in_place(&mut visitor);
                }
                retired.iter().for_each(|retired| retired.drop_in_place(&self.shape, &mut visitor));
                for page in 0..pages {
                    view.free_page(&self.paging, page);
                }
            }
        }
    }
}

impl Retired {
    /// Runs the user's `Drop`, so it must not be called under a lock.
    ///
    /// # Safety
    ///
    /// It must be of a table with this shape, out of every reader's reach, and not dropped again.
    #[inline]
    pub(super) unsafe fn drop_in_place(&self, shape: &Shape, visitor: &mut Visitor) {
        match *self {
            Self::Entry { undropped: None, .. } => {}
            // SAFETY: the caller's.
            Self::Entry { place, .. } => unsafe { Entry::new(place, shape).drop_in_place(visitor) },
            // SAFETY: the caller's, and it came from a `Box`.
            Self::View(view) => drop(unsafe { Box::from_raw(view.as_ptr()) }),
        }
    }
}
