//! Spawning and blocking: on tokio where there is one, and without it otherwise.

use std::cell::Cell;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use crate::rt::sync::atomic::{AtomicBool, Ordering};
use crate::rt::sync::thread;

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

/// How long a worker of a rayon pool waits for a load before it runs the body itself.
pub(crate) const MAX_POOL_WAIT: Duration = Duration::from_millis(10);

/// Whether a wait here would block a worker of a rayon pool. Such a worker may have put aside a
/// part of the very load that it would wait for, or be needed to run one.
pub(crate) fn blocks_pool_worker() -> bool {
    rayon_core::current_thread_index().is_some() && !has_tokio()
}

/// Drives one of the engine's own futures on this thread. Unlike general executors it
/// nests, and allocates only if it has to wait.
pub(crate) fn block_on<F: Future>(future: F) -> F::Output {
    /// The flag keeps a wake-up whose token goes to other code that parks this thread during a poll.
    struct Unpark(thread::Thread, AtomicBool);

    impl Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.1.store(true, Ordering::Release);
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
    let unpark = Arc::new(Unpark(thread::current(), AtomicBool::new(false)));
    let waker = Waker::from(Arc::clone(&unpark));
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return output;
        }
        while !unpark.1.swap(false, Ordering::Acquire) {
            thread::park();
        }
    }
}
