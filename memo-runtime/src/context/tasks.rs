//! Starts background tasks that stay in their caller's test scope, and that `shutdown` waits for.

use crate::context::Context;
use crate::rt::executor::{self, BoxFuture};
use crate::rt::pending::Work;

impl Context {
    /// Runs `task` on the current tokio runtime. A runtime that is shutting down drops it instead.
    pub(crate) fn spawn(&self, work: Work, task: BoxFuture<()>) {
        executor::spawn(self.prepare(work, task));
    }

    /// Like [`Context::spawn`], but without a tokio runtime the task gets a thread of its own.
    pub(crate) fn spawn_anywhere(&self, work: Work, task: BoxFuture<()>) {
        executor::spawn_anywhere(self.prepare(work, task));
    }

    fn prepare(&self, work: Work, task: BoxFuture<()>) -> impl Future<Output = ()> + use<> {
        let task = self.pending.track(work, task);
        #[cfg(any(test, feature = "test-util"))]
        let task = crate::context::scope::within(crate::context::scope::current(), task);
        task
    }
}
