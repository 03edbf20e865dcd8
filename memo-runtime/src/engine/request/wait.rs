//! A call's wait for another call's load, and the limit on the whole call.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::FutureExt;
use tokio::time::Instant;

use crate::flight::permits::Permit;
use crate::flight::signal::{Ending, Waiter};
use crate::rt::executor::BoxFuture;
use crate::rt::timer;
use crate::types::error::LoadTimeout;

/// Dropped before it is over, it tells the leader's flight that a caller has given up.
pub(crate) struct Wait {
    pub(crate) leader: Option<Waiter>,
    /// A place among the few loads that may run beside the leader of a failing key.
    pub(crate) permit: Option<BoxFuture<Option<Permit>>>,
    /// A limit of this call's own, and what its end means.
    limit: Option<(BoxFuture<()>, Expiry)>,
    is_over: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Expiry {
    /// After `wait_for_refresh`, the call takes its stale value.
    TakeStale,
    /// The call takes the text of the last failure.
    TakeFailure,
    /// The call looks whether the leader has to give way.
    Recheck,
}

/// What ended a wait.
pub(crate) enum Woken {
    Ended(Arc<Ending>),
    /// `None` if the call is to go on without a permit.
    Permit(Option<Permit>),
    Expired(Expiry),
}

impl Wait {
    pub(crate) fn on(leader: Option<Waiter>, limit: Option<(BoxFuture<()>, Expiry)>) -> Self {
        Self { leader, permit: None, limit, is_over: false }
    }

    /// Whether the call has nothing to serve if it stops waiting.
    pub(crate) fn needs_value(&self) -> bool {
        !matches!(self.limit, Some((_, Expiry::TakeStale)))
    }

    /// Ends it without giving up, for a call that is about to look again.
    pub(crate) fn withdraw(mut self) {
        self.is_over = true;
    }
}

impl Future for Wait {
    type Output = Woken;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Woken> {
        let needs_value = self.needs_value();
        let woken = if let Some(Poll::Ready(permit)) =
            self.permit.as_mut().map(|it| it.poll_unpin(cx))
        {
            Woken::Permit(permit)
        } else if let Some(Poll::Ready(ending)) = self.leader.as_mut().map(|it| it.poll_unpin(cx)) {
            let otherwise = if needs_value { Expiry::Recheck } else { Expiry::TakeStale };
            ending.map_or(Woken::Expired(otherwise), Woken::Ended)
        } else {
            let Some((timer, expiry)) = &mut self.limit else { return Poll::Pending };
            ready!(timer.poll_unpin(cx));
            Woken::Expired(*expiry)
        };
        self.is_over = true;
        Poll::Ready(woken)
    }
}

impl Drop for Wait {
    fn drop(&mut self) {
        if !self.is_over && self.needs_value() && self.permit.is_none() {
            self.leader.iter().for_each(Waiter::give_up);
        }
    }
}

/// `load_timeout`, for all of one call. It starts with the call's first wait or run of the body.
pub(crate) struct Deadline {
    limit: Option<Duration>,
    /// It follows a paused clock, as the timers do.
    began: Option<Instant>,
}

impl Deadline {
    pub(crate) fn new(limit: Option<Duration>) -> Self {
        Self { limit, began: None }
    }

    /// The time that is left, if any has been used. From now on it runs.
    pub(crate) fn left(&mut self) -> Option<Duration> {
        let limit = self.limit?;
        let used = self.began.map(|began| began.elapsed());
        self.began.get_or_insert_with(Instant::now);
        Some(limit.saturating_sub(used?))
    }

    /// Fails unless more than `needed` is left.
    pub(crate) fn check(&self, needed: Duration) -> Result<(), LoadTimeout> {
        match self.limit.zip(self.began) {
            Some((limit, began)) if began.elapsed() + needed >= limit => Err(LoadTimeout { limit }),
            _ => Ok(()),
        }
    }

    /// Waits for `future`, unless the deadline and `margin` pass first.
    pub(crate) async fn limit<F: Future>(
        &mut self,
        margin: Duration,
        future: F,
    ) -> Result<F::Output, LoadTimeout> {
        let (mut future, mut timer) = (pin!(future), None);
        poll_fn(|cx| {
            if let Poll::Ready(output) = future.as_mut().poll(cx) {
                return Poll::Ready(Ok(output));
            }
            let Some(limit) = self.limit else { return Poll::Pending };
            let start = || timer::sleep(self.left().unwrap_or(limit).saturating_add(margin));
            timer.get_or_insert_with(start).poll_unpin(cx).map(|()| Err(LoadTimeout { limit }))
        })
        .await
    }
}
