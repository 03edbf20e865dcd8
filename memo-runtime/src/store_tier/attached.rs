//! What an engine keeps for its store: the tier, and the counts of what happens there.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use crate::flight::counts::{Ended, LoadTimes};
use crate::rt::sync::lock_std;
use crate::store_tier::interface::Tier;
use crate::store_tier::lease_owners::LeaseOwners;
use crate::types::stats::Stats;
use crate::types::time::Nanos;

/// A cache's store.
pub(crate) struct AttachedTier {
    pub(crate) tier: Arc<dyn Tier>,
    pub(crate) local_ttl: Nanos,
    pub(crate) counts: Counts,
    pub(crate) owners: LeaseOwners,
}

/// What happens outside the shards' locks, and so is counted here.
#[derive(Default)]
pub(crate) struct Counts {
    pub(crate) hits: AtomicU64,
    pub(crate) stale_hits: AtomicU64,
    pub(crate) negative_hits: AtomicU64,
    pub(crate) loads: AtomicU64,
    pub(crate) refreshes: AtomicU64,
    pub(crate) failures: AtomicU64,
    times: Mutex<LoadTimes>,
}

impl AttachedTier {
    #[cfg(feature = "store")]
    pub(crate) fn new(tier: Arc<dyn Tier>, local_ttl: Nanos) -> Self {
        Self { tier, local_ttl, counts: Counts::default(), owners: LeaseOwners::default() }
    }

    /// The memory tier has counted each of the store's hits as a miss.
    pub(crate) fn add_stats(&self, stats: &mut Stats) {
        let counts = &self.counts;
        stats.store_hits = counts.hits.load(Relaxed).min(stats.misses);
        stats.hits += stats.store_hits;
        stats.misses -= stats.store_hits;
        stats.stale_hits += counts.stale_hits.load(Relaxed);
        stats.negative_hits += counts.negative_hits.load(Relaxed);
        stats.loads = counts.loads.load(Relaxed);
        stats.refreshes = counts.refreshes.load(Relaxed);
        stats.load_failures = counts.failures.load(Relaxed);
        lock_std(&counts.times).add_to(stats);
        self.tier.add_stats(stats);
    }

    pub(crate) fn count_load(&self, is_refresh: bool) {
        self.counts.loads.fetch_add(1, Relaxed);
        if is_refresh {
            self.counts.refreshes.fetch_add(1, Relaxed);
        }
    }

    pub(crate) fn add_load(&self, ended: Ended) {
        lock_std(&self.counts.times).add(ended);
    }
}
