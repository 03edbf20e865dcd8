//! Hits in order, for the policies that need each one.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicUsize};

use crate::memory::header::NO_SLOT;
use crate::memory::index::SlotId;

const LEN: usize = 256;

/// Exact on one thread. Under contention it drops hits rather than make one wait.
pub(in crate::memory) struct AccessLog {
    len: AtomicUsize,
    slots: [AtomicU32; LEN],
}

impl AccessLog {
    pub(in crate::memory) fn new() -> Self {
        Self { len: AtomicUsize::new(0), slots: [const { AtomicU32::new(NO_SLOT) }; LEN] }
    }

    /// Notes a hit, and tells whether it is time to drain.
    pub(in crate::memory) fn record(&self, slot: SlotId) -> bool {
        let at = self.len.fetch_add(1, Relaxed);
        if let Some(place) = self.slots.get(at) {
            place.store(slot, Relaxed);
        }
        at >= LEN / 2
    }

    /// Some of these slots may no longer be live.
    pub(in crate::memory) fn drain(&self) -> impl Iterator<Item = SlotId> {
        let len = self.len.swap(0, Relaxed).min(LEN);
        self.slots[..len].iter().map(|place| place.swap(NO_SLOT, Relaxed))
    }
}
