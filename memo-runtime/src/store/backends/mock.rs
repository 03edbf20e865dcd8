//! A store in memory that fails when told to.

use std::collections::VecDeque;
use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::select;
use tokio::sync::watch;

use crate::rt::sync::lock_std;
use crate::store::backends::memory::Memory;
use crate::store::dynamic::Page;
use crate::store::interface::{Store, core_through_execute};
use crate::store::listener::Listener;
use crate::store::op::{Op, Reply};
use crate::types::error::{Error, ErrorKind};

/// What goes wrong with a request to a [`Mock`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fault {
    /// It fails with this kind of error, and has no effect.
    Fail(ErrorKind),
    /// It takes effect, and then fails as a lost connection does.
    LoseReply,
    /// It takes effect, and its reply comes this much later.
    Delay(Duration),
    /// It has no effect, and is never answered.
    Hang,
}

/// A store for tests, with injected failures. Clones share their keys and faults, and each
/// [`SharedStore`](crate::store::handle::SharedStore) around one stands for a process. Needs `test-util`.
///
/// ```
/// use memo_runtime::ErrorKind;
/// use memo_runtime::store::{Fault, Mock, SharedStore};
///
/// # #[tokio::main] async fn main() {
/// let mock = Mock::new();
/// let store = SharedStore::new(mock.clone());
/// mock.next([Some(Fault::Fail(ErrorKind::Unavailable))]);
/// assert!(store.get("key").await.is_err());
/// assert_eq!(store.get("key").await, Ok(None));
/// assert_eq!(mock.round_trips(), 2);
/// # }
/// ```
#[derive(Clone)]
pub struct Mock {
    memory: Memory,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    next: Mutex<VecDeque<Option<Fault>>>,
    always: Mutex<Option<Fault>>,
    bus_is_down: watch::Sender<bool>,
    round_trips: AtomicU64,
}

impl Mock {
    /// An empty store that works.
    pub fn new() -> Self {
        Self { memory: Memory::new(), state: Arc::default() }
    }

    /// Says what happens to each of the next requests. `None` lets one through.
    pub fn next(&self, faults: impl IntoIterator<Item = Option<Fault>>) {
        lock_std(&self.state.next).extend(faults);
    }

    /// Says what happens to all other requests.
    pub fn always(&self, fault: Option<Fault>) {
        *lock_std(&self.state.always) = fault;
    }

    /// With `false`, cuts off the bus's listeners and loses its messages.
    pub fn set_bus(&self, is_up: bool) {
        self.state.bus_is_down.send_replace(!is_up);
    }

    /// How many requests it has had.
    pub fn round_trips(&self) -> u64 {
        self.state.round_trips.load(Ordering::SeqCst)
    }

    async fn request<T>(&self, work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        self.state.round_trips.fetch_add(1, Ordering::SeqCst);
        let next = lock_std(&self.state.next).pop_front();
        match next.unwrap_or_else(|| *lock_std(&self.state.always)) {
            None => work.await,
            Some(Fault::Fail(kind)) => Err(injected(kind)),
            Some(Fault::LoseReply) => work.await.and(Err(injected(ErrorKind::Unavailable))),
            Some(Fault::Delay(delay)) => (work.await, tokio::time::sleep(delay).await).0,
            Some(Fault::Hang) => std::future::pending().await,
        }
    }
}

fn injected(kind: ErrorKind) -> Error {
    Error::new(kind, "an injected failure")
}

impl Store for Mock {
    core_through_execute!();

    async fn execute(&self, ops: &[Op]) -> Result<Vec<Reply>, Error> {
        self.request(self.memory.execute(ops)).await
    }

    async fn scan(&self, prefix: &str, cursor: Option<String>) -> Result<Page, Error> {
        self.request(self.memory.scan(prefix, cursor)).await
    }

    async fn publish(&self, message: Bytes) -> Result<(), Error> {
        let is_up = !*self.state.bus_is_down.borrow();
        self.request(async { if is_up { self.memory.publish(message).await } else { Ok(()) } })
            .await
    }

    async fn listen(&self, listener: Listener) -> Error {
        let mut is_down = self.state.bus_is_down.subscribe();
        if !*is_down.borrow_and_update() {
            select(Box::pin(is_down.changed()), Box::pin(self.memory.listen(listener))).await;
        }
        injected(ErrorKind::Unavailable)
    }
}

impl Default for Mock {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Mock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Mock").field("round_trips", &self.round_trips()).finish_non_exhaustive()
    }
}
