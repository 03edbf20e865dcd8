//! The runtime that store I/O runs on.
//!
//! A call inside tokio uses its own runtime, which saves two thread switches. A call outside
//! tokio or in a sync function, and work that must outlive any caller, uses one of ours: a
//! thread that starts when it is first needed.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::sync::mpsc;
use std::task::{Context, Waker};

use once_cell::sync::Lazy;
use tokio::runtime::{Builder, Handle};

use crate::rt::executor;

std::thread_local! {
    static IS_BACKGROUND: Cell<bool> = const { Cell::new(false) };
}

static BACKGROUND: Lazy<Handle> = Lazy::new(|| {
    let runtime =
        Builder::new_current_thread().enable_all().build().expect("the system gives a runtime");
    let handle = runtime.handle().clone();
    let thread = std::thread::Builder::new().name("memo-stores".into());
    thread
        .spawn(move || {
            IS_BACKGROUND.set(true);
            runtime.block_on(std::future::pending::<()>());
        })
        .expect("the system gives a thread");
    handle
});

/// Polls `future` where tokio's timers and sockets are sure to be driven.
pub(crate) async fn driven<F: Future>(future: F) -> F::Output {
    let mut future = pin!(future);
    std::future::poll_fn(|cx| {
        let _context = (!executor::has_tokio()).then(|| BACKGROUND.enter());
        future.as_mut().poll(cx)
    })
    .await
}

/// Runs `task` on our runtime. Its first poll happens on the caller's thread, so with a store that
/// never waits it has finished when this returns.
pub(crate) fn spawn(task: impl Future<Output = ()> + Send + 'static) {
    let (mut task, _context) = (Box::pin(task), BACKGROUND.enter());
    if task.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
        BACKGROUND.spawn(task);
    }
}

/// Our runtime, which is always driven.
#[cfg(feature = "postgres")]
pub(super) fn background() -> &'static Handle {
    &BACKGROUND
}

/// Runs `work` at once, unless this is our runtime's thread. User code in `work` may wait for a
/// store, which would deadlock that thread, so there it is queued for a second thread.
pub(super) fn off_our_thread(work: impl FnOnce() + Send + 'static) {
    type Work = Box<dyn FnOnce() + Send>;
    static COURIER: Lazy<mpsc::Sender<Work>> = Lazy::new(|| {
        let (sender, queue) = mpsc::channel::<Work>();
        let run =
            move || queue.into_iter().for_each(|work| drop(catch_unwind(AssertUnwindSafe(work))));
        std::thread::Builder::new()
            .name("memo-bus".into())
            .spawn(run)
            .expect("the system gives a thread");
        sender
    });
    if IS_BACKGROUND.get() {
        COURIER.send(Box::new(work)).expect("the thread never ends");
    } else {
        work();
    }
}
