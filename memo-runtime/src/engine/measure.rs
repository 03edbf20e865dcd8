//! The beginning and the end of a claim's load: its time, its span and its event.

use std::time::Duration;

use crate::engine::claim::{Claim, Purpose};
use crate::engine::supervise::Supervisor;
use crate::types::outcome::Cacheable;
use crate::types::stats::Stats;
use crate::types::time::Nanos;

#[derive(Clone, Copy)]
pub(super) enum Timing {
    NotBegun,
    Since(Nanos),
    Ended(Ended),
}

#[derive(Clone, Copy)]
pub(super) struct Ended {
    pub(super) at: Nanos,
    took: Nanos,
    is_failed_refresh: bool,
}

/// The loads that have ended.
#[derive(Default)]
pub(super) struct LoadTimes {
    count: u64,
    failed_refreshes: u64,
    total: u128,
    longest: Nanos,
}

impl LoadTimes {
    #[inline]
    pub(super) fn add(&mut self, ended: Ended) {
        self.count += 1;
        self.failed_refreshes += u64::from(ended.is_failed_refresh);
        self.total += u128::from(ended.took);
        self.longest = self.longest.max(ended.took);
    }

    pub(super) fn add_to(&self, stats: &mut Stats) {
        *stats += &Stats {
            completed_loads: self.count,
            refresh_failures: self.failed_refreshes,
            load_time: Duration::from_nanos_u128(self.total.min(Duration::MAX.as_nanos())),
            max_load_time: Duration::from_nanos(self.longest),
            ..Stats::default()
        };
    }
}

impl<K: Cacheable, V: Cacheable> Claim<'_, K, V> {
    /// Opens the load's span, which must be done where the call is: a task has no caller.
    #[inline]
    pub(super) fn open_span(&mut self, is_spawned: bool) {
        let refresh = self.purpose != Purpose::Miss;
        let in_background = is_spawned && self.purpose == Purpose::Refresh;
        self.span = self
            .hash()
            .and_then(|hash| self.engine.config.reporter.span(hash, refresh, in_background));
    }

    /// Starts the clock. The body is to run now, and for the `others` too.
    #[inline]
    pub(super) fn begin<'o>(&mut self, others: impl IntoIterator<Item = &'o mut Self>) -> Supervisor
    where
        Self: 'o,
    {
        self.timing = Timing::Since(self.engine.now());
        for other in others {
            (other.timing, other.span) = (self.timing, self.span.clone());
        }
        Supervisor::new(self.load, self.engine.config.load_timeout, self.span.clone())
    }

    /// Stops the clock and tells the observers. `failure` says what went wrong.
    #[inline]
    pub(super) fn finish(&mut self, failure: Option<&str>) {
        let (Timing::Since(began), Some(hash)) = (self.timing, self.hash()) else { return };
        let (at, refresh) = (self.engine.now(), self.purpose != Purpose::Miss);
        let ended = Ended {
            at,
            took: at.saturating_sub(began),
            is_failed_refresh: refresh && failure.is_some(),
        };
        match self.engine.shared() {
            Some(shared) => {
                self.timing = Timing::NotBegun;
                shared.add_load(ended);
            }
            // It is counted under the lock that settles the claim.
            None => self.timing = Timing::Ended(ended),
        }
        let span = self.span.take();
        let _entered = span.as_ref().map(|span| {
            failure.inspect(|_| span.fail());
            span.enter()
        });
        self.engine.config.reporter.loaded(
            hash,
            Duration::from_nanos(ended.took),
            refresh,
            failure,
        );
    }
}
