//! Warnings that cannot flood a log.

use std::fmt::Display;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::context::events::event::KeyDigest;
use crate::context::events::reporter::Reporter;
use crate::types::time::{MILLISECOND, Nanos};

/// A cache logs each kind of trouble at most this often.
const PERIOD: Nanos = 10_000 * MILLISECOND;

/// One kind of trouble in one cache.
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

    /// Counts it, and logs it with the count unless that was done lately.
    pub(crate) fn warn(
        &self,
        cache: &Reporter,
        key: Option<KeyDigest>,
        what: &str,
        reason: &dyn Display,
    ) {
        let (count, now) = (self.count.fetch_add(1, Relaxed) + 1, cache.context.clock.now());
        let quieten = |until| (until <= now).then(|| now.saturating_add(PERIOD));
        if self.quiet_until.fetch_update(Relaxed, Relaxed, quieten).is_ok() {
            let key = key.map(tracing::field::display);
            tracing::warn!(target: "memo_runtime", cache = cache.name, key, %reason, count, "{what}");
        }
    }
}
