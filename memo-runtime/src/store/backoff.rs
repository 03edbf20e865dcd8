//! Pauses between tries.

use std::time::Duration;

/// Doubles from the first pause up to the longest.
#[derive(Clone, Copy)]
pub(crate) struct Backoff {
    first: Duration,
    longest: Duration,
}

impl Backoff {
    /// For asking a store whether another process has finished.
    pub(crate) const POLL: Self = Self::millis(2, 100);

    pub(crate) const fn millis(first: u64, longest: u64) -> Self {
        Self { first: Duration::from_millis(first), longest: Duration::from_millis(longest) }
    }

    /// The pause that follows this many others.
    pub(crate) fn after(self, pauses: u32) -> Duration {
        self.first.saturating_mul(2u32.saturating_pow(pauses)).min(self.longest)
    }

    /// It never ends.
    pub(crate) fn pauses(self) -> impl Iterator<Item = Duration> {
        (0..=u32::MAX).cycle().map(move |pauses| self.after(pauses))
    }
}
