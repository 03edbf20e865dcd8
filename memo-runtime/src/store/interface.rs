//! The trait that every store implements.

use std::time::Duration;

use bytes::Bytes;

use crate::store::backoff::Retries;
use crate::store::errors::unsupported;
use crate::store::listener::Listener;
use crate::store::op::{Action, Effect, Op, Reply, Ttl, bounded, wrong_reply};
use crate::store::options::Options;
use crate::types::error::{Error, ErrorKind};

/// A place for bytes under string keys. Three methods make one; the rest are provided or optional.
///
/// Give one to [`SharedStore::new`](super::SharedStore::new), which adds a deadline and a circuit
/// breaker. With the `test-util` feature, `conformance::check` tests it. A `ttl` of `None` means no
/// expiry, and one is never zero.
///
/// ```
/// use std::collections::HashMap;
/// use std::sync::Mutex;
/// use std::time::{Duration, Instant};
/// use memo_runtime::Error;
/// use memo_runtime::store::{Bytes, SharedStore, Store};
///
/// #[derive(Default)]
/// struct Map(Mutex<HashMap<String, (Bytes, Option<Instant>)>>);
///
/// fn live(entry: Option<&(Bytes, Option<Instant>)>) -> Option<Bytes> {
///     entry.filter(|(_, end)| end.is_none_or(|end| Instant::now() < end)).map(|(value, _)| value.clone())
/// }
///
/// impl Store for Map {
///     async fn get(&self, key: &str) -> Result<Option<Bytes>, Error> {
///         Ok(live(self.0.lock().unwrap().get(key)))
///     }
///
///     async fn set(&self, key: &str, value: Bytes, ttl: Option<Duration>) -> Result<(), Error> {
///         self.0.lock().unwrap().insert(key.into(), (value, ttl.map(|ttl| Instant::now() + ttl)));
///         Ok(())
///     }
///
///     async fn swap(&self, key: &str, old: Option<Bytes>, new: Option<Bytes>, ttl: Option<Duration>) -> Result<bool, Error> {
///         let mut map = self.0.lock().unwrap();
///         if live(map.get(key)) != old {
///             return Ok(false);
///         }
///         match new {
///             Some(new) => map.insert(key.into(), (new, ttl.map(|ttl| Instant::now() + ttl))),
///             None => map.remove(key),
///         };
///         Ok(true)
///     }
/// }
///
/// # #[tokio::main] async fn main() -> Result<(), Error> {
/// let store = SharedStore::new(Map::default());
/// assert_eq!(store.increment("visits", 2, None).await?, 2);
/// # #[cfg(feature = "test-util")] memo_runtime::store::conformance::check(&store).await.unwrap();
/// # Ok(()) }
/// ```
pub trait Store: Send + Sync + Sized + 'static {
    /// The key's value.
    fn get(&self, key: &str) -> impl Future<Output = Result<Option<Bytes>, Error>> + Send;

    /// Stores a value, whatever was there.
    fn set(
        &self,
        key: &str,
        value: Bytes,
        ttl: Option<Duration>,
    ) -> impl Future<Output = Result<(), Error>> + Send;

    /// In one atomic step: if the key holds `old`, has it hold `new`, and returns `true`.
    /// `None` stands for no value, so this is also set-if-absent and conditional delete.
    fn swap(
        &self,
        key: &str,
        old: Option<Bytes>,
        new: Option<Bytes>,
        ttl: Option<Duration>,
    ) -> impl Future<Output = Result<bool, Error>> + Send;

    /// How long a key has left. Without this, changing a counter clears its expiry.
    fn ttl(&self, key: &str) -> impl Future<Output = Result<Ttl, Error>> + Send {
        let _ = key;
        async { Err(unsupported("tell a key's ttl")) }
    }

    /// Runs operations, each atomic, and returns a reply for each. Those on one key, or on keys
    /// with the same `{part}`, run in their order. All use of a store comes through here, so
    /// override it to send them in one round trip.
    fn execute(&self, ops: &[Op]) -> impl Future<Output = Result<Vec<Reply>, Error>> + Send {
        async move {
            let mut replies = Vec::with_capacity(ops.len());
            for op in ops {
                replies.push(op.run_on(self).await?);
            }
            Ok(replies)
        }
    }

    /// Some of the keys that start with `prefix`, and unless those are the last, a cursor to
    /// go on from. A key that is there throughout comes at least once.
    fn scan(
        &self,
        prefix: &str,
        cursor: Option<String>,
    ) -> impl Future<Output = Result<(Vec<String>, Option<String>), Error>> + Send {
        let _ = (prefix, cursor);
        async { Err(unsupported("list its keys")) }
    }

    /// Checks that the store answers.
    fn ping(&self) -> impl Future<Output = Result<(), Error>> + Send {
        async { self.get("memo:ping").await.map(drop) }
    }

    /// Whether a key is sure to last until its `ttl` ends. `#[once]` asks before its first run.
    fn retention(&self) -> impl Future<Output = Result<Retention, Error>> + Send {
        async { Ok(Retention::Keeps) }
    }

    /// The `timeout` and `max_value_size` that suit it, for where the user's [`Options`] set none.
    fn defaults(&self) -> Options {
        Options::default()
    }

    /// Tells the built-in stores the limits that they run under, before their first use.
    #[doc(hidden)]
    fn apply_options(&mut self, options: &Options) {
        let _ = options;
    }

    /// Drops any connections, after a timeout or as the store is closed. The next operation
    /// makes new ones.
    fn disconnect(&self) {}

    /// Sends a message to every listener of this store, in all processes.
    fn publish(&self, message: Bytes) -> impl Future<Output = Result<(), Error>> + Send {
        let _ = message;
        async { Err(unsupported("publish")) }
    }

    /// Calls [`Listener::connected`] once no message can be missed, and then passes on each
    /// message, those of this process too. Returns as soon as one may have been missed, and is
    /// then called again.
    fn listen(&self, listener: Listener) -> impl Future<Output = Error> + Send {
        let _ = listener;
        async { unsupported("listen") }
    }
}

