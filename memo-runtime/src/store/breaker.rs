//! A circuit breaker: after some failures in a row, requests fail at once for a while.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use crate::rt::clock::Clock;
use crate::rt::sync::lock_std;
use crate::store::options::Options;
use crate::types::error::{Error, ErrorKind};
use crate::types::stats::BreakerState;
use crate::types::time::{Nanos, nanos};

pub(super) struct Breaker {
    /// How many failures open it. With 0, none do.
    limit: u32,
    pause: Nanos,
    /// The longest that a trial can take.
    deadline: Nanos,
    clock: Clock,
    /// The number of failures in a row.
    failures: AtomicU32,
    /// While it is open: when the next request is let through.
    next_trial: AtomicU64,
    /// What the last failure said.
    cause: Mutex<String>,
}

impl Breaker {
    pub(super) fn new(options: &Options, clock: Clock) -> Self {
        Self {
            limit: options.breaker_failures,
            pause: nanos(options.breaker_pause),
            deadline: nanos(options.deadline()),
            clock,
            failures: 0.into(),
            next_trial: 0.into(),
            cause: Mutex::default(),
        }
    }

    pub(super) fn state(&self) -> BreakerState {
        match self.has_tripped() {
            false => BreakerState::Closed,
            true if self.next_trial.load(Relaxed) <= self.clock.now() => BreakerState::HalfOpen,
            true => BreakerState::Open,
        }
    }

    /// Whether the last request failed.
    pub(super) fn is_failing(&self) -> bool {
        self.failures.load(Relaxed) > 0
    }

    fn has_tripped(&self) -> bool {
        (1..=self.failures.load(Relaxed)).contains(&self.limit)
    }

    /// Lets a request through, or fails with this kind of error. `subject` is what has been failing.
    /// The request holds the result until its end has been recorded.
    pub(super) fn admit(&self, kind: ErrorKind, subject: &str) -> Result<Option<Trial<'_>>, Error> {
        if !self.has_tripped() {
            return Ok(None);
        }
        // A trial postpones the next one as it starts, so only one gets through at a time. That has
        // a limit, since a trial that is no longer polled never ends.
        let now = self.clock.now();
        let end = now.saturating_add(self.pause).saturating_add(self.deadline);
        let trial = self.next_trial.fetch_update(Relaxed, Relaxed, |at| (at <= now).then_some(end));
        trial.map(|due| Some(Trial { breaker: self, due, end })).map_err(|_| {
            let cause = lock_std(&self.cause);
            Error::new(
                kind,
                format!("{subject} has been failing, so its circuit breaker is open: {cause}"),
            )
        })
    }

    pub(super) fn failed(&self, error: &Error) {
        *lock_std(&self.cause) = error.to_string();
        self.next_trial.store(self.clock.now().saturating_add(self.pause), Relaxed);
        let _ = self.failures.fetch_update(Relaxed, Relaxed, |failures| failures.checked_add(1));
    }

    pub(super) fn answered(&self) {
        if self.is_failing() {
            self.failures.store(0, Relaxed);
        }
    }
}

/// The one request that an open breaker lets through. If it ends without a verdict, as when it is
/// cancelled, the next request takes its place.
pub(super) struct Trial<'a> {
    breaker: &'a Breaker,
    /// The time of the next trial before this one began, and while it runs.
    due: Nanos,
    end: Nanos,
}

impl Drop for Trial<'_> {
    fn drop(&mut self) {
        let _ = self.breaker.next_trial.compare_exchange(self.end, self.due, Relaxed, Relaxed);
    }
}

/// Whether an error says that a server is unwell, and not that the request was wrong.
pub(super) fn is_outage(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Timeout)
}
