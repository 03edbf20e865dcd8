//! Runs a body: as a load that recursion can see, within its time limit, catching its panic.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::task::Poll;
use std::time::Duration;

use tokio::sync::oneshot;

use crate::LoadTimeout;
use crate::error_rules::ErrorRules;
use crate::executor::{self, BoxFuture};
use crate::flight::{Dependency, LoadId};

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

#[inline]
pub(super) fn supervise_blocking<R>(
    load: LoadId,
    body: impl FnOnce() -> R,
) -> Result<R, Interrupted> {
    catch_unwind(AssertUnwindSafe(|| load.inside(body))).map_err(Interrupted::Panicked)
}

/// Takes the body pinned, so that a large one is not stored a second time.
#[inline]
pub(super) fn supervise<F: Future>(
    load: LoadId,
    limit: Option<Duration>,
    mut body: Pin<&mut F>,
) -> impl Future<Output = Result<F::Output, Interrupted>> {
    let mut timer = limit.map(|limit| (limit, executor::sleep(limit)));
    std::future::poll_fn(move |cx| match supervise_blocking(load, || body.as_mut().poll(cx))? {
        Poll::Ready(output) => Poll::Ready(Ok(output)),
        Poll::Pending => match &mut timer {
            Some((limit, timer)) => timer
                .as_mut()
                .poll(cx)
                .map(|()| Err(Interrupted::TimedOut(LoadTimeout { limit: *limit }))),
            None => Poll::Pending,
        },
    })
}

/// The caller's end of a load that runs as a task.
pub(super) struct Detached<T> {
    result: oneshot::Receiver<Result<T, Panic>>,
    /// Lets a body that comes round to its caller's key see that it would wait for itself.
    _dependency: Option<Dependency>,
}

impl<T: Send + 'static> Detached<T> {
    pub(super) fn spawn(load: LoadId, task: BoxFuture<Result<T, Panic>>) -> Self {
        let (sender, result) = oneshot::channel();
        let detached = Self { result, _dependency: Dependency::on(load) };
        executor::spawn(Box::pin(async move {
            let _unread = sender.send(task.await);
        }));
        detached
    }

    /// `None` if its runtime dropped it. Its panic goes on here.
    pub(super) async fn join(self) -> Option<T> {
        Some(self.result.await.ok()?.unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    }
}
