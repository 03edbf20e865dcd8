//! Runs a body: as a load that recursion can see, within its time limit, catching its panic.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::{Pin, pin};
use std::task::{self, Poll};
use std::time::Duration;

use tokio::sync::oneshot;

use crate::context::Context;
use crate::context::events::span::LoadSpan;
use crate::flight::cycles::{Dependency, LoadId};
use crate::rt::executor::{self, BoxFuture};
use crate::rt::pending::Work;
use crate::types::error::LoadTimeout;
use crate::types::error_rules::ErrorRules;

pub(super) type Panic = Box<dyn Any + Send>;

/// Why a body gave no outcome.
pub(super) enum Interrupted {
    TimedOut(LoadTimeout),
    Panicked(Panic),
}

impl Interrupted {
    /// The error that a timeout stands for.
    pub(super) fn into_error<E>(self, errors: &ErrorRules<E>) -> Result<E, Panic> {
        match self {
            Self::TimedOut(timeout) => {
                Ok(errors.timeout.expect("`load_timeout` comes with its conversion")(timeout))
            }
            Self::Panicked(panic) => Err(panic),
        }
    }
}

/// Watches over a body. It sees an async one only as a `dyn Future` while polling it, so
/// its code is not repeated for each function, and it asks for no `Send`.
pub(super) struct Supervisor {
    load: LoadId,
    limit: Option<Duration>,
    timer: Option<BoxFuture<()>>,
    span: Option<LoadSpan>,
}

impl Supervisor {
    #[inline]
    pub(super) fn new(load: LoadId, limit: Option<Duration>, span: Option<LoadSpan>) -> Self {
        Self { load, limit, timer: None, span }
    }

    /// Runs a sync body, which has no time limit, or one poll of an async one.
    pub(super) fn run_blocking<R>(&self, body: impl FnOnce() -> R) -> Result<R, Interrupted> {
        let _inside = (self.load.enter(), self.span.as_ref().map(LoadSpan::enter));
        catch_unwind(AssertUnwindSafe(body)).map_err(Interrupted::Panicked)
    }

    /// Makes the body and runs it. It is dropped before this returns.
    pub(super) async fn run<F: Future>(
        &mut self,
        body: impl FnOnce() -> F,
    ) -> Result<F::Output, Interrupted> {
        self.timer = self.limit.map(executor::sleep);
        let mut body = pin!({
            let _inside = self.load.enter();
            body()
        });
        std::future::poll_fn(|cx| self.poll(body.as_mut(), cx)).await
    }

    #[inline(never)]
    fn poll<R>(
        &mut self,
        body: Pin<&mut dyn Future<Output = R>>,
        cx: &mut task::Context<'_>,
    ) -> Poll<Result<R, Interrupted>> {
        match (self.run_blocking(|| body.poll(cx))?, self.limit.zip(self.timer.as_mut())) {
            (Poll::Ready(output), _) => Poll::Ready(Ok(output)),
            (Poll::Pending, Some((limit, timer))) => {
                timer.as_mut().poll(cx).map(|()| Err(Interrupted::TimedOut(LoadTimeout { limit })))
            }
            (Poll::Pending, None) => Poll::Pending,
        }
    }
}

/// Runs a load as a task that a shutdown waits for.
pub(super) fn spawn(realm: &Context, task: BoxFuture<()>) {
    realm.spawn(Work::Load, task);
}

/// The caller's end of a load that runs as a task.
pub(super) struct Detached<T> {
    result: oneshot::Receiver<Result<T, Panic>>,
    /// Lets a body that comes round to its caller's key see that it would wait for itself.
    _dependency: Option<Dependency>,
}

impl<T: Send + 'static> Detached<T> {
    pub(super) fn spawn(realm: &Context, load: LoadId, task: BoxFuture<Result<T, Panic>>) -> Self {
        let (sender, result) = oneshot::channel();
        let detached = Self { result, _dependency: Dependency::on(load) };
        spawn(realm, Box::pin(async move { drop(sender.send(task.await)) }));
        detached
    }

    /// `None` if its runtime dropped it. Its panic goes on here.
    pub(super) async fn join(self) -> Option<T> {
        Some(self.result.await.ok()?.unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    }
}
