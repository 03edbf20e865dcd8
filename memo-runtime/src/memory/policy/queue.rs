//! A queue of slots, linked through their headers.

use std::sync::atomic::Ordering::Relaxed;

use crate::memory::header::{Headers, NO_SLOT};
use crate::memory::index::SlotId;

pub(super) struct Queue {
    oldest: SlotId,
    newest: SlotId,
    len: usize,
}

impl Default for Queue {
    fn default() -> Self {
        Self { oldest: NO_SLOT, newest: NO_SLOT, len: 0 }
    }
}

impl Queue {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn oldest(&self) -> Option<SlotId> {
        (self.len > 0).then_some(self.oldest)
    }

    #[inline]
    pub(super) fn push(&mut self, slot: SlotId, headers: &impl Headers) {
        self.link(self.newest, slot, headers);
        self.link(slot, NO_SLOT, headers);
        self.len += 1;
    }

    #[inline]
    pub(super) fn remove(&mut self, slot: SlotId, headers: &impl Headers) {
        let (older, newer) = neighbours(slot, headers);
        self.link(older, newer, headers);
        self.len -= 1;
    }

    /// Starts to fetch the slot that is oldest but one.
    #[inline]
    pub(super) fn prefetch(&self, headers: &impl Headers) {
        if self.len > 1 {
            std::hint::black_box(
                headers.header(neighbours(self.oldest, headers).1).older.load(Relaxed),
            );
        }
    }

    /// Gives `new` the place of a slot that had these neighbours.
    pub(super) fn put_between(
        &mut self,
        (older, newer): (SlotId, SlotId),
        new: SlotId,
        headers: &impl Headers,
    ) {
        self.link(older, new, headers);
        self.link(new, newer, headers);
    }

    #[inline]
    fn link(&mut self, older: SlotId, newer: SlotId, headers: &impl Headers) {
        match older {
            NO_SLOT => self.oldest = newer,
            _ => headers.header(older).newer.store(newer, Relaxed),
        }
        match newer {
            NO_SLOT => self.newest = older,
            _ => headers.header(newer).older.store(older, Relaxed),
        }
    }
}

/// The older and the newer neighbour.
#[inline]
pub(super) fn neighbours(slot: SlotId, headers: &impl Headers) -> (SlotId, SlotId) {
    let header = headers.header(slot);
    (header.older.load(Relaxed), header.newer.load(Relaxed))
}
