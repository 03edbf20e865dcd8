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

pub(crate) mod as_store;
mod backends;
pub(crate) mod backoff;
mod breaker;
mod bus;
pub(crate) mod combine;
#[cfg(feature = "test-util")]
pub mod conformance;
mod dynamic;
mod errors;
pub(crate) mod handle;
pub(crate) mod interface;
pub(crate) mod io;
pub(crate) mod lease;
mod listener;
mod lock;
#[cfg(any(feature = "admin", feature = "metrics"))]
mod monitor;
pub(crate) mod notice;
pub(crate) mod op;
pub(crate) mod open;
mod options;
mod silence;
mod wrap;

pub use bytes::Bytes;

pub use self::as_store::AsStore;
#[cfg(feature = "memcached")]
pub use self::backends::memcached::Memcached;
#[cfg(feature = "test-util")]
pub use self::backends::mock::{Fault, Mock};
#[cfg(feature = "postgres")]
pub use self::backends::postgres::Postgres;
#[cfg(feature = "redis")]
pub use self::backends::redis::Redis;
#[cfg(feature = "sqlite")]
pub use self::backends::sqlite::Sqlite;
pub use self::handle::SharedStore;
pub use self::interface::{Retention, Store};
pub use self::listener::Listener;
pub use self::lock::{Lock, LockGuard};
pub use self::op::{Action, Expected, Op, Reply, Ttl};
pub use self::open::{open, open_with};
pub use self::options::Options;
pub use self::wrap::audit::{Change, ChangeKind};
pub use self::wrap::retry::Retry;
