//! How a leader tells its waiters that its load has ended.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use slab::Slab;
use smallvec::SmallVec;

use crate::flight::cycles::{Dependency, LoadId};
use crate::flight::provenance::Provenance;
use crate::rt::liveness::Liveness;
use crate::rt::sync::{Mutex, lock, lock_std};
use crate::rt::timer::{self, Ring, SharedTimer};
use crate::types::cached::Cached;
use crate::types::outcome::ErrorCopy;
use crate::types::time::Nanos;

/// How a load ended.
#[derive(Clone)]
pub(crate) enum Completion {
    Done(Cached),
    /// An outcome that the store has too.
    InStore(Cached),
    /// An error, if it can be copied, or a panic.
    Failed(Option<ErrorCopy>),
    /// An error that cannot be copied, and its text for the callers that have queued for too long.
    Described(ErrorCopy),
    Cancelled,
}

/// All that a leader tells its waiters.
pub(crate) type Ending = (Completion, Provenance);

/// What a leader and its waiters share.
pub(crate) struct Signal {
    state: Mutex<State>,
    /// When the load began. For a miss, which reads no clock, it is when the first waiter came.
    pub(crate) since: AtomicU64,
    pub(crate) is_refresh: bool,
    /// Whether a caller that needed the value has stopped waiting.
    pub(crate) is_given_up: AtomicBool,
    runner: std::sync::Mutex<Runner>,
    /// Rings when the leader may have to give way, unless its liveness does that for its whole run.
    timer: SharedTimer,
}

/// Who runs the leader's body.
#[derive(Default)]
struct Runner {
    /// Known once it has slept. Earlier ones come first, and are kept for their timers.
    liveness: SmallVec<[Arc<Liveness>; 2]>,
    is_watched: bool,
    /// With `gather`: the load that the key has been left with.
    batch_leader: Option<LoadId>,
    /// Whether some load is known to wait for the leader.
    has_dependents: bool,
}

enum State {
    /// With how often the waiters have been sent to look at the leader again.
    Waiting(Slab<Waker>, u64),
    Completed(Arc<Ending>),
}

impl Signal {
    pub(super) fn new(
        since: Nanos,
        is_refresh: bool,
        liveness: Option<Arc<Liveness>>,
    ) -> Arc<Self> {
        Arc::new(Self {
            state: Mutex::new(State::Waiting(Slab::with_capacity(1), 0)),
            since: AtomicU64::new(since),
            is_refresh,
            is_given_up: AtomicBool::new(false),
            runner: Runner { liveness: liveness.into_iter().collect(), ..Runner::default() }.into(),
            timer: SharedTimer::default(),
        })
    }

    pub(crate) fn is_parked(&self) -> bool {
        lock_std(&self.runner).liveness.last().is_some_and(|liveness| liveness.is_parked())
    }

    /// [`Signal::watch_leader`] must follow, outside every lock.
    pub(crate) fn set_liveness(&self, liveness: &Arc<Liveness>) {
        let mut runner = lock_std(&self.runner);
        runner.liveness.push(Arc::clone(liveness));
        runner.is_watched = false;
    }

    /// Has later waiters depend on a batch leader. Tells whether earlier ones depend on the leader.
    pub(crate) fn leave_with(&self, batch_leader: LoadId) -> bool {
        let mut runner = lock_std(&self.runner);
        runner.batch_leader = Some(batch_leader);
        runner.has_dependents
    }

    /// See [`Dependency::on`].
    pub(crate) fn depend_on(&self, mut leader: LoadId) -> Option<Dependency> {
        if LoadId::is_inside_any() {
            let mut runner = lock_std(&self.runner);
            (runner.has_dependents, leader) = (true, runner.batch_leader.unwrap_or(leader));
        }
        Dependency::on(leader)
    }

    /// Has the waiters woken whenever the leader is parked, and returns the leader's liveness.
    pub(crate) fn watch_leader(self: &Arc<Self>) -> Option<Arc<Liveness>> {
        let mut runner = lock_std(&self.runner);
        let liveness = Arc::clone(runner.liveness.last()?);
        if !std::mem::replace(&mut runner.is_watched, true) {
            drop(runner);
            liveness.watch(Arc::<Self>::downgrade(self));
        }
        Some(liveness)
    }
}

