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
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn oldest(&self) -> Option<SlotId> {
        (self.len > 0).then_some(self.oldest)
    }

    pub(super) fn push(&mut self, slot: SlotId, headers: &impl Headers) {
        self.link(self.newest, slot, headers);
        self.link(slot, NO_SLOT, headers);
        self.len += 1;
    }

    pub(super) fn remove(&mut self, slot: SlotId, headers: &impl Headers) {
        let (older, newer) = neighbours(slot, headers);
        self.link(older, newer, headers);
        self.len -= 1;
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
pub(super) fn neighbours(slot: SlotId, headers: &impl Headers) -> (SlotId, SlotId) {
    let header = headers.header(slot);
    (header.older.load(Relaxed), header.newer.load(Relaxed))
}
