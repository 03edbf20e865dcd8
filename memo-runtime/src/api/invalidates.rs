//! Runs the body of an `#[invalidates]` function, and invalidates however that body ends.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::pin;
use std::sync::{Arc, LazyLock, Mutex, Weak};
use std::time::Duration;

use futures_util::FutureExt;
use tokio::sync::oneshot;
use tokio::task::LocalKey;

use crate::api::invalidate::invalidate_tag_in;
use crate::context::Context;
#[cfg(any(test, feature = "test-util"))]
use crate::context::scope::{self, ScopeState};
use crate::context::tasks::Carried;
use crate::engine::invalidate::Target;
use crate::engine::state::Engine;
use crate::rt::executor::{BoxFuture, block_on};
use crate::rt::housekeeper::{Alarm, Job};
use crate::rt::pending::{Work, Working};
use crate::rt::sync::lock_std;
use crate::rt::{clock, timer};
use crate::types::time::{Nanos, nanos};

/// How long a write that was cut short may still take to land.
const REPEAT_AFTER: Duration = Duration::from_secs(1);
/// With this many repeats waiting, the oldest is done early.
const MAX_WAITING: usize = 100_000;

/// One thing that a write makes out of date.
#[derive(Clone)]
pub struct Outdated(What);

#[derive(Clone)]
enum What {
    /// One key of a cache, or without a target all of them.
    Keys(Arc<Engine>, Option<Target>),
    Tag(String),
}

impl Outdated {
    pub(crate) fn keys(engine: Arc<Engine>, key: Option<Target>) -> Self {
        Self(What::Keys(engine, key))
    }

    /// The entries with this tag, in every cache.
    pub fn tag(tag: String) -> Self {
        Self(What::Tag(tag))
    }

    /// An invalidation that fails is replayed by the store tier, so its error is of no use here.
    async fn invalidate(self, context: &Arc<Context>) {
        let _replayed = match self.0 {
            What::Keys(engine, key) => engine.into_invalidation(key).await,
            What::Tag(tag) => invalidate_tag_in(context, &tag).await,
        };
    }
}

/// What one call has to invalidate, and where.
struct Invalidations {
    outdated: Vec<Outdated>,
    context: Arc<Context>,
    /// The test scope of the call. Its future may be dropped outside that scope.
    #[cfg(any(test, feature = "test-util"))]
    scope: Option<Arc<ScopeState>>,
}

impl Invalidations {
    /// Clears memory now, and leaves the stores to the background. An invalidation does both when
    /// it is polled once and then dropped.
    fn start(&self) {
        #[cfg(any(test, feature = "test-util"))]
        let _entered = scope::enter(self.scope.clone());
        for outdated in &self.outdated {
            // This thread may be unwinding already, and a value's `Drop` may panic too.
            let _reported = catch_unwind(AssertUnwindSafe(|| {
                let mut invalidation = pin!(outdated.clone().invalidate(&self.context));
                // `block_on` keeps the poll off this thread's runtime, which may be shutting down.
                block_on(async { invalidation.as_mut().now_or_never() });
            }));
        }
    }
}

/// A call of a function that writes. Dropping it before it has finished counts as a write that was
/// cut short.
pub struct Writer {
    /// `None` once they are done.
    owed: Option<Invalidations>,
    /// Whether the write may have begun.
    has_begun: bool,
    carried: Carried,
}

impl Writer {
    /// A call that is about to run its body.
    pub fn new(outdated: Vec<Outdated>) -> Self {
        let owed = Invalidations {
            outdated,
            context: Context::current(),
            #[cfg(any(test, feature = "test-util"))]
            scope: scope::current(),
        };
        Self { owed: Some(owed), has_begun: true, carried: Carried::default() }
    }

    /// For a body that does nothing until its future is polled.
    #[must_use]
    pub fn idle(mut self) -> Self {
        self.has_begun = false;
        self
    }

    pub(crate) fn begin(&mut self) {
        self.has_begun = true;
    }