impl Ring for Signal {
    fn ring(&self) {
        self.timer.clear();
        let wakers: Vec<_> = match &mut *lock(&self.state) {
            State::Waiting(wakers, rings) => {
                *rings += 1;
                wakers.iter().map(|(_, waker)| waker.clone()).collect()
            }
            State::Completed(_) => return,
        };
        wakers.into_iter().for_each(Waker::wake);
    }
}

/// Tells a load's waiters, if it has any. Dropped, it tells them of a cancellation.
pub(crate) struct Notifier(Option<Arc<Signal>>);

impl Notifier {
    #[inline]
    pub(crate) fn new(signal: Option<Arc<Signal>>) -> Self {
        Self(signal)
    }

    /// Wakes every waiter, so that none depends on another being polled.
    #[inline]
    pub(crate) fn notify(&mut self, completion: &dyn Fn() -> Ending) {
        if self.0.is_some() {
            self.wake(completion);
        }
    }

    #[inline(never)]
    fn wake(&mut self, completion: &dyn Fn() -> Ending) {
        // Nobody can start to wait once the leader has left its flight.
        let Some(signal) = self.0.as_ref().filter(|signal| Arc::strong_count(signal) > 1) else {
            return;
        };
        let completed = State::Completed(Arc::new(completion()));
        let before = std::mem::replace(&mut *lock(&signal.state), completed);
        signal.timer.clear();
        self.0 = None;
        if let State::Waiting(wakers, _) = before {
            wakers.into_iter().for_each(|(_, waker)| waker.wake());
        }
    }
}

impl Drop for Notifier {
    #[inline]
    fn drop(&mut self) {
        self.notify(&|| (Completion::Cancelled, Provenance::default()));
    }
}

/// When the waiters are to look whether the leader has to give way.
#[derive(Clone, Copy)]
pub(crate) struct Recheck {
    /// On the cache's clock, and from now.
    pub(crate) due: Nanos,
    pub(crate) left: Duration,
    /// Whether that is on the system's clock even in a test, where a paused clock would jump to it.
    pub(crate) in_real_time: bool,
}

/// Waits for a leader.
pub(crate) struct Waiter {
    pub(crate) signal: Arc<Signal>,
    recheck: Option<Recheck>,
    /// Its place among the wakers, and the number of rings when it took that.
    place: Option<(usize, u64)>,
    _dependency: Dependency,
}

impl Waiter {
    pub(crate) fn new(
        signal: Arc<Signal>,
        recheck: Option<Recheck>,
        dependency: Dependency,
    ) -> Self {
        Self { signal, recheck, place: None, _dependency: dependency }
    }

    /// Tells later callers that this one needed the value and has stopped waiting.
    pub(crate) fn give_up(&self) {
        self.signal.is_given_up.store(true, Relaxed);
    }
}

impl Future for Waiter {
    /// `None` if the leader may have to give way.
    type Output = Option<Arc<Ending>>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let Self { signal, recheck, place, .. } = self.get_mut();
        // Dropping a waker can drop a task, so the old one outlives the lock.
        let _old = match (&mut *lock(&signal.state), *place) {
            (State::Completed(completion), _) => {
                *place = None;
                return Poll::Ready(Some(Arc::clone(completion)));
            }
            (State::Waiting(_, rings), Some((_, seen))) if *rings != seen => {
                return Poll::Ready(None);
            }
            (State::Waiting(wakers, _), Some((at, _))) => {
                Some(std::mem::replace(&mut wakers[at], cx.waker().clone()))
            }
            (State::Waiting(wakers, rings), None) => {
                *place = Some((wakers.insert(cx.waker().clone()), *rings));
                None
            }
        };
        if let Some(Recheck { due, left, in_real_time }) = recheck.take() {
            let sleep = if in_real_time { timer::sleep_in_real_time } else { timer::sleep };
            let start = |target| timer::ring_after(sleep(left), target);
            match signal.watch_leader() {
                // The others may have been woken for that before this one was first polled.
                Some(run) if run.is_parked() => return Poll::Ready(None),
                Some(run) => run.timer.ring_by(due, || start(Arc::<Liveness>::downgrade(&run))),
                None => signal.timer.ring_by(due, || start(Arc::<Signal>::downgrade(signal))),
            }
        }
        Poll::Pending
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        let Some((at, _)) = self.place else { return };
        let _old = match &mut *lock(&self.signal.state) {
            State::Waiting(wakers, _) => Some(wakers.remove(at)),
            State::Completed(_) => None,
        };
    }
}
