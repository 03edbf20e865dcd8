//! Spawning, timers and blocking: on tokio where there is one, and without it otherwise.

use std::cell::Cell;
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use futures_util::task::AtomicWaker;

use crate::rt::clock;
use crate::rt::housekeeper::{Alarm, Chore};
use crate::rt::sync::thread;
use crate::types::time::nanos;

pub(crate) type BoxFuture<T> = Pin<Box<dyn Future<Output = T> + Send>>;

std::thread_local! {
    /// Whether this thread is in [`block_on`], and so not driving any runtime that it belongs to.
    static BLOCKING: Cell<bool> = const { Cell::new(false) };
}

/// Whether the running future can count on the timers and tasks of a current tokio runtime.
pub(crate) fn has_tokio() -> bool {
    !BLOCKING.get() && tokio::runtime::Handle::try_current().is_ok()
}

/// Whether [`spawn`] has a runtime to spawn on.
pub(crate) fn can_spawn() -> bool {
    cfg!(test) || tokio::runtime::Handle::try_current().is_ok()
}

/// Runs `task` in the background. A runtime that is shutting down drops it instead.
pub(crate) fn spawn(task: impl Future<Output = ()> + Send + 'static) {
    #[cfg(test)]
    shuttle::future::spawn(task);
    #[cfg(not(test))]
    tokio::spawn(task);
}

/// [`spawn`], or without tokio, runs `task` on a thread of its own.
pub(crate) fn spawn_anywhere(task: impl Future<Output = ()> + Send + 'static) {
    if can_spawn() {
        return spawn(task);
    }
    std::thread::spawn(|| block_on(task));
}

/// A future that is ready after `duration`.
pub(crate) fn sleep(duration: Duration) -> BoxFuture<()> {
    if has_tokio() {
        // The timer is exempt from tokio's task budget, which the body polled before it may use up.
        return Box::pin(tokio::task::unconstrained(tokio::time::sleep(duration)));
    }
    let timer = Arc::new_cyclic(|timer: &Weak<Timer>| Timer {
        alarm: Alarm::of_timer(timer.clone()),
        rung: AtomicBool::new(false),
        waker: AtomicWaker::new(),
    });
    timer.alarm.ring_by(clock::exact().saturating_add(nanos(duration)));
    Box::pin(std::future::poll_fn(move |cx| {
        timer.waker.register(cx.waker());
        if timer.rung.load(Ordering::Acquire) { Poll::Ready(()) } else { Poll::Pending }
    }))
}

struct Timer {
    alarm: Alarm,
    rung: AtomicBool,
    waker: AtomicWaker,
}

impl Chore for Timer {
    fn alarm(&self) -> &Alarm {
        &self.alarm
    }

    fn run(&self) {
        self.rung.store(true, Ordering::Release);
        self.waker.wake();
    }
}

/// Drives one of the engine's own futures on this thread. Unlike general executors it
/// nests, and allocates only if it has to wait.
pub(crate) fn block_on<F: Future>(future: F) -> F::Output {
    struct Unpark(thread::Thread);

    impl Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }

    struct Restore(bool);

    impl Drop for Restore {
        fn drop(&mut self) {
            BLOCKING.set(self.0);
        }
    }

    // Turn off tokio's task budget. A task that runs out of it waits to be woken by its worker,
    // which may be the thread that is blocked here.
    let mut future = pin!(tokio::task::unconstrained(future));
    let _restore = Restore(BLOCKING.replace(true));
    if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
        return output;
    }
    let waker = Waker::from(Arc::new(Unpark(thread::current())));
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(output) => return output,
            Poll::Pending => thread::park(),
        }
    }
}
