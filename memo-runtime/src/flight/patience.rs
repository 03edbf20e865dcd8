//! When a load has run for so long that another may start beside it.
//!
//! A load that gives way is not stopped. If it was only slow, it ends and is stored.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::types::time::{MILLISECOND, NEVER, Nanos};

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

/// One cache's limits.
pub(crate) struct Patience {
    slowest: AtomicU64,
    for_refresh: Nanos,
    load_timeout: Nanos,
}

impl Patience {
    pub(crate) fn new(ttl: Nanos, load_timeout: Option<Nanos>) -> Self {
        Self {
            slowest: AtomicU64::new(0),
            for_refresh: if ttl == NEVER { REFRESH.0 } else { ttl.clamp(REFRESH.0, REFRESH.1) },
            load_timeout: load_timeout.unwrap_or(NEVER),
        }
    }

    /// Notes how long a load took to end.
    #[inline]
    pub(crate) fn learn(&self, took: Nanos) {
        if took > REFRESH.0 / SLOWEST_TIMES {
            self.slowest.fetch_max(took, Relaxed);
        }
    }

    /// How long the load may run before it gives way.
    pub(crate) fn limit(&self, suspect: Suspect) -> Nanos {
        let least = match (suspect.is_refresh, suspect.is_given_up) {
            (true, true) => return 0,
            (true, false) => self.for_refresh,
            (false, true) => GIVEN_UP,
            (false, false) => AWAITED,
        };
        let usual = least.max(self.slowest.load(Relaxed).saturating_mul(SLOWEST_TIMES));
        let limit = usual.saturating_mul(4u64.saturating_pow(suspect.predecessors));
        // A load that has outlived `load_timeout` is not being polled.
        if suspect.is_given_up { limit.min(self.load_timeout) } else { limit }
    }
}
