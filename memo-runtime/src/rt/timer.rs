//! Timers that need no runtime.
//!
//! A tokio runtime may have been built without timers, and the only way to ask it is to cause a
//! panic. So timers ring on a thread of our own, unless a test has paused tokio's clock.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use futures_util::task::AtomicWaker;

use crate::rt::clock;
use crate::rt::executor::{BoxFuture, has_tokio};
use crate::rt::housekeeper::{Alarm, Job};
use crate::rt::sync::lock_std;
use crate::types::time::{Nanos, nanos};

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

/// What a timer tells when no one task is waiting for it.
pub(crate) trait Ring: Send + Sync {
    fn ring(&self);
}

/// Has `timer` ring `target`, unless the result is dropped first. It may ring at once, so call it
/// under no lock.
pub(crate) fn ring_after(mut timer: BoxFuture<()>, target: Weak<dyn Ring>) -> BoxFuture<()> {
    struct Bell(Weak<dyn Ring>);

    impl Wake for Bell {
        fn wake(self: Arc<Self>) {
            self.0.upgrade().inspect(|target| target.ring());
        }
    }

    let waker = Waker::from(Arc::new(Bell(target)));
    // A timer of tokio's panics while its runtime shuts down, and then nobody waits for it.
    let poll = AssertUnwindSafe(|| timer.as_mut().poll(&mut Context::from_waker(&waker)));
    if catch_unwind(poll).is_ok_and(|poll| poll.is_ready()) {
        waker.wake();
    }
    timer
}

/// One timer for all who wait for the same thing. It rings at the earliest time that any asks for.
#[derive(Default)]
pub(crate) struct SharedTimer(Mutex<Option<(Nanos, Option<BoxFuture<()>>)>>);

impl SharedTimer {
    /// Starts the timer that `start` makes for the time `due`, unless one is set for no later.
    pub(crate) fn ring_by(&self, due: Nanos, start: impl FnOnce() -> BoxFuture<()>) {
        let mut set = lock_std(&self.0);
        if set.as_ref().is_none_or(|&(earliest, _)| due < earliest) {
            let later = set.replace((due, None));
            drop((set, later));
            let mut timer = Some(start());
            if let Some((_, place)) = lock_std(&self.0).as_mut().filter(|set| set.0 == due) {
                std::mem::swap(place, &mut timer);
            }
        }
    }

    pub(crate) fn clear(&self) {
        let _timer = lock_std(&self.0).take();
    }
}
