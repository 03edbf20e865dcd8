//! A cache and a `once` on a store, each of which stands for a process's.

use std::time::{Duration, Instant};

use memo_runtime::store::{self, Options, SharedStore};
use memo_runtime::{Cache, Once, OnceError};

pub type Rows = Cache<u64, String>;

pub fn rows(store: &SharedStore, local_ttl: &'static str) -> Rows {
    Cache::builder().name("rows").ttl("1h").local_ttl(local_ttl).store(store).build().unwrap()
}

/// `origin` is what a load would give now.
pub async fn row(rows: &Rows, key: u64, origin: &str) -> String {
    rows.get_or_load(&key, || async { origin.to_owned() }).await
}

pub fn charges(store: &SharedStore) -> Once<u64, (), u64> {
    Once::builder().name("charges").ttl("1h").store(store).build().unwrap()
}

/// `receipt` is what the body would give now.
pub async fn charge(
    charges: &Once<u64, (), u64>,
    key: u64,
    receipt: u64,
) -> Result<u64, OnceError> {
    charges.run(key, (), async move { Ok(receipt) }).await
}

/// For a test that waits for the deadline. The breaker stays open for longer than the test runs.
pub fn open_impatiently(url: &str) -> SharedStore {
    let options = Options::default().timeout(Duration::from_secs(2));
    store::open_with(url, options.circuit_breaker(3, Duration::from_secs(600))).unwrap()
}

/// The limit only turns a hang into a failure.
pub async fn until(what: &str, mut done: impl AsyncFnMut() -> bool) {
    let start = Instant::now();
    while !done().await {
        assert!(start.elapsed() < Duration::from_secs(60), "this never happened: {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

/// Only a bus can pass this: `listening` must keep its copies for an hour.
pub async fn assert_hears(listening: &Rows, other: &Rows, key: u64) {
    until("it keeps a copy", async || {
        row(listening, key, "old").await == "old" && !listening.is_empty()
    })
    .await;
    other.invalidate(&key).await.unwrap();
    until("it hears", async || row(listening, key, "new").await == "new").await;
}
