//! Starts background tasks that keep what they need of their caller's surroundings, and that
//! `shutdown` waits for.

use std::sync::Arc;

use tokio::task::LocalKey;

use crate::context::Context;
use crate::rt::executor::{self, BoxFuture};
use crate::rt::pending::Work;

type Wrapper = Arc<dyn Fn(BoxFuture<()>) -> BoxFuture<()> + Send + Sync>;

/// The task-locals of the option `carry`.
#[derive(Clone, Default)]
pub(crate) struct Carried(Vec<Wrapper>);

impl Carried {
    pub(crate) fn add<T: Clone + Send + 'static>(&mut self, local: &'static LocalKey<T>) {
        self.0.push(Arc::new(|task| match local.try_with(T::clone) {
            Ok(value) => Box::pin(local.scope(value, task)),
            Err(_) => task,
        }));
    }

    /// Gives a task a copy of each one that is set where this is called.
    pub(crate) fn wrap(&self, task: BoxFuture<()>) -> BoxFuture<()> {
        self.0.iter().fold(task, |task, wrap| wrap(task))
    }
}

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
        #[cfg(feature = "tracing")]
        let task = tracing::instrument::WithSubscriber::with_current_subscriber(task);
        #[cfg(any(test, feature = "test-util"))]
        let task = crate::context::scope::within(crate::context::scope::current(), task);
        task
    }
}
