//! Counts a cache's hits, on cache lines that running threads rarely share.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use once_cell::sync::Lazy;

use crate::types::stats::Stats;

/// The hits that are also counted by themselves.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum SpecialHit {
    Stale,
    Negative,
}

#[derive(Default)]
#[repr(align(64))]
struct Stripe {
    /// Of the one reader whose number is this stripe's.
    own: AtomicU64,
    /// Of the readers whose numbers are past the last stripe.
    others: AtomicU64,
    special: [AtomicU64; 2],
}

pub(super) struct Hits(Box<[Stripe]>);

static STRIPES: Lazy<usize> = Lazy::new(|| {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    (2 * cores).clamp(4, 128)
});

impl Hits {
    pub(super) fn new() -> Self {
        Self((0..*STRIPES).map(|_| Stripe::default()).collect())
    }

    /// No other thread may count with this reader's number meanwhile.
    #[inline]
    pub(super) fn count(&self, reader: usize) {
        match self.0.get(reader) {
            Some(stripe) => stripe.own.store(stripe.own.load(Relaxed) + 1, Relaxed),
            None => self.count_shared(reader),
        }
    }

    #[inline(never)]
    fn count_shared(&self, reader: usize) {
        self.0[reader % self.0.len()].others.fetch_add(1, Relaxed);
    }

    pub(super) fn count_special(&self, reader: usize, kind: SpecialHit) {
        self.0[reader % self.0.len()].special[kind as usize].fetch_add(1, Relaxed);
    }

    pub(super) fn add_to(&self, stats: &mut Stats) {
        for stripe in &self.0 {
            stats.stale_hits += stripe.special[SpecialHit::Stale as usize].load(Relaxed);
            stats.negative_hits += stripe.special[SpecialHit::Negative as usize].load(Relaxed);
            stats.hits += stripe.own.load(Relaxed) + stripe.others.load(Relaxed);
        }
    }
}
