//! Gathering the work of calls that are ready at the same moment, so that it makes one request.
//!
//! The first call starts a task, which lets every other task that is ready take its turn, and then
//! takes what has gathered. So no call waits for a timer, or for the reply to another.

use std::sync::{Arc, Mutex, Weak};
use std::task::Poll;

use tokio::runtime::{Handle, Id, RuntimeFlavor};
use tokio::sync::oneshot;

use crate::clock::{self, MILLISECOND, Nanos};
use crate::sync::lock_std;

/// The most calls in a batch, so that no one command holds a server for long.
const MAX_CALLS: usize = 256;

/// Of more answers than this, half are given a little later. See [`answer_all`].
const FEW_ANSWERS: usize = 40;

const TICK: Nanos = 8 * MILLISECOND;

/// A call's part of a batch, and the way to its answer.
pub(crate) type Call<Q, A> = (Q, oneshot::Sender<A>);

type Batch<Q, A> = Mutex<Option<Vec<Call<Q, A>>>>;

pub(crate) struct Gatherer<Q, A>(Mutex<Vec<Open<Q, A>>>);

/// A batch takes only calls from its own runtime, and only for one [`TICK`]. So a thread
/// that is blocked before it has sent its batch holds up few others.
struct Open<Q, A> {
    runtime: Id,
    tick: Nanos,
    batch: Weak<Batch<Q, A>>,
}

impl<Q, A> Default for Gatherer<Q, A> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<Q: Send + 'static, A: Send + 'static> Gatherer<Q, A> {
    /// Adds a call to the open batch. If there is none, starts one, and `start` says how it is run.
    /// The receiver fails if the runtime ends.
    pub(crate) fn join<R, F>(&self, question: Q, start: impl FnOnce() -> R) -> oneshot::Receiver<A>
    where
        R: FnOnce(Vec<Call<Q, A>>) -> F + Send + 'static,
        F: Future<Output = ()> + Send,
    {
        let (handle, tick, (sender, answer)) =
            (Handle::current(), clock::coarse() / TICK, oneshot::channel());
        let (runtime, mut all) = (handle.id(), lock_std(&self.0));
        all.retain(|open| open.tick == tick);
        let own = all.iter().position(|open| open.runtime == runtime);
        if let Some(batch) = own.and_then(|at| all[at].batch.upgrade())
            && let Some(calls) = lock_std(&batch).as_mut().filter(|calls| calls.len() < MAX_CALLS)
        {
            calls.push((question, sender));
            return answer;
        }
        let batch = Arc::new(Mutex::new(Some(vec![(question, sender)])));
        own.map(|at| all.swap_remove(at));
        all.push(Open { runtime, tick, batch: Arc::downgrade(&batch) });
        drop(all);
        let (run, flavor) = (start(), handle.runtime_flavor());
        handle.spawn(async move {
            let_others_join(flavor).await;
            let calls = lock_std(&batch).take().unwrap_or_default();
            run(calls).await;
        });
        answer
    }
}

/// Were all callers of a large batch woken at once, they would make the next batch together, and the
/// process and the server would take turns to wait. So one half gets its next request out first.
pub(crate) async fn answer_all<A>(answers: Vec<(oneshot::Sender<A>, A)>) {
    let half = Some(answers.len() / 2).filter(|_| answers.len() > FEW_ANSWERS);
    for (at, (sender, answer)) in answers.into_iter().enumerate() {
        if Some(at) == half {
            tokio::task::yield_now().await;
        }
        let _ = sender.send(answer);
    }
}

/// Lets the tasks that are ready run first. On one thread, going to the back of the queue does that,
/// and `yield_now` would wait for the half that [`answer_all`] holds back too.
async fn let_others_join(flavor: RuntimeFlavor) {
    if flavor != RuntimeFlavor::CurrentThread {
        return tokio::task::yield_now().await;
    }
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
