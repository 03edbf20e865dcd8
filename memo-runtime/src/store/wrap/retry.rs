//! Retries with backoff.

use std::time::Duration;

use backon::{ExponentialBuilder, Retryable};

use crate::store::breaker::is_outage;
use crate::store::dynamic::{Pending, Request, Response, Service};
use crate::store::handle::SharedStore;
use crate::store::io;
use crate::store::op::Op;

/// How [`SharedStore::with_retry`] tries again. Each try has the store's whole deadline.
#[derive(Debug, Clone)]
#[must_use]
pub struct Retry(ExponentialBuilder);

impl Retry {
    /// At most this many more tries, after pauses that double from 20 ms up to 1s, with jitter.
    pub fn times(retries: usize) -> Self {
        Self(ExponentialBuilder::new().with_max_times(retries).with_jitter())
            .backoff(Duration::from_millis(20), Duration::from_secs(1))
    }

    /// The first and the longest pause. Jitter adds up to as much again.
    pub fn backoff(self, first: Duration, longest: Duration) -> Self {
        Self(self.0.with_min_delay(first).with_max_delay(longest))
    }
}

struct Retrying {
    inner: SharedStore,
    retry: Retry,
}

impl Service for Retrying {
    fn call<'a>(&'a self, request: Request<'a>) -> Pending<'a, Response> {
        let ops = if let Request::Execute(ops) = request { ops } else { &[] };
        let mut is_first = true;
        let attempt = move || {
            let is_repeat = !std::mem::take(&mut is_first) && !ops.is_empty();
            async move {
                if !is_repeat {
                    return self.inner.service.call(request).await;
                }
                let ops: Vec<_> = ops.iter().map(Op::again).collect();
                let mut replies = self.inner.execute(&ops).await?;
                ops.iter().zip(&mut replies).for_each(|(op, reply)| op.correct(reply));
                Ok(Response::Replies(replies))
            }
        };
        let tries = attempt.retry(self.retry.0).sleep(tokio::time::sleep);
        let may_repeat = move |error: &_| is_outage(error) && ops.iter().all(Op::is_idempotent);
        Box::pin(io::driven(tries.when(may_repeat)))
    }
}

impl SharedStore {
    /// Tries an operation again after a timeout or a lost connection, if it is idempotent.
    /// Set-if-absent, conditional writes and counters are never tried twice.
    #[must_use]
    pub fn with_retry(&self, retry: Retry) -> Self {
        self.wrapped(Retrying { inner: self.clone(), retry })
    }
}
