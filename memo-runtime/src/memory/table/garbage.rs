//! Freeing retired entries, outside the lock. The safety argument is in [`super`].

#![allow(unsafe_code)]

use std::{mem, ptr};

use crate::memory::table::entry::Entry;
use crate::memory::table::shards::{Retired, Shard, Table};
use crate::memory::table::writer::Writer;
use crate::memory::vacancies::page_of;
use crate::rt::runtimes::Visitor;

/// The most room that a shard's lists keep while they are empty.
const KEPT_ROOM: usize = 128;

/// Retired things that one thread has taken from their shard. Unless they are freed or put back,
/// they leak.
#[must_use]
pub(in crate::memory) struct Garbage<'t, S> {
    table: &'t Table<S>,
    shard: &'t Shard<S>,
    retired: Vec<Retired>,
}

impl<'t, S> Writer<'t, S> {
    /// Takes all that waits to be freed.
    pub(in crate::memory) fn take_garbage(&mut self) -> Garbage<'t, S> {
        let retired = mem::take(&mut self.guard.0.retired);
        Garbage { table: self.table, shard: self.shard, retired }
    }

    /// Takes what was retired last, so that nobody frees it until it is put back.
    pub(in crate::memory) fn take_last(&mut self, garbage: &mut Option<Garbage<'t, S>>) {
        let (table, shard) = (self.table, self.shard);
        let garbage = garbage.get_or_insert_with(|| Garbage { table, shard, retired: Vec::new() });
        assert!(ptr::eq(garbage.shard, shard), "the garbage is another shard's");
        garbage.retired.extend(self.guard.0.retired.pop());
    }

    pub(in crate::memory) fn put_back(&mut self, mut garbage: Garbage<'t, S>) {
        assert!(ptr::eq(garbage.shard, self.shard), "the garbage is another shard's");
        self.guard.0.retired.append(&mut garbage.retired);
    }
}

impl<S> Garbage<'_, S> {
    /// In the order in which they were taken.
    pub(in crate::memory) fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        self.retired.iter().filter_map(|retired| match *retired {
            // SAFETY: only `free` drops it, and that consumes `self` (6).
            Retired::Entry { place, .. } => Some(unsafe { Entry::new(place, &self.table.shape) }),
            Retired::View(_) => None,
        })
    }

    /// Frees all but the entries that readers hold, puts those back, and tells whether there were
    /// any. It locks the shard, and before that it runs the user's `Drop`.
    pub(in crate::memory) fn free(self) -> bool {
        let Self { table, shard, mut retired } = self;
        if retired.is_empty() {
            return false;
        }
        let addresses = table.hazards.held_after_searches(shard.address());
        let is_held = |retired: &mut Retired| match retired {
            Retired::Entry { place, .. } => addresses.binary_search(&place.addr().get()).is_ok(),
            Retired::View(_) => false,
        };
        let mut held: Vec<_> = match addresses.is_empty() {
            true => Vec::new(),
            false => retired.extract_if(.., is_held).collect(),
        };
        let mut visitor = Visitor::default();
        for retired in &retired {
            // SAFETY: no search can reach it (4), no reader holds it (5), and it is forgotten below.
            unsafe { retired.drop_in_place(&table.shape, &mut visitor) };
        }
        let mut writer = Writer::lock(table, shard);
        for retired in retired.drain(..) {
            let Retired::Entry { slot, undropped, .. } = retired else { continue };
            undropped.map(|at| writer.guard.0.undropped.remove(at as usize));
            if writer.guard.0.vacancies.vacate(slot) {
                // SAFETY: all its slots are vacant, and older views are out of reach of them (5).
                unsafe { writer.view().free_page(&table.paging, page_of(slot)) };
            }
        }
        let ledger = &mut writer.guard.0;
        if ledger.undropped.is_empty() && ledger.undropped.capacity() > KEPT_ROOM {
            ledger.undropped = Default::default();
        }
        if ledger.retired.capacity() == 0 && retired.capacity() <= KEPT_ROOM {
            ledger.retired = retired;
        }
        let any_held = !held.is_empty();
        ledger.retired.append(&mut held);
        any_held
    }
}
