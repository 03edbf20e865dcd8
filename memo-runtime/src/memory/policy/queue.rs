//! A queue of slots, linked through their headers.

use std::sync::atomic::Ordering::Relaxed;

use crate::memory::header::{Header, Headers, NO_SLOT};
use crate::memory::index::SlotId;

pub(super) struct Queue {
    oldest: SlotId,
    newest: SlotId,
    len: u32,
}

impl Default for Queue {
    fn default() -> Self {
        Self { oldest: NO_SLOT, newest: NO_SLOT, len: 0 }
    }
}

impl Queue {
    #[inline]
    pub(super) fn len(&self) -> u32 {
        self.len
    }

    #[inline]
    pub(super) fn oldest(&self) -> Option<SlotId> {
        (self.oldest != NO_SLOT).then_some(self.oldest)
    }

    /// `header` is the slot's.
    #[inline(always)]
    pub(super) fn push(&mut self, slot: SlotId, header: &Header, headers: &impl Headers) {
        header.older.store(self.newest, Relaxed);
        header.newer.store(NO_SLOT, Relaxed);
        match self.newest {
            NO_SLOT => self.oldest = slot,
            newest => headers.header(newest).newer.store(slot, Relaxed),
        }
        (self.newest, self.len) = (slot, self.len + 1);
    }

    #[inline(always)]
    pub(super) fn remove(&mut self, header: &Header, headers: &impl Headers) {
        let (older, newer) = neighbours(header);
        self.link(older, newer, headers);
        self.len -= 1;
    }

    /// Starts to fetch the header that is oldest but one, and returns the oldest. So as long as
    /// slots leave in order, each is fetched a turn before it is needed.
    #[inline(always)]
    pub(super) fn prefetch<'h>(&self, headers: &'h impl Headers) -> Option<&'h Header> {
        let oldest = headers.header(self.oldest()?);
        match oldest.newer.load(Relaxed) {
            NO_SLOT => {}
            next => headers.header(next).prefetch(),
        }
        Some(oldest)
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

    #[inline(always)]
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
pub(super) fn neighbours(header: &Header) -> (SlotId, SlotId) {
    (header.older.load(Relaxed), header.newer.load(Relaxed))
}
