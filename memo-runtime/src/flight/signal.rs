//! How a leader tells its waiters that its load has ended.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use slab::Slab;

use crate::flight::cycles::Dependency;
use crate::rt::sync::{Mutex, lock};
use crate::types::outcome::{Cached, SharedError};

/// How a load ended.
pub(crate) enum Landing<V> {
    Done(Cached<V>),
    /// An outcome that the store has too.
    Shared(Cached<V>),
    /// An error, if it can be copied, or a panic.
    Failed(Option<SharedError>),
    Cancelled,
}

pub(crate) struct Signal<V>(Mutex<State<V>>);

enum State<V> {
    Waiting(Slab<Waker>),
    Landed(Arc<Landing<V>>),
}

impl<V> Default for Signal<V> {
    fn default() -> Self {
        Self(Mutex::new(State::Waiting(Slab::new())))
    }
}

/// The duty to tell a load's waiters, if it has any. Dropped, it tells them of a cancellation.
pub(crate) struct Publisher<V>(Option<Arc<Signal<V>>>);

impl<V> Publisher<V> {
    pub(crate) fn new(signal: Option<Arc<Signal<V>>>) -> Self {
        Self(signal)
    }

    /// Wakes every waiter, so that none depends on another being polled.
    #[inline]
    pub(crate) fn publish(&mut self, landing: impl FnOnce() -> Landing<V>) {
        let Some(signal) = &self.0 else { return };
        let landed = State::Landed(Arc::new(landing()));
        let before = std::mem::replace(&mut *lock(&signal.0), landed);
        self.0 = None;
        if let State::Waiting(wakers) = before {
            wakers.into_iter().for_each(|(_, waker)| waker.wake());
        }
    }
}

impl<V> Drop for Publisher<V> {
    #[inline]
    fn drop(&mut self) {
        self.publish(|| Landing::Cancelled);
    }
}

/// Waits for a leader.
pub(crate) struct Waiter<V> {
    signal: Arc<Signal<V>>,
    waker: Option<usize>,
    _dependency: Dependency,
}

impl<V> Waiter<V> {
    pub(crate) fn new(signal: Arc<Signal<V>>, dependency: Dependency) -> Self {
        Self { signal, waker: None, _dependency: dependency }
    }
}

impl<V> Future for Waiter<V> {
    type Output = Arc<Landing<V>>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.get_mut();
        // Dropping a waker can drop a task, so the old one outlives the lock.
        let _old = match (&mut *lock(&this.signal.0), this.waker) {
            (State::Landed(landing), _) => {
                this.waker = None;
                return Poll::Ready(Arc::clone(landing));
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

impl<V> Drop for Waiter<V> {
    fn drop(&mut self) {
        let Some(at) = self.waker else { return };
        let _old = match &mut *lock(&self.signal.0) {
            State::Waiting(wakers) => Some(wakers.remove(at)),
            State::Landed(_) => None,
        };
    }
}
