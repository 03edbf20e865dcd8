//! What the errors in `fail/other_crates_spellings.rs` say to write, and that it behaves as in `cached`.

#![deny(warnings)]

#[macro_use]
#[path = "../support.rs"]
mod support;

use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, LocalBoxFuture};
use memo_runtime::cached;
use memo_runtime::test_util::Scope;
use support::run;

const LIFETIME: Duration = Duration::from_secs(60);

#[cached(ttl = "60s", negative_ttl = "60s", capacity = 1_000, eviction = "lru", key = format!("{org}:{id}"))]
async fn f0(org: &str, id: u64) -> Result<Option<u64>, String> {
    run();
    Ok(None)
}

#[cached(ttl = LIFETIME, sliding, negative_ttl = LIFETIME, capacity = "unbounded", handle = users)]
async fn f3(id: u64) -> Option<u64> {
    run();
    None
}

#[cached(negative_ttl = "forever", negative_if = |_| true, capacity = "unbounded")]
async fn f4(id: u64) -> Result<Option<u64>, String> {
    Err(run().to_string())
}

#[cached(ttl = "1500ms", stale_if_error = "forever", retry_after = "1500ms", capacity = "unbounded", single_flight = false, skip(fails))]
async fn f5(fails: bool) -> Result<u64, String> {
    if fails { Err(run().to_string()) } else { Ok(run()) }
}

#[cached(capacity = "unbounded", max_loads = 1, key = { let key: String = name.into(); key })]
async fn f6(name: &str) -> u64 {
    run()
}

#[cached(ttl = "30s", store = memo_runtime::store::open("memory:"), local_ttl = "0s", name = "users")]
async fn f11(id: u64) -> u64 {
    run()
}

#[cached(key = (), ttl = "60s", negative_ttl = "60s")]
fn f13(_id: u64) -> Option<u64> {
    Some(run())
}

#[cached]
fn boxed(n: u64) -> BoxFuture<'static, u64> {
    async move { if n == 0 { run() } else { boxed(n - 1).await } }.boxed()
}

#[cached]
fn boxed_local(name: &str) -> LocalBoxFuture<'_, u64> {
    async { run() }.boxed_local()
}

/// How many bodies ran during a call.
async fn runs(call: impl Future) -> u64 {
    let before = run();
    call.await;
    run() - before - 1
}

#[tokio::main(flavor = "current_thread", start_paused = true)]
async fn main() {
    let scope = Scope::new().enter();
    assert_eq!((runs(f0("a", 1)).await, runs(f0("a", 1)).await), (1, 0));
    assert_eq!((runs(f3(1)).await, runs(f3(1)).await, users().len()), (1, 0, 1));
    assert_caches!(f6("a").await, f6("b").await);
    assert_caches!(f11(1).await, f11(2).await);
    assert_eq!(f13(1), f13(2));
    assert_caches!(boxed(3).await);
    assert_caches!(boxed_local("a").await, boxed_local("b").await);

    let (error, value) = (f4(1).await, f5(false).await);
    scope.advance(Duration::from_secs(50 * 365 * 86_400));
    assert_eq!((f4(1).await, f5(true).await), (error, value));
    scope.advance(Duration::from_millis(1_400));
    assert_eq!(runs(f5(true)).await, 0);
    scope.advance(Duration::from_millis(200));
    assert_eq!(runs(f5(true)).await, 1);
}
