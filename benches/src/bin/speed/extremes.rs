//! Mass expiry, and a crowd on one key.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use memo_benches::{header, median, row};
use memo_runtime::cached;
use tokio::sync::Semaphore;

use crate::calls::block_on;
use crate::contenders::DbError;
use crate::size::tail;

const MILLION: u64 = 1_000_000;

/// Calls, half of them misses, before and while a million entries with one deadline expire.
pub fn expiry() {
    static DEADLINE: LazyLock<Instant> = LazyLock::new(|| Instant::now() + Duration::from_secs(3));
    static EXPIRED: AtomicU64 = AtomicU64::new(0);

    #[cached(
        ttl_from = |&key| if key < MILLION { DEADLINE.saturating_duration_since(Instant::now()) } else { Duration::from_secs(300) },
        capacity = 4 * MILLION,
        on_remove = |_, _, _| { EXPIRED.fetch_add(1, Relaxed); }
    )]
    fn entry(id: u64) -> u64 {
        id
    }

    (0..MILLION).for_each(|key| assert_eq!(entry(key), key));
    let mut calls = 2 * MILLION;
    let mut sample = |go_on: &dyn Fn(usize) -> bool| {
        let mut nanos = Vec::new();
        while go_on(nanos.len()) {
            let start = Instant::now();
            calls += 1;
            entry(calls / 2);
            nanos.push(start.elapsed().as_nanos() as u32);
        }
        tail(nanos).map(|nanos| format!("{:.1}", nanos / 1e3))
    };
    header(
        "A million entries expire together",
        &["99.9th-percentile call, µs", "slowest call, µs"],
    );
    row("Before", sample(&|calls| calls < 500_000));
    std::thread::sleep(DEADLINE.saturating_duration_since(Instant::now()));
    let during = sample(&|calls| calls == 0 || EXPIRED.load(Relaxed) < MILLION);
    row(&format!("In the {} ms until all are freed", DEADLINE.elapsed().as_millis()), during);
}

const WAITERS: usize = 100_000;

/// Milliseconds from the first call until every task has the value of one slow load.
fn crowd<F: Future<Output = u64> + Send + 'static>(call: impl Fn(Arc<Semaphore>) -> F) -> f64 {
    block_on(async {
        let (gate, start) = (Arc::new(Semaphore::new(0)), Instant::now());
        let tasks: Vec<_> = (0..WAITERS).map(|_| tokio::spawn(call(Arc::clone(&gate)))).collect();
        // Queued behind all of them, so that the load ends only once each is waiting.
        tokio::spawn(async move { gate.add_permits(1) });
        for task in tasks {
            assert_eq!(task.await.ok(), Some(1));
        }
        start.elapsed().as_secs_f64() * 1e3
    })
}

/// The gate has one permit, so a second load would hang.
async fn slow_load(gate: Arc<Semaphore>) -> u64 {
    gate.acquire().await.map(|permit| permit.forget()).map_or(0, |()| 1)
}

pub fn waiters() {
    #[cached(ttl = "5m", revalidate_window = "30s", skip(gate))]
    async fn with_memo(gate: Arc<Semaphore>, _key: u64) -> u64 {
        slow_load(gate).await
    }
    #[::cached::macros::cached(
        ttl_secs = 300,
        sync_writes = "by_key",
        key = "u64",
        convert = "{ _key }"
    )]
    async fn with_cached(gate: Arc<Semaphore>, _key: u64) -> u64 {
        slow_load(gate).await
    }
    static QUICK: LazyLock<quick_cache::sync::Cache<u64, u64>> =
        LazyLock::new(|| quick_cache::sync::Cache::new(100));
    static MOKA: LazyLock<moka::future::Cache<u64, u64>> =
        LazyLock::new(|| moka::future::Cache::new(100));

    let round = |key: u64| {
        [
            crowd(|gate| with_memo(gate, key)),
            crowd(|gate| async move {
                QUICK
                    .get_or_insert_async(&key, async { Ok::<_, DbError>(slow_load(gate).await) })
                    .await
                    .unwrap_or(0)
            }),
            crowd(|gate| with_cached(gate, key)),
            crowd(|gate| MOKA.get_with(key, slow_load(gate))),
        ]
    };
    let rounds: Vec<_> = (0..3).map(round).collect();
    header("100,000 tasks wait for one load", &["memo", "quick_cache", "cached", "moka"]);
    let column = |at: usize| {
        format!("{:.0}", median(&rounds.iter().map(|round| round[at]).collect::<Vec<_>>()))
    };
    row("ms until all have the value", (0..4).map(column));
}
