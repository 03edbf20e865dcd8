//! Generated code is clean under strict lints, and doc comments survive it.

#![forbid(unsafe_code)]
#![deny(
    warnings,
    missing_docs,
    rust_2018_idioms,
    unused_qualifications,
    unused_results,
    unreachable_pub
)]
#![deny(clippy::pedantic, clippy::nursery, clippy::unwrap_used, clippy::expect_used, clippy::panic)]

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};

use renamed::cached;

/// A crate that re-exports the runtime.
pub mod facade {
    pub use renamed as memo;
}

fn run() -> u64 {
    static RUNS: AtomicU64 = AtomicU64::new(0);
    RUNS.fetch_add(1, Ordering::Relaxed)
}

/// Names that generated code must not rely on.
pub mod shadowed {
    /// Not the prelude's.
    pub struct Option;
    /// Not the prelude's.
    pub struct Vec;
    /// Not the prelude's.
    pub struct Ok;

    /// Still cached.
    #[renamed::cached(crate = renamed, tags = ["all"], handle = numbers)]
    #[must_use]
    pub fn number(_id: u64) -> u64 {
        super::run()
    }
}

/// The three options.
///
/// # Errors
///
/// For an empty name.
#[cached(crate = renamed, ttl = "5m", revalidate_window = "30s", negative_ttl = "15s", handle = users)]
pub async fn user(name: &str, mut id: u64) -> Result<Option<u64>, String> {
    id = std::future::ready(id % 2).await;
    if name.is_empty() {
        return Err("no name".to_owned());
    }
    Ok((id == 0).then(run))
}

/// Recursive, so that its signature is rewritten, which must still capture the borrow.
#[cached(crate = crate::facade::memo, ttl = "5m", refresh_ahead = 0.8)]
pub async fn depth(path: &str) -> u64 {
    match path.split_once('/') {
        Some((_, rest)) => Box::pin(depth(rest)).await,
        None => run(),
    }
}

/// A batch.
#[cached(crate = "renamed", batch = ids, capacity = 5_000_000_000, handle = rows)]
#[must_use]
pub fn many(ids: &[u8]) -> BTreeMap<u8, u64> {
    ids.iter().map(|&id| (id, run())).collect()
}

/// Its store is registered with the linker. Without this crate's default feature, it is also
/// the case for the error about a missing feature.
#[cached(crate = renamed, store = renamed::store::open("memory:"), version = 2, tags = ["all"], handle = shared_rows)]
#[must_use]
pub fn shared(_id: u8) -> u64 {
    run()
}

/// Has a cache of its own.
#[derive(Clone)]
pub struct Repo {
    cache: renamed::Cache<u8, u64>,
}

impl Repo {
    /// A method.
    #[cached(crate = renamed, cache = self.cache, skip(self))]
    pub async fn get(&self, id: u8) -> u64 {
        std::future::ready(run() + u64::from(id) + self.cache.len() as u64).await
    }
}

/// An idempotent function.
///
/// # Errors
///
/// A duplicate has other arguments.
#[renamed::once(crate = renamed, key = id, ttl = "1h", handle = charges)]
pub async fn charge(id: &str, cents: u64) -> Result<u64, renamed::OnceError> {
    Ok(std::future::ready(run() + cents + id.len() as u64).await)
}

/// A writer.
///
/// # Errors
///
/// For an empty name.
#[renamed::invalidates(crate = renamed, users(name, id), rows(..), tags = ["all"])]
pub async fn rename(name: &str, id: u64) -> Result<u64, String> {
    if name.is_empty() {
        return Err("no name".to_owned());
    }
    Ok(std::future::ready(id).await)
}

impl Repo {
    /// A sync writer.
    #[renamed::invalidates(crate = renamed, self.cache(id), shadowed::numbers(u64::from(id)))]
    pub fn save(&self, id: u8) {
        let _ = run();
    }

    /// A detached one.
    #[renamed::invalidates(crate = renamed, shared_rows(id), detach)]
    pub async fn save_detached(&self, id: u8) -> usize {
        std::future::ready(self.cache.len() + usize::from(id)).await
    }
}

#[test]
fn every_form_caches() -> Result<(), renamed::ConfigError> {
    use futures::executor::block_on;

    let repo = Repo { cache: renamed::Cache::builder().build()? };
    let calls = || {
        (
            shadowed::number(1),
            shared(1),
            block_on(user("a", 2)),
            block_on(depth("a/b")),
            many(&[1, 2]),
            block_on(charge("a", 1)),
            block_on(repo.get(1)),
        )
    };
    assert_eq!(calls(), calls());
    Ok(())
}
