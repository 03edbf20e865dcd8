//! How a store is doing, as the admin routes and the metrics show it.

use std::time::Duration;

use crate::rt::weak_list::WeakList;
use crate::types::stats::BreakerState;

/// The upper bounds of the buckets of [`Latency`], in microseconds.
pub(crate) const BOUNDS: [u64; 16] = [
    100, 200, 500, 1_000, 2_000, 5_000, 10_000, 20_000, 50_000, 100_000, 200_000, 500_000,
    1_000_000, 2_000_000, 5_000_000, 10_000_000,
];

/// What a context needs from each of its stores.
pub(crate) trait Monitored: Send + Sync {
    fn health(&self) -> StoreHealth;
}

/// The figures of one store, with all its namespaces and wrappers.
pub(crate) struct StoreHealth {
    /// Unique in the process, and never reused.
    #[cfg_attr(not(feature = "metrics"), allow(dead_code, reason = "only metrics keep track"))]
    pub(crate) id: u64,
    /// It has no part of the store's URL.
    pub(crate) name: String,
    pub(crate) breaker: BreakerState,
    pub(crate) unreplayed_invalidations: u64,
    /// The requests of `latency` that ended in an error.
    pub(crate) failures: u64,
    pub(crate) latency: Latency,
}

/// How long the requests to a store have taken.
#[derive(Clone, Default)]
pub(crate) struct Latency {
    /// How many took at most each of [`BOUNDS`] and more than the bound before. The last bucket has
    /// the rest.
    pub(crate) buckets: [u64; BOUNDS.len() + 1],
    pub(crate) total: Duration,
}

impl Latency {
    pub(crate) fn count(&self) -> u64 {
        self.buckets.iter().sum()
    }

    /// Each bound in seconds, with the number of requests that took at most so long. The last bound
    /// is infinite.
    pub(crate) fn cumulative(&self) -> impl Iterator<Item = (f64, u64)> {
        let bounds = BOUNDS.into_iter().map(|micros| micros as f64 / 1e6).chain([f64::INFINITY]);
        bounds.zip(self.buckets).scan(0, |sum, (bound, count)| {
            *sum += count;
            Some((bound, *sum))
        })
    }

    /// The mean in seconds, or `None` before the first request.
    #[cfg(feature = "admin")]
    pub(crate) fn mean(&self) -> Option<f64> {
        (self.count() > 0).then(|| self.total.as_secs_f64() / self.count() as f64)
    }

    /// The lowest bound that this percentage of the requests kept to, or `None` before the first.
    #[cfg(feature = "admin")]
    pub(crate) fn percentile(&self, percent: u64) -> Option<f64> {
        let rank = self.count().saturating_mul(percent).div_ceil(100).max(1);
        self.cumulative().find(|&(_, count)| count >= rank).map(|(bound, _)| bound)
    }
}

impl WeakList<dyn Monitored> {
    /// Of the stores that are alive, in the order of their names.
    pub(crate) fn health(&self) -> Vec<StoreHealth> {
        let mut all: Vec<_> = self.alive().map(|store| store.health()).collect();
        all.sort_by(|a, b| a.name.cmp(&b.name));
        all
    }
}
