//! Eviction: one shard's order of entries. Everything here runs under the shard's lock.

pub(crate) mod access_log;
mod adaptive;
pub(crate) mod custom;
pub(crate) mod history;
mod queue;
pub(crate) mod rank;
mod ticker;

use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::memory::policy::custom::{EntryId, Eviction, EvictionPolicy};

use crate::memory::header::{Header, Headers};
use crate::memory::index::SlotId;
use crate::memory::policy::adaptive::{Adaptive, Standing};
use crate::memory::policy::queue::Queue;
use crate::memory::policy::rank::{Heat, Rank, from_oldest};
use crate::memory::policy::ticker::Ticker;
use crate::memory::usage::{Tick, Usage};

pub(super) struct Policy(Kind);

enum Kind {
    Adaptive(Adaptive),
    /// Nothing is ever evicted, so there is no order to keep. Use is still counted, for snapshots.
    Unbounded(Ticker),
    Lru(Queue),
    /// Also the order to fall back on when a user's policy has no answer.
    Fifo(Queue, Option<Box<dyn EvictionPolicy>>),
}

impl Policy {
    pub(super) fn new(eviction: Eviction, is_bounded: bool) -> Self {
        Self(match eviction {
            Eviction::Adaptive if !is_bounded => Kind::Unbounded(Ticker::default()),
            Eviction::Adaptive => Kind::Adaptive(Adaptive::new()),
            Eviction::Lru => Kind::Lru(Queue::default()),
            Eviction::Fifo => Kind::Fifo(Queue::default(), None),
            Eviction::Custom(policy) => Kind::Fifo(Queue::default(), Some(policy)),
        })
    }

    /// The tick that hits mark their entries with.
    #[inline]
    pub(super) fn now(&self) -> Tick {
        match &self.0 {
            Kind::Adaptive(Adaptive { ticker, .. }) | Kind::Unbounded(ticker) => ticker.now,
            Kind::Lru(_) | Kind::Fifo(..) => Tick::default(),
        }
    }

    #[inline(always)]
    pub(super) fn insert(&mut self, slot: SlotId, weight: u64, headers: &impl Headers) {
        match &mut self.0 {
            Kind::Adaptive(adaptive) => adaptive.insert(slot, headers),
            Kind::Unbounded(ticker) => {
                ticker.count_insertion();
                headers.header(slot).set_usage(Usage::new(ticker.now, 1));
            }
            Kind::Lru(queue) => enqueue(queue, &mut None, slot, weight, headers),
            Kind::Fifo(queue, custom) => enqueue(queue, custom, slot, weight, headers),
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
            Kind::Unbounded(ticker) => {
                headers.header(new).set_usage(standing.usage.touched(ticker.now))
            }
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
            Kind::Adaptive(_) | Kind::Unbounded(_) => {}
            Kind::Lru(queue) => {
                queue.remove(headers.header(slot), headers);
                queue.push(slot, headers.header(slot), headers);
            }
            Kind::Fifo(_, custom) => drop(ask(custom, |policy| policy.accessed(EntryId(slot)))),
        }
    }

    #[inline]
    pub(super) fn remove(
        &mut self,
        (slot, header): (SlotId, &Header),
        evicted: bool,
        headers: &impl Headers,
    ) {
        match &mut self.0 {
            Kind::Adaptive(adaptive) => adaptive.remove(header, evicted, headers),
            Kind::Unbounded(ticker) => ticker.len -= 1,
            Kind::Lru(queue) => queue.remove(header, headers),
            Kind::Fifo(queue, custom) => {
                queue.remove(header, headers);
                ask(custom, |policy| policy.removed(EntryId(slot)));
            }
        }
    }

    /// See [`Adaptive::prefetch_insertion`].
    #[inline]
    pub(super) fn prefetch_insertion(&self, hash: u32) {
        if let Kind::Adaptive(adaptive) = &self.0 {
            adaptive.prefetch_insertion(hash);
        }
    }

