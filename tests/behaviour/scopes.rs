//! The `test-util` feature.

use memo_runtime::test_util::Scope;
use memo_runtime::{Cache, cached, invalidate_tag_blocking};

use crate::support::*;

#[cached(key = (), ttl = "10s", tags = ["echo"], handle = echoes)]
fn echo(n: u64) -> u64 {
    n
}

#[test]
fn each_scope_has_its_own_caches_clock_and_tags() {
    let (a, b) = (Scope::new(), Scope::new());
    let inside = |scope: &Scope, n| (scope.enter(), echo(n)).1;
    assert_eq!((inside(&a, 1), inside(&b, 2), inside(&a, 3)), (1, 2, 1));
    a.advance(secs(10));
    assert_eq!((inside(&a, 4), inside(&b, 5)), (4, 2));
    let _in_a = a.enter();
    invalidate_tag_blocking("echo").unwrap();
    assert_eq!((inside(&b, 6), echo(7)), (2, 7));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_scope_follows_its_future_and_that_futures_detached_loads() {
    #[cached(key = (), detach)]
    async fn detached(n: u64) -> u64 {
        tokio::task::yield_now().await;
        echo(n)
    }
    let tasks = (0..20).map(|n| {
        tokio::spawn(Scope::new().run(async move { (n, detached(n).await, echoes().get(())) }))
    });
    for task in futures::future::join_all(tasks).await {
        let (n, loaded, cached) = task.unwrap();
        assert_eq!((loaded, cached), (n, Some(n)));
    }
}

#[tokio::test(start_paused = true)]
async fn expiry_follows_tokios_paused_clock() {
    let _scope = Scope::new().enter();
    assert_eq!(echo(1), 1);
    tokio::time::sleep(secs(9)).await;
    assert_eq!(echo(2), 1);
    tokio::time::sleep(secs(1)).await;
    assert_eq!(echo(3), 3);
}

#[test]
fn a_bypass_neither_reads_nor_stores() {
    let built: Cache<u8, u8> = Cache::builder().build().unwrap();
    built.blocking().set(&1, 1).unwrap();
    let bypass = Scope::bypass().enter();
    assert_eq!((echo(1), echo(2), echoes().len()), (1, 2, 0));
    assert_eq!([1, 2].map(|key| built.blocking().get_or_load(&key, || 9)), [9, 9]);
    drop(bypass);
    assert_eq!(built.iter().collect::<Vec<_>>(), [(1, 1)]);
}

#[test]
fn a_seed_decides_every_draw() {
    #[cached(ttl = "10s", jitter = 0.9, capacity = 50, handle = ids)]
    fn id(_n: u64) {}
    let survivors = |seed| {
        let scope = Scope::seeded(seed).enter();
        (0..500).for_each(|n| id(n * n % 101));
        scope.advance(secs(5));
        ids().iter().map(|(key, ())| key).collect::<std::collections::BTreeSet<_>>()
    };
    assert_eq!(survivors(1), survivors(1));
    assert_ne!(survivors(1), survivors(2));
}
