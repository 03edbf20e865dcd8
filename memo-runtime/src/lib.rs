//! Memoization for services. One attribute gives a function a bounded cache, one load per key
//! at a time, refreshes that nobody waits for, and invalidation that always wins.
//!
//! ```
//! use memo_runtime::cached;
//! # #[derive(Clone)] struct User;
//! # struct DbError;
//! # async fn query(_: u64) -> Result<Option<User>, DbError> { Ok(Some(User)) }
//!
//! #[cached(ttl = "5m", revalidate_window = "30s", negative_ttl = "15s")]
//! async fn user(id: u64) -> Result<Option<User>, DbError> {
//!     query(id).await
//! }
//! # #[tokio::main] async fn main() { assert!(matches!(user(1).await, Ok(Some(_)))); }
//! ```
//!
//! - [`#[cached]`](macro@cached) lists every option.
//! - [`Cache`] is the same engine without the macro.
//! - [`Handle`] and [`invalidate_tag`] change what is cached, and [`WarmUp`] fills it.
//! - [`#[once]`](macro@once) makes a function idempotent.
//! - The features `redis`, `postgres`, `sqlite`, `memcached` and `store` add the module `store`,
//!   for what many processes share.
//! - [`registry`], [`observe`] and [`shutdown()`] are for running it. The features `metrics`,
//!   `tracing`, `admin` and `snapshot` add exporters, routes for operators and warm starts.
//! - The `test-util` feature adds `test_util`, for your own tests.

#[cfg(feature = "admin")]
pub mod admin;
mod batched;
mod cache;
mod clock;
#[cfg(feature = "store")]
pub mod codec;
mod engine;
mod error;
mod error_rules;
mod executor;
mod flight;
mod forced;
mod freshness;
mod handle;
mod hot_keys;
mod housekeeper;
mod invalidate;
mod key;
mod memory;
pub mod observe;
mod once;
mod outcome;
mod paths;
mod pending;
#[cfg(feature = "store")]
mod query_key;
mod realm;
pub mod registry;
#[cfg(test)]
mod schedules;
#[cfg(any(test, feature = "test-util"))]
mod scope;
#[cfg(feature = "store")]
mod shared;
mod shutdown;
#[cfg(feature = "snapshot")]
pub mod snapshot;
mod stats;
#[cfg(feature = "store")]
pub mod store;
mod sync;
mod tags;
#[cfg(any(test, feature = "test-util"))]
pub mod test_util;
mod type_map;
mod warm_up;

#[doc(hidden)]
#[path = "private/mod.rs"]
pub mod __private;

pub use batched::Batched;
pub use cache::{
    BlockingCache, Cache, CacheBuilder, IntoCapacity, IntoDuration, IntoEviction, IntoJitter, KeyOf,
};
pub use error::{ConfigError, Error, ErrorKind, LoadTimeout};
pub use freshness::refresh_probability;
pub use handle::{BlockingHandle, Handle, Takes};
pub use hot_keys::HotKey;
pub use invalidate::{invalidate_tag, invalidate_tag_blocking};
pub use key::probe::CacheKey;
#[doc = include_str!("../docs/options.md")]
pub use memo_macros::cached;
#[doc = include_str!("../docs/once-options.md")]
pub use memo_macros::once;
pub use memory::{EntryId, Eviction, EvictionPolicy, RemovalCause};
pub use once::{
    BlockingOnceHandle, OnAbandoned, Once, OnceBuilder, OnceError, OnceHandle, OnceState,
};
pub use outcome::{Cacheable, Outcome};
#[cfg(feature = "store")]
pub use query_key::QueryKey;
pub use shutdown::{Unfinished, shutdown, shutdown_blocking};
pub use stats::{BreakerState, Stats};
pub use warm_up::{Progress, WarmUp, WarmedUp};
