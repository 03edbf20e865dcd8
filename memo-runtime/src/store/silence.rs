//! Noticing a dead connection although no request waits long enough to reach its deadline.
//!
//! A request that times out has its connections replaced. Where callers have a shorter timeout of
//! their own, none does, and each would find the same dead connection. So the waits of cancelled
//! requests add up.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::rt::clock;
use crate::types::time::{Nanos, nanos};

#[derive(Default)]
pub(super) struct Silence {
    /// How long requests have waited in vain since the last answer. Waits that overlap count once.
    waited: AtomicU64,
    /// When a request was last cancelled or answered.
    counted_until: AtomicU64,
}

/// A request under way. Dropped without [`Listening::end`], it counts as cancelled.
pub(super) struct Listening<'a> {
    silence: &'a Silence,
    began: Nanos,
}

impl Silence {
    /// Begins a request. If the silence has lasted for `deadline`, it first calls `disconnect`.
    pub(super) fn listen(&self, deadline: Duration, disconnect: impl FnOnce()) -> Listening<'_> {
        let is_too_long = |waited| (waited > nanos(deadline)).then_some(0);
        if self.waited.fetch_update(Relaxed, Relaxed, is_too_long).is_ok() {
            disconnect();
            self.counted_until.store(clock::coarse(), Relaxed);
        }
        Listening { silence: self, began: clock::coarse() }
    }
}

impl Listening<'_> {
    /// The request has got an answer, or has failed.
    pub(super) fn end(self) {
        self.silence.waited.store(0, Relaxed);
        self.silence.counted_until.fetch_max(clock::coarse(), Relaxed);
        std::mem::forget(self);
    }
}

impl Drop for Listening<'_> {
    fn drop(&mut self) {
        let now = clock::coarse();
        let since = self.silence.counted_until.fetch_max(now, Relaxed).max(self.began);
        self.silence.waited.fetch_add(now.saturating_sub(since), Relaxed);
    }
}
