//! Pauses between tries.

use std::time::{Duration, Instant};

use crate::rt::timer;
use crate::types::error::{Error, ErrorKind};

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

    /// An endless sequence of pauses.
    pub(crate) fn pauses(self) -> impl Iterator<Item = Duration> {
        (0..=u32::MAX).cycle().map(move |pauses| self.after(pauses))
    }
}

/// The pauses and the deadline of a loop that tries again when another writer got in first.
pub(crate) struct Retries {
    limit: Duration,
    began: Instant,
    pauses: u32,
    /// The sum of the pauses so far. It lets the loop time out under a test's paused clock too.
    paused: Duration,
}

impl Retries {
    const PAUSES: Backoff = Backoff::millis(1, 50);

    pub(crate) fn within(limit: Duration) -> Self {
        Self { limit, began: Instant::now(), pauses: 0, paused: Duration::ZERO }
    }

    /// Waits for the next try, or fails if the time is up.
    pub(crate) async fn pause(&mut self) -> Result<(), Error> {
        self.pause_or(|| {
            let problem = "a key kept changing, or the store's reads do not show its writes, as in a failover";
            Error::new(ErrorKind::Timeout, problem)
        })
        .await
    }

    /// [`pause`](Self::pause), with another error. The first retry comes at once, as it nearly
    /// always succeeds.
    pub(crate) async fn pause_or(&mut self, error: impl FnOnce() -> Error) -> Result<(), Error> {
        let left = self.limit.saturating_sub(self.began.elapsed().max(self.paused));
        if let Some(earlier) = self.pauses.checked_sub(1) {
            if left.is_zero() {
                return Err(error());
            }
            let pause = Self::PAUSES.after(earlier).mul_f64(0.5 + fastrand::f64() / 2.0).min(left);
            self.paused += pause;
            timer::sleep(pause).await;
        }
        self.pauses = self.pauses.saturating_add(1);
        Ok(())
    }
}
