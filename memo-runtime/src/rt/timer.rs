//! Timers that need no runtime.
//!
//! A tokio runtime may have been built without timers, and the only way to ask it is to cause a
//! panic. So timers ring on a thread of our own, unless a test has paused tokio's clock.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::task::Poll;
use std::time::{Duration, Instant};

use futures_util::task::AtomicWaker;

use crate::rt::clock;
use crate::rt::executor::{BoxFuture, has_tokio};
use crate::rt::housekeeper::{Alarm, Job};
use crate::types::time::nanos;

/// Whether the running future is on a tokio runtime whose clock a test has taken over.
pub(crate) fn is_simulated() -> bool {
    let (before, tokio, after) = (Instant::now(), tokio::time::Instant::now(), Instant::now());
    !(before..=after).contains(&tokio.into_std()) && has_tokio()
}

/// A future that is ready after `duration`.
pub(crate) fn sleep(duration: Duration) -> BoxFuture<()> {
    if is_simulated() {
        // The timer is exempt from tokio's task budget, which the body polled before it may use up.
        return Box::pin(tokio::task::unconstrained(tokio::time::sleep(duration)));
    }
    sleep_in_real_time(duration)
}

/// [`sleep`] on the system's clock, which a paused tokio clock does not jump ahead to.
pub(crate) fn sleep_in_real_time(duration: Duration) -> BoxFuture<()> {
    let (deadline, mut timer) = (clock::exact().saturating_add(nanos(duration)), None);
    // The alarm is set by the first poll, which never comes to the timer of a body that does not wait.
    Box::pin(std::future::poll_fn(move |cx| {
        let timer: &Arc<Timer> = timer.get_or_insert_with(|| {
            let timer = Arc::new_cyclic(|timer: &Weak<Timer>| Timer {
                alarm: Alarm::of_timer(timer.clone()),
                rung: AtomicBool::new(false),
                waker: AtomicWaker::new(),
            });
            timer.alarm.ring_by(deadline);
            timer
        });
        timer.waker.register(cx.waker());
        if timer.rung.load(Ordering::Acquire) { Poll::Ready(()) } else { Poll::Pending }
    }))
}

struct Timer {
    alarm: Alarm,
    rung: AtomicBool,
    waker: AtomicWaker,
}

impl Job for Timer {
    fn alarm(&self) -> &Alarm {
        &self.alarm
    }

    fn run(&self) {
        self.rung.store(true, Ordering::Release);
        self.waker.wake();
    }
}