    /// See [`Adaptive::prefetch_eviction`].
    #[inline]
    pub(super) fn prefetch_eviction(&self, headers: &impl Headers) -> Option<u32> {
        match &self.0 {
            Kind::Adaptive(adaptive) => adaptive.prefetch_eviction(headers),
            Kind::Unbounded(_) => None,
            Kind::Lru(queue) | Kind::Fifo(queue, _) => Some(queue.prefetch(headers)?.hash),
        }
    }

    /// The slot to evict, which is still to be removed. `None` only when the shard is empty.
    #[inline]
    pub(super) fn victim(
        &mut self,
        headers: &impl Headers,
        is_live: impl Fn(SlotId) -> bool,
    ) -> Option<SlotId> {
        match &mut self.0 {
            Kind::Adaptive(adaptive) => adaptive.victim(headers),
            Kind::Unbounded(_) => None,
            Kind::Lru(queue) => queue.oldest(),
            Kind::Fifo(queue, custom) => {
                let chosen = ask(custom, |policy| policy.victim()).flatten();
                chosen.map(|entry| entry.0).filter(|&slot| is_live(slot)).or(queue.oldest())
            }
        }
    }
}

impl Policy {
    /// Every slot. A user's policy does not show its order, so there it is that of arrival.
    pub(super) fn ranks(
        &self,
        headers: &impl Headers,
        live: impl Iterator<Item = SlotId>,
    ) -> Vec<(SlotId, Rank)> {
        let rank = |slot| (slot, Rank::of(headers.header(slot).usage(), self.now()));
        match &self.0 {
            Kind::Adaptive(adaptive) => adaptive.slots(headers).map(rank).collect(),
            Kind::Unbounded(_) => live.map(rank).collect(),
            Kind::Lru(queue) | Kind::Fifo(queue, _) => {
                let ranks = (0..).map(|recency| Rank { heat: Heat::default(), recency });
                from_oldest(queue.oldest(), headers).zip(ranks).collect()
            }
        }
    }

    /// Starts to keep an order, if this is the policy of a cache that had no limit.
    pub(super) fn bound(&mut self, headers: &impl Headers, live: impl Iterator<Item = SlotId>) {
        if !matches!(self.0, Kind::Unbounded(_)) {
            return;
        }
        let mut ranks = self.ranks(headers, live);
        ranks.sort_unstable_by_key(|&(_, rank)| rank);
        self.0 = Kind::Adaptive(Adaptive::new());
        for (slot, rank) in ranks {
            self.insert(slot, 1, headers);
            self.warm_to(slot, rank.heat, headers);
        }
    }

    /// Whether a user's policy picks the victims.
    pub(super) fn is_custom(&self) -> bool {
        matches!(self.0, Kind::Fifo(_, Some(_)))
    }

    pub(super) fn warm_to(&mut self, slot: SlotId, heat: Heat, headers: &impl Headers) {
        headers.header(slot).set_usage(heat.into_usage(self.now()));
        if let Kind::Adaptive(adaptive) = &mut self.0 {
            adaptive.protect(slot, headers);
        }
    }
}

#[inline(never)]
fn enqueue(
    queue: &mut Queue,
    custom: &mut Option<Box<dyn EvictionPolicy>>,
    slot: SlotId,
    weight: u64,
    headers: &impl Headers,
) {
    queue.push(slot, headers.header(slot), headers);
    ask(custom, |policy| policy.inserted(EntryId(slot), weight));
}

/// Calls a user's policy, whose panic must not leave the shard half changed.
fn ask<R>(
    custom: &mut Option<Box<dyn EvictionPolicy>>,
    call: impl FnOnce(&mut dyn EvictionPolicy) -> R,
) -> Option<R> {
    let policy = custom.as_deref_mut()?;
    catch_unwind(AssertUnwindSafe(|| call(policy))).ok()
}
