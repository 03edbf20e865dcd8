//! A call's wait for another call's load.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::FutureExt;

use crate::engine::state::Engine;
use crate::flight::signal::{Ending, Waiter};
use crate::flight::turns::Turn;
use crate::rt::executor::BoxFuture;
use crate::rt::timer;
use crate::types::error::LoadTimeout;

/// Dropped before it is over, it tells the leader's flight that a caller has given up.
pub(super) struct Wait {
    on: On,
    limit: Limit,
    timer: Option<BoxFuture<()>>,
    is_over: bool,
}

pub(super) enum On {
    Leader(Waiter),
    /// A place among the few loads that may run beside the leader of a failing key. The wait
    /// also ends when that leader does.
    Turn(BoxFuture<Option<Turn>>, Option<Waiter>),
}

#[derive(Clone, Copy)]
pub(super) enum Limit {
    /// The call has a stale value, which it takes after `wait_for_refresh`.
    Stale(Duration),
    /// The call needs the value. After this long it looks whether the leader has to give way.
    Recheck(Duration),
    /// The same, on the system's clock even in a test. A paused clock would jump to that time.
    RecheckInRealTime(Duration),
}

/// What ended a wait.
pub(super) enum Woken {
    Ended(Arc<Ending>),
    /// `None` if the call is to go on without a turn.
    Turn(Option<Turn>),
    TakeStale,
    Recheck,
}

impl Wait {
    pub(super) fn new(on: On, limit: Limit) -> Self {
        Self { on, limit, timer: None, is_over: false }
    }

    /// Whether the call has nothing to serve if it stops waiting.
    pub(super) fn needs_value(&self) -> bool {
        !matches!(self.limit, Limit::Stale(_))
    }

    /// Starts the limit now, and not with the first poll.
    pub(super) fn start(&mut self) -> &mut BoxFuture<()> {
        self.timer.get_or_insert_with(|| match self.limit {
            Limit::Stale(limit) | Limit::Recheck(limit) => timer::sleep(limit),
            Limit::RecheckInRealTime(limit) => timer::sleep_in_real_time(limit),
        })
    }

    /// Ends it without giving up, for a call that is about to look again.
    pub(super) fn withdraw(mut self) {
        self.is_over = true;
    }
}

impl Future for Wait {
    type Output = Woken;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Woken> {
        let woken = match &mut self.on {
            On::Leader(waiter) => waiter.poll_unpin(cx).map(Woken::Ended),
            On::Turn(turn, leader) => match turn.poll_unpin(cx) {
                Poll::Pending
                    if leader.as_mut().is_some_and(|leader| leader.poll_unpin(cx).is_ready()) =>
                {
                    Poll::Ready(Woken::Recheck)
                }
                turn => turn.map(Woken::Turn),
            },
        };
        let woken = match woken {
            Poll::Ready(woken) => woken,
            Poll::Pending => {
                ready!(self.start().poll_unpin(cx));
                if self.needs_value() { Woken::Recheck } else { Woken::TakeStale }
            }
        };
        self.is_over = true;
        Poll::Ready(woken)
    }
}

impl Drop for Wait {
    fn drop(&mut self) {
        if let (On::Leader(waiter), true) = (&self.on, !self.is_over && self.needs_value()) {
            waiter.give_up();
        }
    }
}

/// `load_timeout`, for all the waits of one call together. It starts with the first.
#[derive(Default)]
pub(super) struct WaitLimit {
    timer: Option<BoxFuture<()>>,
    is_for_task: bool,
}

impl WaitLimit {
    /// For the wait for a call's own detached load. That has the same limit and should be the one
    /// to report it, unless it is stuck without yielding.
    pub(super) fn of_task() -> Self {
        Self { timer: None, is_for_task: true }
    }

    /// Waits for `future`, unless the limit passes first.
    pub(super) async fn on<T>(
        &mut self,
        engine: &Engine,
        future: impl Future<Output = T>,
    ) -> Result<T, LoadTimeout> {
        let mut future = pin!(future);
        poll_fn(|cx| match future.as_mut().poll(cx) {
            Poll::Ready(output) => Poll::Ready(Ok(output)),
            Poll::Pending => self.poll(engine, cx).map(Err),
        })
        .await
    }

    pub(super) fn poll(&mut self, engine: &Engine, cx: &mut Context<'_>) -> Poll<LoadTimeout> {
        const TASK_MARGIN: Duration = Duration::from_millis(100);
        let Some(limit) = engine.config.load_timeout else { return Poll::Pending };
        let margin = if self.is_for_task { TASK_MARGIN } else { Duration::ZERO };
        let timer = self.timer.get_or_insert_with(|| timer::sleep(limit.saturating_add(margin)));
        ready!(timer.poll_unpin(cx));
        self.timer = None;
        Poll::Ready(LoadTimeout { limit })
    }
}
