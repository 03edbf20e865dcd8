//! Eviction: one shard's order of entries. Everything here runs under the shard's lock.

pub(crate) mod access_log;
mod adaptive;
pub(crate) mod custom;
pub(crate) mod history;
mod queue;
#[cfg(feature = "snapshot")]
pub(crate) mod rank;

use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::memory::policy::custom::{EntryId, Eviction, EvictionPolicy};

use crate::memory::header::Headers;
use crate::memory::index::SlotId;
use crate::memory::policy::adaptive::{Adaptive, Standing};
use crate::memory::policy::queue::Queue;
#[cfg(feature = "snapshot")]
use crate::memory::policy::rank::{Heat, Rank, from_oldest};
use crate::memory::usage::Tick;

pub(super) struct Policy(Kind);

enum Kind {
    Adaptive(Adaptive),
    Lru(Queue),
    /// Also the order to fall back on when a user's policy has no answer.
    Fifo(Queue, Option<Box<dyn EvictionPolicy>>),
}

impl Policy {
    pub(super) fn new(eviction: Eviction, _capacity: u64) -> Self {
        Self(match eviction {
            Eviction::Adaptive => Kind::Adaptive(Adaptive::new()),
            Eviction::Lru => Kind::Lru(Queue::default()),
            Eviction::Fifo => Kind::Fifo(Queue::default(), None),
            Eviction::Custom(policy) => Kind::Fifo(Queue::default(), Some(policy)),
        })
    }

    /// The tick that hits mark their entries with.
    #[inline]
    pub(super) fn now(&self) -> Tick {
        if let Kind::Adaptive(adaptive) = &self.0 { adaptive.now() } else { Tick::default() }
    }

    pub(super) fn insert(&mut self, slot: SlotId, weight: u64, headers: &impl Headers) {
        match &mut self.0 {
            Kind::Adaptive(adaptive) => adaptive.insert(slot, headers),
            Kind::Lru(queue) => queue.push(slot, headers),
            Kind::Fifo(queue, custom) => {
                queue.push(slot, headers);
                ask(custom, |policy| policy.inserted(EntryId(slot), weight));
            }
        }
    }

    /// Reads what [`Policy::replace`] needs, while the old entry is still live.
    pub(super) fn standing(slot: SlotId, headers: &impl Headers) -> (SlotId, Standing) {
        (slot, Standing::of(slot, headers))
    }

    pub(super) fn replace(
        &mut self,
        (old, standing): (SlotId, Standing),
        new: SlotId,
        weight: u64,
        headers: &impl Headers,
    ) {
        match &mut self.0 {
            Kind::Adaptive(adaptive) => adaptive.replace(&standing, new, headers),
            Kind::Lru(queue) => {
                queue.put_between(standing.neighbours(), new, headers);
                self.access(new, headers);
            }
            Kind::Fifo(queue, custom) => {
                queue.put_between(standing.neighbours(), new, headers);
                ask(custom, |policy| policy.replaced(EntryId(old), EntryId(new), weight));
            }
        }
    }

    /// A hit from the [`AccessLog`].
    pub(super) fn access(&mut self, slot: SlotId, headers: &impl Headers) {
        match &mut self.0 {
            Kind::Adaptive(_) => {}
            Kind::Lru(queue) => {
                queue.remove(slot, headers);
                queue.push(slot, headers);
            }
            Kind::Fifo(_, custom) => drop(ask(custom, |policy| policy.accessed(EntryId(slot)))),
        }
    }

    pub(super) fn remove(&mut self, slot: SlotId, evicted: bool, headers: &impl Headers) {
        match &mut self.0 {
            Kind::Adaptive(adaptive) => adaptive.remove(slot, evicted, headers),
            Kind::Lru(queue) => queue.remove(slot, headers),
            Kind::Fifo(queue, custom) => {
                queue.remove(slot, headers);
                ask(custom, |policy| policy.removed(EntryId(slot)));
            }
        }
    }

    /// See [`Adaptive::prefetch`].
    #[inline]
    pub(super) fn prefetch(&self, hash: u32, headers: &impl Headers) -> Option<u32> {
        if let Kind::Adaptive(adaptive) = &self.0 { adaptive.prefetch(hash, headers) } else { None }
    }

    /// The slot to evict, which is still to be removed. `None` only when the shard is empty.
    pub(super) fn victim(
        &mut self,
        headers: &impl Headers,
        is_live: impl Fn(SlotId) -> bool,
    ) -> Option<SlotId> {
        match &mut self.0 {
            Kind::Adaptive(adaptive) => adaptive.victim(headers),
            Kind::Lru(queue) => queue.oldest(),
            Kind::Fifo(queue, custom) => {
                let chosen = ask(custom, |policy| policy.victim()).flatten();
                chosen.map(|entry| entry.0).filter(|&slot| is_live(slot)).or(queue.oldest())
            }
        }
    }
}

#[cfg(feature = "snapshot")]
impl Policy {
    /// Every slot. A user's policy does not show its order, so there it is that of arrival.
    pub(super) fn ranks(
        &self,
        headers: &impl Headers,
        _live: impl Iterator<Item = SlotId>,
    ) -> Vec<(SlotId, Rank)> {
        match &self.0 {
            Kind::Adaptive(adaptive) => adaptive.ranks(headers),
            Kind::Lru(queue) | Kind::Fifo(queue, _) => {
                let ranks = (0..).map(|recency| Rank { heat: Heat::default(), recency });
                from_oldest(queue.oldest(), headers).zip(ranks).collect()
            }
        }
    }

    pub(super) fn warm_to(&mut self, slot: SlotId, heat: Heat, headers: &impl Headers) {
        if let Kind::Adaptive(adaptive) = &mut self.0 {
            adaptive.warm_to(slot, heat, headers);
        }
    }
}

/// Calls a user's policy, whose panic must not leave the shard half changed.
fn ask<R>(
    custom: &mut Option<Box<dyn EvictionPolicy>>,
    call: impl FnOnce(&mut dyn EvictionPolicy) -> R,
) -> Option<R> {
    let policy = custom.as_deref_mut()?;
    catch_unwind(AssertUnwindSafe(|| call(policy))).ok()
}
