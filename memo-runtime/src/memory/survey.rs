//! What goes through all shards: expiry, statistics and iteration.

use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashSet;

use crate::memory::config::UNBOUNDED;
use crate::memory::deferred::is_removing;
use crate::memory::index::SlotId;
use crate::memory::shard::Shard;
use crate::memory::table::Entry;
use crate::memory::tier::Memory;
use crate::types::stats::Stats;

impl<S> Memory<S> {
    /// Removes what has expired and frees what was removed. Shards take turns, a page at a
    /// time: a caller that waits for one would lose it to a sweep that locked it again at once.
    pub(crate) fn sweep(&self) {
        let now = self.clock.now();
        let mut unfinished: Vec<_> = (0..self.table.shards()).collect();
        while !unfinished.is_empty() {
            unfinished.retain(|&number| self.lock_shard(number).sweep_page(now));
        }
    }

    /// Sweeps, fills in the figures that the memory tier keeps, and shows `each` every shard's `S`.
    pub(crate) fn stats(&self, mut each: impl FnMut(&S, &mut Stats)) -> Stats {
        if !is_removing() {
            self.sweep();
            // A sweep leaves what has expired within the wheel's current step.
            let now = self.clock.now();
            for mut shard in self.shards() {
                for page in shard.writer.state().wheel.imminent(now) {
                    shard.remove_expired(page, now);
                }
            }
        }
        let mut stats = Stats::default();
        self.hits.add_to(&mut stats);
        for mut shard in self.shards() {
            let (entries, state) = shard.writer.split();
            stats.entries += entries.len() as u64;
            stats.evictions += state.evictions;
            stats.expirations += state.expirations;
            stats.weight = stats.weight.saturating_add(state.weight);
            each(&state.extra, &mut stats);
        }
        if self.capacity() != UNBOUNDED {
            // The shards' sum is not of one moment, and could exceed the capacity.
            stats.weight = self.weight.0.load(Relaxed);
        }
        stats
    }

    /// Calls `visit` with each entry, without the lock.
    pub(crate) fn for_each(&self, mut visit: impl FnMut(Entry<'_>)) {
        let list = |shard: &mut Shard<'_, S>| {
            shard.writer.entries().vacancies().live().map(|slot| (slot, ())).collect()
        };
        self.for_each_listed(list, |_, _| (), |entry, (), ()| visit(entry));
    }

    /// Calls `visit` with each entry that `list` names, its note from the list, and what `read`
    /// makes of it under the lock. It holds one entry at a time, so a slow visit holds up no other.
    /// An entry that was replaced meanwhile is visited as it is now.
    pub(super) fn for_each_listed<N, R>(
        &self,
        list: impl Fn(&mut Shard<'_, S>) -> Vec<(SlotId, N)>,
        read: impl Fn(&mut Shard<'_, S>, SlotId) -> R,
        mut visit: impl FnMut(Entry<'_>, N, R),
    ) {
        for number in 0..self.table.shards() {
            let mut shard = self.lock_shard(number);
            let slots = list(&mut shard);
            let name = |(slot, note)| {
                (shard.writer.entries().get(slot).header().hash, shard.name_of(slot), note)
            };
            let listed: Vec<_> = slots.into_iter().map(name).collect();
            let mut seen: HashSet<_> = listed.iter().map(|&(_, at, _)| at.stamp).collect();
            drop(shard);
            for (hash, mut at, note) in listed {
                let mut shard = self.lock_shard(number);
                if shard.get(hash.into(), at).is_none() {
                    let is_new = |entry: Entry<'_>| seen.insert(entry.header().stamp());
                    let Some((slot, _)) = shard.writer.entries().find(hash, is_new) else {
                        continue;
                    };
                    at = shard.name_of(slot);
                }
                let (held, reading) = (shard.writer.hold(at.slot), read(&mut shard, at.slot));
                drop(shard);
                visit(held.entry(), note, reading);
            }
        }
    }
}
