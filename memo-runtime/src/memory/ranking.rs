//! What the eviction policy knows of each entry, for a snapshot to keep.

use std::sync::atomic::Ordering::Relaxed;

use crate::context::tags::Tag;
use crate::memory::policy::rank::{Heat, Rank};
use crate::memory::shard::{EntryRef, Shard};
use crate::memory::table::Entry;
use crate::memory::tier::{Memory, replay_hits};

impl<S> Memory<S> {
    /// The weight that fits with nothing evicted.
    pub(crate) fn room(&self) -> u64 {
        self.capacity().saturating_sub(self.weight.0.load(Relaxed))
    }

    /// Calls `visit` with each entry, its rank and its tags, without the lock.
    pub(crate) fn for_each_ranked(&self, visit: impl FnMut(Entry<'_>, Rank, Box<[Tag]>)) {
        let ranks = |shard: &mut Shard<'_, S>| {
            if let Some(log) = &self.accesses {
                replay_hits(log, &mut shard.writer);
            }
            let (entries, state) = shard.writer.split();
            state.policy.ranks(&entries, entries.vacancies().live())
        };
        self.for_each_listed(ranks, |shard, slot| shard.writer.state().tags_of(slot), visit);
    }
}

impl<S> Shard<'_, S> {
    /// Tells the policy what an earlier one knew of an entry that was just stored.
    pub(crate) fn warm_to(&mut self, at: EntryRef, heat: Heat) {
        let (entries, state) = self.writer.split();
        if entries.vacancies().is_live(at.slot) {
            state.policy.warm_to(at.slot, heat, &entries);
        }
    }
}
