//! The statistics of loads.

use std::time::Duration;

use crate::types::stats::Stats;
use crate::types::time::Nanos;

/// A load that has ended.
#[derive(Clone, Copy)]
pub(crate) struct Ended {
    pub(crate) at: Nanos,
    pub(crate) took: Nanos,
    /// Whether the coarse clock gave these times.
    pub(crate) is_coarse: bool,
    pub(crate) is_failed_refresh: bool,
}

/// The loads that have ended.
#[derive(Default)]
pub(crate) struct LoadTimes {
    count: u64,
    failed_refreshes: u64,
    total: u128,
    longest: Nanos,
}

impl LoadTimes {
    #[inline]
    pub(crate) fn add(&mut self, ended: Ended) {
        self.count += 1;
        self.failed_refreshes += u64::from(ended.is_failed_refresh);
        self.total += u128::from(ended.took);
        self.longest = self.longest.max(ended.took);
    }

    pub(crate) fn add_to(&self, stats: &mut Stats) {
        *stats += &Stats {
            completed_loads: self.count,
            refresh_failures: self.failed_refreshes,
            load_time: Duration::from_nanos_u128(self.total.min(Duration::MAX.as_nanos())),
            max_load_time: Duration::from_nanos(self.longest),
            ..Stats::default()
        };
    }
}
