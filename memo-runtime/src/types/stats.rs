//! A cache's counters.

use std::iter::Sum;
use std::ops::AddAssign;
use std::time::Duration;

/// A cache's counters since it was made, and its size now.
///
/// Each call is one hit or one miss, and each key of a batch counts as a call.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Calls that found an outcome they could return, stale and negative ones included.
    pub hits: u64,
    /// The hits that the store answered, and not the memory in front of it.
    pub store_hits: u64,
    /// The hits on a value that had expired.
    pub stale_hits: u64,
    /// The hits on a negative outcome.
    pub negative_hits: u64,
    /// Calls that found no outcome they could return.
    pub misses: u64,
    /// The misses that waited for another call's load.
    pub coalesced: u64,
    /// Loads that were started, refreshes included.
    pub loads: u64,
    /// The loads that were started for a value which could still be served.
    pub refreshes: u64,
    /// The loads that had to wait for a permit, because `max_loads` others were running.
    pub queued_loads: u64,
    /// Refreshes that were due and did not start, because too many loads were running.
    pub skipped_refreshes: u64,
    /// The loads that panicked, timed out or gave an error that `negative_if` did not pick.
    pub load_failures: u64,
    /// The failed loads that were refreshes.
    pub refresh_failures: u64,
    /// The loads that have ended, failed or not. The others are running or were cancelled.
    pub completed_loads: u64,
    /// How long the completed loads took in all.
    ///
    /// While a thread starts more than 256 loads in one tick of the kernel's clock (1 to 10 ms), and no
    /// observer is installed, each of its loads is timed in whole ticks. The sum is right on average.
    pub load_time: Duration,
    /// How long the slowest load took. It can be off by one tick of the kernel's clock.
    pub max_load_time: Duration,
    /// Loads that are running now.
    pub loads_in_flight: u64,
    /// Entries that were removed to make room.
    pub evictions: u64,
    /// Entries that were removed for their age.
    pub expirations: u64,
    /// With `follow`: values that were dropped because something they depend on was invalidated or
    /// set. A copy in memory and an entry in the store each count.
    pub dependency_invalidations: u64,
    /// With `follow`: loads that were not kept because they had more than 10,000 dependencies.
    pub too_many_dependencies: u64,
    /// Requests to the store that failed.
    pub store_errors: u64,
    /// Entries in the store that did not decode, and were taken for misses.
    pub undecodable: u64,
    /// Keys and values that could not be put in the store. With `follow`, that includes a value
    /// which depends on a cache that is not in the same store.
    pub unstorable: u64,
    /// Invalidations of this cache, or of any tag, that have yet to reach its store or its bus.
    /// They are replayed until they do.
    pub unreplayed_invalidations: u64,
    /// Entries in memory now, negative and stale ones included.
    pub entries: u64,
    /// Their total weight: without a `weigher`, their number.
    pub weight: u64,
    /// The state of its store's circuit breaker. A sum of `Stats` has the worst of their states.
    pub breaker: BreakerState,
}

/// Whether a store's circuit breaker lets requests through. Worse states are greater.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum BreakerState {
    /// Requests reach the store, or the cache has no store.
    #[default]
    Closed,
    /// The store has been failing, and the next request is let through to see whether it is back.
    HalfOpen,
    /// The store has been failing, and requests fail at once.
    Open,
}

impl Stats {
    /// The share of calls that were hits, or 0 before the first call.
    pub fn hit_ratio(&self) -> f64 {
        self.hits as f64 / (self.hits + self.misses).max(1) as f64
    }

    /// The hits that memory answered.
    pub fn memory_hits(&self) -> u64 {
        self.hits.saturating_sub(self.store_hits)
    }

    /// How long a completed load took on average, or zero before the first.
    pub fn mean_load_time(&self) -> Duration {
        Duration::from_nanos_u128(
            self.load_time.as_nanos() / u128::from(self.completed_loads.max(1)),
        )
    }
}

/// A number of [`Stats`], as exporters show it.
#[cfg(any(feature = "admin", feature = "metrics"))]
pub(crate) struct Figure {
    pub(crate) name: &'static str,
    #[cfg_attr(not(feature = "metrics"), expect(dead_code, reason = "only metrics have help"))]
    pub(crate) help: &'static str,
    pub(crate) read: fn(&Stats) -> u64,
}

/// Lists the fields that add up, once for both the exporters and the sums.
macro_rules! figures {
    ($($list:ident { $($field:ident: $help:literal,)* })*) => {
        $(
            #[cfg(any(feature = "admin", feature = "metrics"))]
            pub(crate) const $list: &[Figure] =
                &[$(Figure { name: stringify!($field), help: $help, read: |stats| stats.$field }),*];
        )*

        impl AddAssign<&Stats> for Stats {
            fn add_assign(&mut self, other: &Stats) {
                let Stats { $($($field,)*)* load_time, max_load_time, breaker } = *other;
                $($(self.$field = self.$field.saturating_add($field);)*)*
                self.load_time = self.load_time.saturating_add(load_time);
                self.max_load_time = self.max_load_time.max(max_load_time);
                self.breaker = self.breaker.max(breaker);
            }
        }
    };
}

figures! {
    COUNTERS {
        hits: "Calls that found an outcome, in memory or in the store",
        store_hits: "Hits that the store answered",
        stale_hits: "Hits on an expired value",
        negative_hits: "Hits on a negative outcome",
        misses: "Calls that found no outcome",
        coalesced: "Misses that waited for another call's load",
        loads: "Loads started, refreshes included",
        refreshes: "Refreshes started",
        queued_loads: "Loads that waited for a turn under max_loads",
        skipped_refreshes: "Refreshes that were skipped because too many loads were running",
        load_failures: "Loads that failed, refreshes included",
        refresh_failures: "Refreshes that failed",
        completed_loads: "Loads that ended, failed or not",
        evictions: "Entries removed to make room",
        expirations: "Entries removed for their age",
        dependency_invalidations: "Values dropped because something they follow was invalidated",
        too_many_dependencies: "Loads not kept because they had over 10,000 dependencies",
        store_errors: "Requests to the store that failed",
        undecodable: "Entries in the store that did not decode",
        unstorable: "Keys and values that could not be put in the store",
    }
    GAUGES {
        loads_in_flight: "Loads running now",
        unreplayed_invalidations: "Invalidations that have yet to reach the store",
        entries: "Entries in memory",
        weight: "Total weight of the entries in memory",
    }
}

impl Sum for Stats {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        let mut sum = Self::default();
        all.for_each(|stats| sum += &stats);
        sum
    }
}
