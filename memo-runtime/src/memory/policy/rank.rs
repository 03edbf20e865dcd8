//! How a snapshot or a shrinking cache orders entries, and what a snapshot keeps of their use.

use std::sync::atomic::Ordering::Relaxed;

use crate::memory::header::{Headers, NO_SLOT};
use crate::memory::index::SlotId;
use crate::memory::usage::{Tick, Usage};

/// How much an entry was used: twice the policy's count, and 1 more if it was hit lately.
/// Policies that only keep an order leave it 0.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Heat(pub(crate) u8);

/// Greater is hotter, in any shard.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank {
    pub(crate) heat: Heat,
    pub(super) recency: u32,
}

impl Heat {
    pub(super) fn into_usage(self, now: Tick) -> Usage {
        Usage::new(now, u16::from(self.0 / 2).max(1)).with_touched(self.0 % 2 == 1)
    }
}

impl Rank {
    pub(super) fn of(usage: Usage, now: Tick) -> Self {
        let heat = Heat(2 * usage.count(now) as u8 + u8::from(usage.is_touched()));
        Self { heat, recency: u32::from(Tick::MASK - now.since(usage.last())) }
    }
}

/// The slots of a queue from this one on, each newer than the last.
pub(super) fn from_oldest(
    oldest: Option<SlotId>,
    headers: &impl Headers,
) -> impl Iterator<Item = SlotId> {
    let newer = |&slot: &SlotId| {
        Some(headers.header(slot).newer.load(Relaxed)).filter(|&newer| newer != NO_SLOT)
    };
    std::iter::successors(oldest, newer)
}