    /// Has [`Writer::detach`] copy a task-local into its task.
    #[must_use]
    pub fn carry<T: Clone + Send + 'static>(mut self, local: &'static LocalKey<T>) -> Self {
        self.carried.add(local);
        self
    }

    /// Invalidates, once the body has returned. One invalidation ends before the next begins, so a
    /// value cannot be rebuilt from an old one that was listed before it.
    pub fn finish(mut self) -> BoxFuture<()> {
        Box::pin(async move {
            if let Some(owed) = &self.owed {
                for outdated in &owed.outdated {
                    outdated.clone().invalidate(&owed.context).await;
                }
            }
            self.disarm();
        })
    }

    fn disarm(&mut self) {
        self.owed = None;
    }

    /// Invalidates, once a sync body has given this result.
    pub fn returning<R>(self, result: R) -> R {
        self.finish_blocking();
        result
    }

    fn finish_blocking(self) {
        block_on(self.finish());
    }

    /// Runs an async body and its invalidations as a task, which goes on if the caller is dropped.
    ///
    /// # Panics
    ///
    /// The body panicked, or the runtime of the task was shut down under it.
    pub async fn detach<R: Send + 'static>(
        mut self,
        body: impl Future<Output = R> + Send + 'static,
    ) -> R {
        self.begin();
        let (sender, ended) = oneshot::channel();
        self.spawn(|writer| {
            Box::pin(async move {
                // Declared before the body runs, so that a dropped task drops the body first.
                let writer = writer;
                let result = AssertUnwindSafe(body).catch_unwind().await;
                match result {
                    Ok(_) => writer.finish().await,
                    Err(_) => drop(writer),
                }
                let _unread = sender.send(result);
            })
        });
        let result = ended.await.expect("the runtime was shut down during a detached write");
        result.unwrap_or_else(|panic| resume_unwind(panic))
    }

    fn spawn(mut self, task: impl FnOnce(Self) -> BoxFuture<()>) {
        let carried = std::mem::take(&mut self.carried);
        spawn(&carried, task(self));
    }
}

fn spawn(carried: &Carried, task: BoxFuture<()>) {
    #[cfg(feature = "tracing")]
    let task = Box::pin(tracing::Instrument::in_current_span(task));
    Context::current().spawn_anywhere(Work::Write, carried.wrap(task));
}

impl Drop for Writer {
    fn drop(&mut self) {
        let Some(invalidations) = self.owed.take().filter(|_| self.has_begun) else { return };
        let context = Arc::clone(&invalidations.context);
        let repeat = Repeat { _working: context.pending.begin(Work::Write), invalidations };
        repeat.invalidations.start();
        if !timer::is_simulated() {
            return repeat.enqueue();
        }
        let (pause, mut unsent) = (timer::sleep(REPEAT_AFTER), OnPausedClock(Some(repeat)));
        let task = async move {
            pause.await;
            unsent.run();
        };
        context.spawn(Work::Write, Box::pin(task));
    }
}

/// The second invalidation after a write that was cut short. `shutdown` waits for it.
struct Repeat {
    invalidations: Invalidations,
    _working: Working,
}

/// A repeat that waits on a test's runtime. If that is dropped, it waits in real time instead.
struct OnPausedClock(Option<Repeat>);

impl OnPausedClock {
    fn run(&mut self) {
        if let Some(repeat) = self.0.take() {
            repeat.invalidations.start();
        }
    }
}

impl Drop for OnPausedClock {
    fn drop(&mut self) {
        if let Some(repeat) = self.0.take() {
            repeat.enqueue();
        }
    }
}

/// The repeats of the process. All wait equally long, so the first is always the next one due.
struct Repeats {
    waiting: Mutex<VecDeque<(Nanos, Repeat)>>,
    alarm: Alarm,
}

static REPEATS: LazyLock<Arc<Repeats>> = LazyLock::new(|| {
    Arc::new_cyclic(|this: &Weak<Repeats>| Repeats {
        waiting: Mutex::default(),
        alarm: Alarm::new(this.clone()),
    })
});

impl Repeat {
    fn enqueue(self) {
        let mut waiting = lock_std(&REPEATS.waiting);
        let (due, is_full) = (clock::exact() + nanos(REPEAT_AFTER), waiting.len() >= MAX_WAITING);
        waiting.push_back((due, self));
        let oldest = waiting.pop_front_if(|_| is_full);
        drop(waiting);
        REPEATS.alarm.ring_by(due);
        if let Some((_, repeat)) = oldest {
            repeat.invalidations.start();
        }
    }
}

impl Job for Repeats {
    fn alarm(&self) -> &Alarm {
        &self.alarm
    }

    /// Runs one repeat. The alarm is set first, as dropping the user's keys may panic.
    fn run(&self) {
        let mut waiting = lock_std(&self.waiting);
        let first = waiting.pop_front_if(|(due, _)| *due <= clock::exact());
        match waiting.front() {
            Some(&(due, _)) => self.alarm.ring_by(due),
            None => waiting.shrink_to_fit(),
        }
        drop(waiting);
        if let Some((_, repeat)) = first {
            repeat.invalidations.start();
        }
    }
}
