//! Combining the work of calls that are ready at the same moment, so that it makes one request.
//!
//! A lone call makes its own request. Otherwise the first call starts a task, which lets every other
//! task that is ready take its turn, and then takes what has come. So no call waits for a timer,
//! or for the reply to another.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::task::Poll;
use std::time::Duration;

use tokio::runtime::{Handle, Id, RuntimeFlavor};
use tokio::sync::oneshot;

use crate::rt::clock;
use crate::rt::sync::lock_std;
use crate::types::time::{MILLISECOND, Nanos};

/// The most calls in a batch, so that no one command holds a server for long.
const MAX_CALLS: usize = 256;

/// When a batch has more answers than this, half of them are delivered a little later. See
/// [`answer_all`].
const FEW_ANSWERS: usize = 40;

/// On a runtime with several threads, how long a batch takes calls. If its thread is blocked before
/// it is sent, the other threads soon start another.
const OPEN_FOR: Nanos = MILLISECOND;

/// A call's part of a batch, and the way to its answer.
pub(crate) type Call<Q, A> = (Q, oneshot::Sender<A>);

type Batch<Q, A> = Mutex<Option<Vec<Call<Q, A>>>>;

pub(crate) struct Combiner<Q, A> {
    /// At most one for each runtime. A batch takes no call from another, which may be idle.
    open: Mutex<Vec<Open<Q, A>>>,
    /// Whether a batch waits until its thread has nothing else to do. That makes it larger, but
    /// no other thread can send it meanwhile.
    waits_for_idle: bool,
    /// Each batch that has not ended, and a call that goes alone, holds a clone.
    busy: Arc<Busy>,
}

#[derive(Default)]
pub(crate) struct Busy {
    /// How many calls the last batch had.
    last_size: AtomicUsize,
}

struct Open<Q, A> {
    runtime: Id,
    until: Nanos,
    batch: Weak<Batch<Q, A>>,
}

impl<Q: Send + 'static, A: Send + 'static> Combiner<Q, A> {
    pub(crate) fn new(waits_for_idle: bool) -> Self {
        Self { open: Mutex::default(), waits_for_idle, busy: Arc::default() }
    }

    /// Returns a guard if the caller should send its own request and skip the batching: nothing is
    /// in flight, and the last batch had only one call. The caller holds the guard until it is
    /// done.
    pub(crate) fn alone(&self) -> Option<Arc<Busy>> {
        let is_quiet = Arc::strong_count(&self.busy) == 1 && self.busy.last_size.load(Relaxed) <= 1;
        is_quiet.then(|| Arc::clone(&self.busy))
    }

    /// Adds a call to the open batch. If there is none, starts one, and `start` says how it is run.
    pub(crate) fn join<R, F>(&self, question: Q, start: impl FnOnce() -> R) -> Joined<Q, A>
    where
        R: FnOnce(Vec<Call<Q, A>>) -> F + Send + 'static,
        F: Future<Output = ()> + Send,
    {
        let (handle, (sender, answer)) = (Handle::current(), oneshot::channel());
        let has_threads = handle.runtime_flavor() != RuntimeFlavor::CurrentThread;
        let (runtime, now) = (handle.id(), if has_threads { clock::exact() } else { 0 });
        let mut all = lock_std(&self.open);
        let own = all.iter().find(|open| open.runtime == runtime && now < open.until);
        if let Some(batch) = own.and_then(|open| open.batch.upgrade())
            && let Some(calls) = lock_std(&batch).as_mut().filter(|calls| calls.len() < MAX_CALLS)
        {
            calls.push((question, sender));
            return Joined { answer, started: None };
        }
        let mut calls = Vec::with_capacity(self.busy.last_size.load(Relaxed));
        calls.push((question, sender));
        let batch = Arc::new(Mutex::new(Some(calls)));
        all.retain(|open| open.runtime != runtime && open.batch.strong_count() > 0);
        all.push(Open { runtime, until: now + OPEN_FOR, batch: Arc::downgrade(&batch) });
        drop(all);
        // On one thread, waiting would let in the half that `answer_all` holds back too.
        let (run, waits_for_idle) = (start(), self.waits_for_idle && has_threads);
        let (started, busy) = (Some(Arc::downgrade(&batch)), Arc::clone(&self.busy));
        handle.spawn(async move {
            match waits_for_idle {
                true => tokio::task::yield_now().await,
                false => go_to_back_of_queue().await,
            }
            let calls = lock_std(&batch).take();
            if let Some(calls) = calls {
                busy.last_size.store(calls.len(), Relaxed);
                run(calls).await;
            }
        });
        Joined { answer, started }
    }
}

/// A call that is in a batch.
pub(crate) struct Joined<Q, A> {
    /// It fails if the batch ends without an answer for this call, as when the runtime ends.
    pub(crate) answer: oneshot::Receiver<A>,
    /// The batch, if this call has started it.
    started: Option<Weak<Batch<Q, A>>>,
}

impl<Q, A> Joined<Q, A> {
    /// For a call that has no deadline of its own. A batch's requests have one, but its task may
    /// never run, as when this call has blocked its thread. So the call that has started a batch
    /// ends it for all if it is not sent within `limit`.
    pub(crate) async fn answer_unless_stuck(mut self, limit: Duration) -> Option<A> {
        if let Some(batch) = self.started {
            match Box::pin(tokio::time::timeout(limit, &mut self.answer)).await {
                Ok(answer) => return answer.ok(),
                Err(_) => drop(batch.upgrade().and_then(|batch| lock_std(&batch).take())),
            }
            // If it was sent, it has two requests at most.
            return Box::pin(tokio::time::timeout(limit.saturating_mul(2), self.answer))
                .await
                .ok()?
                .ok();
        }
        self.answer.await.ok()
    }
}

/// Delivers the answers of a batch, a large one in two halves. If all callers woke at once they
/// would form the next batch together, and the process and the server would take turns at being
/// idle.
pub(crate) async fn answer_all<A>(answers: Vec<(oneshot::Sender<A>, A)>) {
    let half = Some(answers.len() / 2).filter(|_| answers.len() > FEW_ANSWERS);
    for (at, (sender, answer)) in answers.into_iter().enumerate() {
        if Some(at) == half {
            tokio::task::yield_now().await;
        }
        let _ = sender.send(answer);
    }
}

/// Lets the tasks that are ready now run first.
async fn go_to_back_of_queue() {
    let mut has_yielded = false;
    std::future::poll_fn(|cx| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
