//! A cache's counters.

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
    /// Calls that found none.
    pub misses: u64,
    /// The misses that waited for another call's load.
    pub coalesced: u64,
    /// Loads that were started, refreshes included.
    pub loads: u64,
    /// The loads that were started for a value which could still be served.
    pub refreshes: u64,
    /// The loads that panicked, timed out or gave an error that `negative_if` did not pick.
    pub load_failures: u64,
    /// Loads that are running now.
    pub loads_in_flight: u64,
    /// Entries that were removed to make room.
    pub evictions: u64,
    /// Entries that were removed for their age.
    pub expirations: u64,
    /// Requests to the store that failed.
    pub store_errors: u64,
    /// Entries in the store that did not decode, and were taken for misses.
    pub undecodable: u64,
    /// Keys and values that could not be put in the store.
    pub unstorable: u64,
    /// Entries in memory now, negative and stale ones included.
    pub entries: u64,
    /// Their total weight: without a `weigher`, their number.
    pub weight: u64,
}

impl Stats {
    /// The share of calls that were hits, or 0 before the first call.
    pub fn hit_ratio(&self) -> f64 {
        self.hits as f64 / (self.hits + self.misses).max(1) as f64
    }
}
