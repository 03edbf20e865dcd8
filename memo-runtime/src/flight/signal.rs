//! How a leader tells its waiters that its load has ended.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, Waker};

use slab::Slab;

use crate::flight::cycles::Dependency;
use crate::flight::provenance::Provenance;
use crate::rt::sync::{Mutex, lock};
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
    /// Whether the leader is waiting for a turn under `max_loads`.
    pub(crate) awaits_turn: AtomicBool,
}

enum State {
    Waiting(Slab<Waker>),
    Completed(Arc<Ending>),
}

impl Signal {
    pub(super) fn new(since: Nanos, is_refresh: bool) -> Arc<Self> {
        Arc::new(Self {
            state: Mutex::new(State::Waiting(Slab::new())),
            since: AtomicU64::new(since),
            is_refresh,
            is_given_up: AtomicBool::new(false),
            awaits_turn: AtomicBool::new(false),
        })
    }
}

/// The duty to tell a load's waiters, if it has any. Dropped, it tells them of a cancellation.
pub(crate) struct Publisher(Option<Arc<Signal>>);

impl Publisher {
    #[inline]
    pub(crate) fn new(signal: Option<Arc<Signal>>) -> Self {
        Self(signal)
    }

    /// Wakes every waiter, so that none depends on another being polled.
    #[inline]
    pub(crate) fn publish(&mut self, completion: &dyn Fn() -> Ending) {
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
        self.0 = None;
        if let State::Waiting(wakers) = before {
            wakers.into_iter().for_each(|(_, waker)| waker.wake());
        }
    }
}

impl Drop for Publisher {
    #[inline]
    fn drop(&mut self) {
        self.publish(&|| (Completion::Cancelled, Provenance::default()));
    }
}

/// Waits for a leader.
pub(crate) struct Waiter {
    signal: Arc<Signal>,
    waker: Option<usize>,
    _dependency: Dependency,
}

impl Waiter {
    pub(crate) fn new(signal: Arc<Signal>, dependency: Dependency) -> Self {
        Self { signal, waker: None, _dependency: dependency }
    }

    /// Tells later callers that this one needed the value and has stopped waiting.
    pub(crate) fn give_up(&self) {
        self.signal.is_given_up.store(true, Relaxed);
    }
}

impl Future for Waiter {
    type Output = Arc<Ending>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.get_mut();
        // Dropping a waker can drop a task, so the old one outlives the lock.
        let _old = match (&mut *lock(&this.signal.state), this.waker) {
            (State::Completed(completion), _) => {
                this.waker = None;
                return Poll::Ready(Arc::clone(completion));
            }
            (State::Waiting(wakers), Some(at)) => {
                Some(std::mem::replace(&mut wakers[at], cx.waker().clone()))
            }
            (State::Waiting(wakers), None) => {
                this.waker = Some(wakers.insert(cx.waker().clone()));
                None
            }
        };
        Poll::Pending
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        let Some(at) = self.waker else { return };
        let _old = match &mut *lock(&self.signal.state) {
            State::Waiting(wakers) => Some(wakers.remove(at)),
            State::Completed(_) => None,
        };
    }
}
