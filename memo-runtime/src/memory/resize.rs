//! Changing the capacity of a cache that is in use.

use std::sync::atomic::Ordering::Relaxed;

use crate::memory::config::UNBOUNDED;
use crate::memory::header::Headers;
use crate::memory::shard::Shard;
use crate::memory::tier::{Memory, free_at, replay_hits};

impl<S> Memory<S> {
    /// Evicts the coldest entries of all shards until the rest fit. Hits go on meanwhile.
    pub(crate) fn resize(&self, capacity: u64) {
        let (now, mut shards): (_, Vec<_>) = (self.clock.now(), self.shards().collect());
        let (mut total, mut ranked) = (0u64, Vec::new());
        for (number, shard) in shards.iter_mut().enumerate() {
            if let Some(log) = &self.accesses {
                replay_hits(log, &mut shard.writer);
            }
            let (entries, state) = shard.writer.split();
            let live =
                || entries.vacancies().live().filter(|&slot| !entries.header(slot).is_pinned());
            total =
                live().fold(total, |total, slot| total.saturating_add(entries.get(slot).weight()));
            if capacity != UNBOUNDED {
                state.policy.bound(&entries, live());
            }
            if capacity < self.capacity() && !state.policy.is_custom() {
                let ranks = state.policy.ranks(&entries, live());
                ranked.extend(ranks.into_iter().map(|(slot, rank)| (rank, number, slot)));
            }
        }
        // Only a holder of a shard's lock acts on these.
        self.weight.0.store(total, Relaxed);
        self.capacity.store(capacity, Relaxed);
        self.free_at.store(free_at(capacity, shards.len() as u64), Relaxed);
        ranked.sort_unstable();
        for (_, number, slot) in ranked.into_iter().take_while(|_| self.is_overfull()) {
            shards[number].evict(Some(slot), now);
        }
        while self.is_overfull() && shards[0].evict(None, now) {}
        drop(shards.into_iter().map(Shard::unlock).collect::<Vec<_>>());
    }

    /// Evicts until the entries fit, from other shards than this one if they have any.
    pub(super) fn evict_from_fullest(&self, except: usize) {
        let others = || (0..self.table.shards()).filter(|&number| number != except);
        while self.is_overfull() {
            let fullest = others().max_by_key(|&number| self.table.write(number).entries().len());
            let evict = |number| {
                let mut shard = self.lock_shard(number);
                !self.is_overfull() || shard.evict(None, self.clock.now())
            };
            if !fullest.into_iter().chain(others()).chain([except]).any(evict) {
                return;
            }
        }
    }
}
