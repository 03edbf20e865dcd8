//! What a store is given to pass on the messages that it hears.

use std::sync::{Arc, Weak};

use tokio::sync::watch;

use crate::store::op::opaque_debug;

/// How far one attempt to listen has come.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Progress {
    Connecting,
    Connected,
    Heard,
}

/// Who published a message.
#[derive(PartialEq)]
pub(super) enum Sender {
    ThisBus,
    Other,
}

/// What a [`Listener`] needs from its bus.
pub(super) trait Inbox: Send + Sync {
    /// Passes a message on to the subscribers, unless this bus sent it: they know of that already.
    fn receive(self: Arc<Self>, message: &[u8]) -> Sender;

    /// Logs why nothing will be heard, the first time only.
    fn warn_of_deafness(&self, reason: &str);

    /// A future that is ready once there may be local copies. It does not keep the bus alive.
    #[cfg(feature = "postgres")]
    fn needed(&self) -> crate::rt::executor::BoxFuture<()>;
}

/// Where a [`Store`](super::Store) passes on what it hears.
#[derive(Clone)]
pub struct Listener {
    bus: Weak<dyn Inbox>,
    progress: watch::Sender<Progress>,
}

impl Listener {
    pub(super) fn new(bus: Weak<dyn Inbox>) -> Self {
        Self { bus, progress: watch::Sender::new(Progress::Connecting) }
    }

    /// From now on, no message will be missed. To make sure, one is then published, and the bus
    /// is trusted once that has come to [`message`](Self::message).
    pub fn connected(&self) {
        self.advance(Progress::Connecting, Progress::Connected);
    }

    /// [`connected`](Self::connected), for a store in this process, which needs no such proof.
    pub(super) fn connected_in_process(&self) {
        self.advance(Progress::Connecting, Progress::Heard);
    }

    /// A message was published.
    pub fn message(&self, message: &[u8]) {
        if self.bus.upgrade().is_some_and(|bus| bus.receive(message) == Sender::ThisBus) {
            self.advance(Progress::Connected, Progress::Heard);
        }
    }

    /// Says why nothing will be heard. A bus logs that once.
    #[cfg(feature = "postgres")]
    pub(super) fn warn_of_deafness(&self, reason: &str) {
        if let Some(bus) = self.bus.upgrade() {
            bus.warn_of_deafness(reason);
        }
    }

    /// Is ready once there may be local copies.
    #[cfg(feature = "postgres")]
    pub(super) async fn needed(&self) {
        if let Some(needed) = self.bus.upgrade().map(|bus| bus.needed()) {
            needed.await;
        }
    }

    fn advance(&self, from: Progress, to: Progress) {
        self.progress.send_if_modified(|progress| {
            let applies = *progress == from;
            *progress = if applies { to } else { *progress };
            applies
        });
    }

    pub(super) async fn reached(&self, goal: Progress) {
        let _ = self.progress.subscribe().wait_for(|&progress| progress >= goal).await;
    }

    pub(super) fn has_reached(&self, goal: Progress) -> bool {
        *self.progress.borrow() >= goal
    }
}

opaque_debug!(Listener);
