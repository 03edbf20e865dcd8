//! Warnings that cannot flood a log.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::types::time::{MILLISECOND, Nanos};

/// A cache logs each kind of trouble at most this often.
const PERIOD: Nanos = 10_000 * MILLISECOND;

/// Counts one kind of failure in one cache, and limits how often it is logged.
#[derive(Default)]
pub(crate) struct Trouble {
    count: AtomicU64,
    quiet_until: AtomicU64,
}

impl Trouble {
    #[cfg(feature = "store")]
    pub(crate) fn count(&self) -> u64 {
        self.count.load(Relaxed)
    }

    /// Counts one occurrence. Returns the total so far if it is time to log a warning again.
    pub(super) fn record(&self, now: Nanos) -> Option<u64> {
        let count = self.count.fetch_add(1, Relaxed) + 1;
        let quieten = |until| (until <= now).then(|| now.saturating_add(PERIOD));
        self.quiet_until.fetch_update(Relaxed, Relaxed, quieten).is_ok().then_some(count)
    }
}
