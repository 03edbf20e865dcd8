//! What the eviction policy knows of each entry, for a snapshot to keep.

use std::sync::atomic::Ordering::Relaxed;

use crate::context::tags::Tag;
use crate::memory::Memory;
use crate::memory::entry::Entry;
use crate::memory::header::Headers;
use crate::memory::index::SlotId;
use crate::memory::shard::Shard;
use crate::memory::table::Kept;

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

impl<K, V, S> Memory<K, V, S> {
    /// The weight that fits with nothing evicted.
    pub(crate) fn room(&self) -> u64 {
        self.capacity.saturating_sub(self.weight.0.load(Relaxed))
    }

    /// Calls `visit` with each entry, its rank and its tags, without the lock.
    pub(crate) fn for_each_ranked(&self, mut visit: impl FnMut(&Entry<K, V>, Rank, &[Tag])) {
        for number in 0..self.table.shards() {
            let (mut writer, mut kept) = (self.table.write(number), None);
            if let Some(log) = &self.accesses {
                crate::memory::shard::replay_hits(log, &mut writer);
            }
            let (items, state) = writer.split();
            let tags_of =
                |slot| state.tags.as_ref().map(|index| index.tags_of(slot)).unwrap_or_default();
            let ranks = state.policy.ranks(&items).into_iter();
            let notes: Vec<_> = ranks.map(|(slot, rank)| (slot, (rank, tags_of(slot)))).collect();
            notes.into_iter().for_each(|(slot, note)| writer.keep(slot, note, &mut kept));
            drop(writer);
            kept.iter()
                .flat_map(Kept::iter)
                .for_each(|(entry, (rank, tags))| visit(entry, *rank, tags));
        }
    }
}

impl<K, V, S> Shard<'_, K, V, S> {
    /// Tells the policy what an earlier one knew of an entry that was just stored.
    pub(crate) fn warm_to(&mut self, slot: SlotId, heat: Heat) {
        let (items, state) = self.writer.split();
        state.policy.warm_to(slot, heat, &items);
    }
}

/// The slots from this one on, each newer than the last.
pub(super) fn from_oldest(
    oldest: Option<SlotId>,
    headers: &impl Headers,
) -> impl Iterator<Item = SlotId> {
    let newer = |&slot: &SlotId| {
        Some(headers.header(slot).newer.load(Relaxed))
            .filter(|&newer| newer != crate::memory::header::NO_SLOT)
    };
    std::iter::successors(oldest, newer)
}