/// Whether a store drops keys before their time.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Retention {
    /// The store keeps every key until it expires.
    Keeps,
    /// The store is configured to evict keys when it is full. `#[once]` warns.
    MayEvict,
    /// The store evicts keys by design. `#[once]` refuses it.
    Evicts,
}

/// The required methods of a store whose `execute` does all the work.
macro_rules! core_through_execute {
    () => {
        async fn get(
            &self,
            key: &str,
        ) -> Result<Option<bytes::Bytes>, $crate::types::error::Error> {
            $crate::store::op::Op::get(key).through(self).await?.into_value()
        }

        async fn set(
            &self,
            key: &str,
            value: bytes::Bytes,
            ttl: Option<std::time::Duration>,
        ) -> Result<(), $crate::types::error::Error> {
            $crate::store::op::Op::set(key, value, ttl).through(self).await.map(drop)
        }

        async fn swap(
            &self,
            key: &str,
            old: Option<bytes::Bytes>,
            new: Option<bytes::Bytes>,
            ttl: Option<std::time::Duration>,
        ) -> Result<bool, $crate::types::error::Error> {
            $crate::store::op::Op::swap(key, old, new, ttl).through(self).await?.into_done()
        }

        async fn ttl(
            &self,
            key: &str,
        ) -> Result<$crate::store::op::Ttl, $crate::types::error::Error> {
            $crate::store::op::Op::ttl(key).through(self).await?.into_ttl()
        }
    };
}
pub(super) use core_through_execute;

/// How long [`Op::run_on`] goes on trying. Inside a `SharedStore`, its deadline usually comes first.
const MAX_CONTENTION: Duration = Duration::from_secs(30);

impl Op {
    /// Does the operation with a store's `get`, `set`, `swap` and `ttl`.
    ///
    /// # Errors
    ///
    /// If the store fails, or other writers keep getting in first until the deadline.
    pub async fn run_on(&self, store: &impl Store) -> Result<Reply, Error> {
        let key = &self.key;
        match &self.action {
            Action::Set { value, ttl } => {
                return store.set(key, value.clone(), *ttl).await.map(|()| Reply::Done(true));
            }
            Action::Ttl => return store.ttl(key).await.map(Reply::Ttl),
            _ => {}
        }
        let mut retries = Retries::within(MAX_CONTENTION);
        loop {
            let value = store.get(key).await?;
            let ttl = match (&self.action, &value) {
                (Action::Extend { .. } | Action::Increment { .. }, Some(_)) => {
                    match store.ttl(key).await {
                        Ok(Ttl::Left(left)) => bounded(Some(left)),
                        Ok(Ttl::Forever) => None,
                        Ok(Ttl::Absent) => {
                            retries.pause().await?;
                            continue;
                        }
                        Err(error) if error.kind() != ErrorKind::Unsupported => return Err(error),
                        Err(_) => {
                            matches!(self.action, Action::Extend { .. }).then_some(Duration::ZERO)
                        }
                    }
                }
                _ => None,
            };
            let (reply, effect) = self.action.apply(value.as_ref().map(|value| (value, ttl)))?;
            let applied = match effect {
                Effect::None => true,
                Effect::Put(new, ttl) => store.swap(key, value, Some(new), ttl).await?,
                Effect::Remove => store.swap(key, value, None, None).await?,
            };
            if applied {
                return Ok(reply);
            }
            retries.pause().await?;
        }
    }

    pub(super) async fn through(self, store: &impl Store) -> Result<Reply, Error> {
        store.execute(&[self]).await?.pop().ok_or_else(wrong_reply)
    }
}
