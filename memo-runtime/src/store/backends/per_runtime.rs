//! One connection for each tokio runtime.
//!
//! A connection is driven by the runtime that opened it. Were it shared, calls would hang
//! whenever that runtime is idle or blocked, and fail once it has shut down.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};

use tokio::runtime::{Handle, Id};
use tokio::sync::{OnceCell, oneshot};

use crate::rt::sync::lock_std;

type Slots<C> = Mutex<HashMap<Id, Slot<C>>>;

pub(super) struct PerRuntime<C>(Arc<Slots<C>>);

struct Slot<C> {
    connection: Arc<OnceCell<C>>,
    /// Dropping it ends the task that watches for the runtime's end.
    _in_use: oneshot::Sender<()>,
}

/// A runtime's connection, made or still to be made.
pub(super) struct Checkout<C> {
    slots: Weak<Slots<C>>,
    runtime: Id,
    pub(super) connection: Arc<OnceCell<C>>,
}

impl<C: Send + Sync + 'static> PerRuntime<C> {
    pub(super) fn new() -> Self {
        Self(Arc::default())
    }

    pub(super) fn checkout(&self) -> Checkout<C> {
        let handle = Handle::current();
        let (runtime, mut in_use) = (handle.id(), None);
        let new = || {
            let (sender, receiver) = oneshot::channel();
            in_use = Some(receiver);
            Slot { connection: Arc::default(), _in_use: sender }
        };
        let connection =
            Arc::clone(&lock_std(&self.0).entry(runtime).or_insert_with(new).connection);
        let checkout =
            |connection| Checkout { slots: Arc::downgrade(&self.0), runtime, connection };
        if let Some(in_use) = in_use {
            let watch = DiscardOnDrop(checkout(Arc::clone(&connection)));
            handle.spawn(async move { (in_use.await, drop(watch)) });
        }
        checkout(connection)
    }

    /// Any runtime's connection, for when no other can be made.
    #[cfg(feature = "redis")]
    pub(super) fn any(&self) -> Option<Checkout<C>> {
        let slots = lock_std(&self.0);
        let (&runtime, slot) = slots.iter().find(|(_, slot)| slot.connection.initialized())?;
        let connection = Arc::clone(&slot.connection);
        Some(Checkout { slots: Arc::downgrade(&self.0), runtime, connection })
    }

    pub(super) fn clear(&self) {
        let _slots = std::mem::take(&mut *lock_std(&self.0));
    }
}

impl<C> Checkout<C> {
    /// Has the next call make a new connection, unless another call has seen to that.
    pub(super) fn discard(&self) {
        let Some(slots) = self.slots.upgrade() else { return };
        let mut slots = lock_std(&slots);
        if slots
            .get(&self.runtime)
            .is_some_and(|slot| Arc::ptr_eq(&slot.connection, &self.connection))
        {
            let _slot = slots.remove(&self.runtime);
        }
    }
}

struct DiscardOnDrop<C>(Checkout<C>);

impl<C> Drop for DiscardOnDrop<C> {
    fn drop(&mut self) {
        self.0.discard();
    }
}
