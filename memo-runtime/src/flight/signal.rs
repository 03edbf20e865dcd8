//! How a leader tells its waiters that its load has ended.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use slab::Slab;

use crate::flight::cycles::Dependency;
use crate::rt::sync::{Mutex, lock};
use crate::types::cached::Cached;
use crate::types::outcome::ErrorCopy;

/// How a load ended.
pub(crate) enum Completion {
    Done(Cached),
    /// An outcome that the store has too.
    InStore(Cached),
    /// An error, if it can be copied, or a panic.
    Failed(Option<ErrorCopy>),
    Cancelled,
}

pub(crate) struct Signal(Mutex<State>);

enum State {
    Waiting(Slab<Waker>),
    Completed(Arc<Completion>),
}

impl Default for Signal {
    fn default() -> Self {
        Self(Mutex::new(State::Waiting(Slab::new())))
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
    pub(crate) fn publish(&mut self, completion: &dyn Fn() -> Completion) {
        if self.0.is_some() {
            self.wake(completion);
        }
    }

    #[inline(never)]
    fn wake(&mut self, completion: &dyn Fn() -> Completion) {
        let Some(signal) = &self.0 else { return };
        let completed = State::Completed(Arc::new(completion()));
        let before = std::mem::replace(&mut *lock(&signal.0), completed);
        self.0 = None;
        if let State::Waiting(wakers) = before {
            wakers.into_iter().for_each(|(_, waker)| waker.wake());
        }
    }
}

impl Drop for Publisher {
    #[inline]
    fn drop(&mut self) {
        self.publish(&|| Completion::Cancelled);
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
}

impl Future for Waiter {
    type Output = Arc<Completion>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.get_mut();
        // Dropping a waker can drop a task, so the old one outlives the lock.
        let _old = match (&mut *lock(&this.signal.0), this.waker) {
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
        let _old = match &mut *lock(&self.signal.0) {
            State::Waiting(wakers) => Some(wakers.remove(at)),
            State::Completed(_) => None,
        };
    }
}
