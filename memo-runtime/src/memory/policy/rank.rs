//! How a snapshot orders entries, and what it keeps of their use.

use std::sync::atomic::Ordering::Relaxed;

use crate::memory::header::{Headers, NO_SLOT};
use crate::memory::index::SlotId;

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
