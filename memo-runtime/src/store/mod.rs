//! Stores that several processes share. Needs the `store` feature, or that of a store.
//!
//! ```
//! use std::sync::LazyLock;
//! use memo_runtime::{cached, store::{self, SharedStore}};
//!
//! static STORE: LazyLock<SharedStore> = LazyLock::new(|| store::open("memory:").expect("a valid URL"));
//!
//! #[cached(ttl = "5m", store = STORE)]
//! async fn greeting(name: &str) -> String {
//!     format!("Hello, {name}")
//! }
//! # #[tokio::main] async fn main() { assert_eq!(greeting("Ada").await, "Hello, Ada"); }
//! ```
//!
//! [`open`] makes a [`SharedStore`] from a URL, and [`SharedStore::new`] from any [`Store`].

mod backoff;
mod breaker;
mod bus;
#[cfg(feature = "test-util")]
pub mod conformance;
mod dynamic;
pub(crate) mod gather;
mod handle;
pub(crate) mod io;
mod lock;
#[cfg(any(feature = "memcached", feature = "postgres", feature = "redis"))]
mod logins;
#[cfg(feature = "memcached")]
mod memcached;
mod memory;
#[cfg(feature = "test-util")]
mod mock;
#[cfg(any(feature = "memcached", feature = "redis"))]
mod node;
mod notice;
mod op;
mod open;
mod options;
#[cfg(any(feature = "memcached", feature = "redis"))]
mod per_runtime;
#[cfg(any(feature = "memcached", feature = "postgres"))]
mod pool;
#[cfg(feature = "postgres")]
mod postgres;
#[cfg(feature = "redis")]
mod redis;
#[cfg(feature = "sqlite")]
mod sqlite;
#[cfg(any(feature = "memcached", feature = "redis"))]
mod url;
mod wrap;

use std::time::Duration;

pub use bytes::Bytes;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

pub(crate) use self::backoff::{Backoff, Retries};
pub use self::bus::Listener;
pub use self::handle::SharedStore;
pub use self::lock::{Lock, LockGuard};
#[cfg(feature = "memcached")]
pub use self::memcached::Memcached;
#[cfg(feature = "test-util")]
pub use self::mock::{Fault, Mock};
pub(crate) use self::notice::{Event, Notice, Subscriber};
pub use self::op::{Action, Expected, Op, Reply, Ttl};
pub(crate) use self::op::{HEAD, Purpose, new_token};
pub(crate) use self::open::unquoted;
pub use self::open::{open, open_with};
pub use self::options::Options;
#[cfg(feature = "postgres")]
pub use self::postgres::Postgres;
#[cfg(feature = "redis")]
pub use self::redis::Redis;
#[cfg(feature = "sqlite")]
pub use self::sqlite::Sqlite;
pub use self::wrap::{Change, ChangeKind, Retry};
pub use crate::cache::AsStore;
use crate::{Error, ErrorKind};

/// A place for bytes under string keys. Three methods make one; the rest are provided or optional.
///
/// Give one to [`SharedStore::new`], which adds a deadline and a circuit breaker. With the
/// `test-util` feature, `conformance::check` tests it. A `ttl` of `None` means no expiry, and
/// one is never zero.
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
    /// It does not.
    Keeps,
    /// It is set to when it is full. `#[once]` warns.
    MayEvict,
    /// It does by design. `#[once]` refuses it.
    Evicts,
}

/// The required methods of a store whose `execute` does all the work.
macro_rules! core_through_execute {
    () => {
        async fn get(&self, key: &str) -> Result<Option<$crate::store::Bytes>, $crate::Error> {
            $crate::store::Op::get(key).through(self).await?.into_value()
        }

        async fn set(
            &self,
            key: &str,
            value: $crate::store::Bytes,
            ttl: Option<std::time::Duration>,
        ) -> Result<(), $crate::Error> {
            $crate::store::Op::set(key, value, ttl).through(self).await.map(drop)
        }

        async fn swap(
            &self,
            key: &str,
            old: Option<$crate::store::Bytes>,
            new: Option<$crate::store::Bytes>,
            ttl: Option<std::time::Duration>,
        ) -> Result<bool, $crate::Error> {
            $crate::store::Op::swap(key, old, new, ttl).through(self).await?.into_done()
        }

        async fn ttl(&self, key: &str) -> Result<$crate::store::Ttl, $crate::Error> {
            $crate::store::Op::ttl(key).through(self).await?.into_ttl()
        }
    };
}
use core_through_execute;

fn unsupported(what: &str) -> Error {
    Error::new(ErrorKind::Unsupported, format!("this store cannot {what}"))
}

fn bad_url(problem: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::InvalidConfig, format!("the store's URL {problem}"))
}

/// Makes text safe as one part of a key: without separators, patterns or Redis Cluster's braces.
pub(crate) fn escape(text: &str) -> String {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'_').remove(b'-').remove(b'.');
    utf8_percent_encode(text, ESCAPED).to_string()
}

/// The text that [`escape`] was given.
pub(crate) fn unescape(text: &str) -> String {
    percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned()
}

/// For a program that has not picked one.
#[cfg(any(feature = "postgres", feature = "redis"))]
fn tls_provider() -> rustls::crypto::CryptoProvider {
    #[allow(deprecated, reason = "the other provider is a large C build")]
    rustls::crypto::ring::default_provider()
}

/// Bytes that no other process will draw. They come from the system each time, because a
/// generator in this process would repeat itself in a fork, or in a restored snapshot of the machine.
pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    fill_randomly(&mut bytes);
    bytes
}

/// [`random`], for many at the cost of one system call.
pub(crate) fn fill_randomly(bytes: &mut [u8]) {
    getrandom::fill(bytes).expect("the system gives random bytes");
}
