//! When a load has run for so long that another may start beside it.
//!
//! A load that gives way is not stopped. If it was only slow, it ends and is stored.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::rt::clock::Clock;
use crate::types::time::{MILLISECOND, NEVER, Nanos, nanos};

const SECOND: Nanos = 1_000 * MILLISECOND;

/// No load is taken for hung before it has run this many times as long as the slowest that ended.
const SLOWEST_TIMES: u64 = 10;

/// The least time for a refresh is the cache's `ttl`, within these bounds.
const REFRESH: (Nanos, Nanos) = (SECOND, 30 * SECOND);
/// The least time for any other load, once a caller has given up waiting for it.
const GIVEN_UP: Nanos = 2 * SECOND;
/// The least time for a load that everybody still waits for.
const AWAITED: Nanos = 600 * SECOND;

/// What is known of a load that is running.
#[derive(Clone, Copy, Default)]
pub(crate) struct Suspect {
    pub(crate) is_refresh: bool,
    /// Whether a caller that needed its value has stopped waiting.
    pub(crate) is_given_up: bool,
    /// How many loads before it have given way and not ended. Each makes the limit four times as
    /// long, so that an origin which has become slow gets few extra loads.
    pub(crate) predecessors: u32,
}

/// One cache's delays.
pub(crate) struct TakeoverDelay {
    pub(crate) clock: Clock,
    slowest: AtomicU64,
    /// With `load_timeout`: a moving average of the loads that have ended within it.
    usual: AtomicU64,
    for_refresh: Nanos,
    load_timeout: Option<Nanos>,
}

impl TakeoverDelay {
    pub(crate) fn new(ttl: Nanos, load_timeout: Option<Duration>, clock: Clock) -> Self {
        Self {
            clock,
            slowest: AtomicU64::new(0),
            usual: AtomicU64::new(0),
            for_refresh: if ttl == NEVER { REFRESH.0 } else { ttl.clamp(REFRESH.0, REFRESH.1) },
            load_timeout: load_timeout.map(nanos),
        }
    }

    /// Notes how long a load took to end.
    #[inline]
    pub(crate) fn learn(&self, took: Nanos) {
        if took > REFRESH.0 / SLOWEST_TIMES {
            self.slowest.fetch_max(took, Relaxed);
        }
        if self.load_timeout.is_some_and(|limit| took < limit) {
            let usual = Some(self.usual.load(Relaxed)).filter(|&usual| usual > 0).unwrap_or(took);
            self.usual.store(usual - usual / 8 + took / 8, Relaxed);
        }
    }

    pub(crate) fn usual_load(&self) -> Duration {
        Duration::from_nanos(self.usual.load(Relaxed))
    }

    /// How long the load may run before it gives way.
    pub(crate) fn of(&self, suspect: Suspect) -> Nanos {
        let least = match (suspect.is_refresh, suspect.is_given_up, self.load_timeout) {
            // It has that long, since a second load may cost money. Past that it cannot be stopped.
            (_, true, Some(load_timeout)) => return load_timeout,
            (true, true, None) => return 0,
            (true, false, _) => self.for_refresh,
            (false, true, None) => GIVEN_UP,
            (false, false, _) => AWAITED,
        };
        let usual = least.max(self.slowest.load(Relaxed).saturating_mul(SLOWEST_TIMES));
        let delay = usual.saturating_mul(4u64.saturating_pow(suspect.predecessors));
        delay.max(self.load_timeout.unwrap_or(0))
    }
}
