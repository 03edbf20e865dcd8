//! Memoization for services. One attribute gives a function a bounded cache, one load per key
//! at a time, refreshes that nobody waits for, and invalidation that no running load can undo.
//! A *load* is one run of the function for a key.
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
//! - The [`guide`] shows the common tasks, each with an example.
//! - [`#[cached]`](macro@cached) lists every option.
//! - [`Cache`] is the same cache without the macro.
//! - [`Handle`] and [`invalidate_tag`] change what is cached, and [`WarmUp`] fills it.
//! - [`#[invalidates]`](macro@invalidates) goes on a function that writes.
//! - [`#[once]`](macro@once) makes a function idempotent.
//! - The features `redis`, `postgres`, `sqlite`, `memcached` and `store` add the module `store`,
//!   through which many processes share a cache.
//! - [`explain()`] tells where one call's result came from. [`registry`] lists all caches with their
//!   statistics, [`observe`] reports their events, and [`shutdown()`] waits for their background work.
//! - The features `metrics`, `tracing`, `admin` and `snapshot` add exporters, routes for operators
//!   and warm starts.
//! - The `test-util` feature adds `test_util`, for your own tests.

mod api;
#[cfg(feature = "store")]
pub mod codec;
mod context;
mod engine;
mod flight;
// The guide's examples are tested only with the features that they use.
#[cfg(any(not(doctest), all(feature = "store", feature = "test-util")))]
#[doc = include_str!("../docs/guide.md")]
pub mod guide {}
mod memory;
mod ops;
mod rt;
#[cfg(test)]
mod schedules;
#[cfg(feature = "store")]
pub mod store;
mod store_tier;
mod types;

#[doc(hidden)]
#[path = "private/mod.rs"]
pub mod __private;

pub use api::cache::blocking::BlockingCache;
pub use api::cache::builder::CacheBuilder;
pub use api::cache::setting::{IntoCapacity, IntoDuration, IntoEviction, IntoJitter};
pub use api::cache::{Cache, KeyOf};
pub use api::explain::{explain, explain_blocking};
pub use api::handle::{BlockingHandle, Handle, Takes};
pub use api::invalidate::{invalidate_tag, invalidate_tag_blocking};
pub use api::once::Once;
pub use api::once::builder::OnceBuilder;
pub use api::once::error::OnceError;
pub use api::once::handle::{BlockingOnceHandle, OnceHandle};
pub use api::once::ledger::OnceState;
pub use api::once::rules::OnAbandoned;
pub use api::registry;
pub use api::shutdown::{Unfinished, shutdown, shutdown_blocking};
#[cfg(any(test, feature = "test-util"))]
pub use api::test_util;
pub use api::warm_up::{Progress, WarmUp, WarmedUp};
#[cfg(feature = "store")]
pub use codec::query_key::QueryKey;
pub use engine::state::hot_keys::HotKey;
#[doc = include_str!("../docs/options.md")]
pub use memo_macros::cached;
#[doc = include_str!("../docs/invalidates.md")]
pub use memo_macros::invalidates;
#[doc = include_str!("../docs/once-options.md")]
pub use memo_macros::once;
pub use memory::policy::custom::{EntryId, Eviction, EvictionPolicy};
#[cfg(feature = "admin")]
pub use ops::admin;
pub use ops::observe;
#[cfg(feature = "snapshot")]
pub use ops::snapshot;
pub use types::batched::Batched;
pub use types::error::{ConfigError, Error, ErrorKind, LoadTimeout, SharedError};
pub use types::explanation::{Explanation, Source};
pub use types::freshness::refresh_probability;
pub use types::key::probe::CacheKey;
pub use types::outcome::{Cacheable, Outcome};
pub use types::removal::RemovalCause;
pub use types::stats::{BreakerState, Stats};
