//! Refreshes before expiry.

use std::time::Duration;

use memo_runtime::cached;
use memo_runtime::test_util::Scope;

use crate::support::*;

/// The window is open from 270s, and a hit at 299s is all but sure to draw a refresh.
#[cached(skip(origin), ttl = "5m", revalidate_window = "30s", negative_ttl = "15s", handle = rows)]
async fn row(origin: Origin, id: u64) -> Row {
    origin.load().await
}

#[cached(skip(origin), ttl = "100s", refresh_ahead = 0.8, retry_after = "5s", handle = ahead_rows)]
async fn ahead(origin: Origin) -> Row {
    origin.load().await
}

/// Loads key 1, and draws a refresh of it that the origin holds.
async fn refreshing(scope: &Scope, origin: &Origin) {
    assert_eq!(row(origin.clone(), 1).await, Ok(Some(1)));
    origin.replies(Reply::Hold);
    scope.advance(secs(299));
    assert_eq!(start(row(origin.clone(), 1)).await.answer().await, Ok(Some(1)));
    assert_eq!(origin.running(), [2]);
}

#[tokio::test(start_paused = true)]
async fn hits_refresh_at_the_rate_of_the_formula() {
    const KEYS: u64 = 4_000;
    for elapsed in [-1.0, 0.0, 0.5, 1.0, 3.0, 7.5, 15.0, 29.9] {
        let (scope, origin) = world();
        for id in 0..KEYS {
            row(origin.clone(), id).await.unwrap();
        }
        scope.advance(Duration::from_secs_f64(270.0 + elapsed));
        for id in 0..KEYS {
            assert_eq!(row(origin.clone(), id).await, Ok(Some(id + 1)));
        }
        idle().await;
        let observed = (origin.loads() - KEYS) as f64 / KEYS as f64;
        let expected = 1.0 - (-(1000f64.ln()) / 30.0 * f64::max(elapsed, 0.0)).exp();
        let deviation = (expected * (1.0 - expected) / KEYS as f64).sqrt();
        assert!(
            (observed - expected).abs() <= 4.0 * deviation,
            "at {elapsed}s: {observed}, not {expected}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn nobody_waits_for_a_refresh_and_only_one_runs() {
    let (scope, origin) = world();
    refreshing(&scope, &origin).await;
    for _ in 0..100 {
        assert_eq!(row(origin.clone(), 1).await, Ok(Some(1)));
    }
    origin.release(2, Reply::Value).await;
    scope.advance(secs(200));
    assert_eq!((row(origin.clone(), 1).await, origin.loads()), (Ok(Some(2)), 2));
    let stats = rows().stats();
    assert_eq!((stats.hits, stats.misses, stats.loads, stats.refreshes), (102, 1, 2, 1));
}

#[tokio::test(start_paused = true)]
async fn a_call_after_expiry_waits_for_the_refresh_that_is_running() {
    let (scope, origin) = world();
    refreshing(&scope, &origin).await;
    scope.advance(secs(1));
    let late = start(row(origin.clone(), 1)).await;
    origin.release(2, Reply::Value).await;
    assert_eq!((late.answer().await, origin.loads()), (Ok(Some(2)), 2));
}

#[tokio::test(start_paused = true)]
async fn a_failed_refresh_keeps_the_old_value_until_its_ttl_and_no_longer() {
    for failure in [Reply::Down, Reply::Panic] {
        let (scope, origin) = world();
        refreshing(&scope, &origin).await;
        origin.release(2, failure).await;
        origin.replies(Reply::Down);
        assert_eq!(row(origin.clone(), 1).await, Ok(Some(1)));
        scope.advance(secs(1));
        assert_eq!(row(origin, 1).await, Err(Failure::Down(3)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_refresh_that_finds_nothing_replaces_the_value() {
    let (scope, origin) = world();
    refreshing(&scope, &origin).await;
    origin.release(2, Reply::Absent).await;
    assert_eq!(rows().get(1).await, Some(Ok(None)));

    origin.replies(Reply::Value);
    ahead(origin.clone()).await.unwrap();
    origin.replies(Reply::Absent);
    scope.advance(secs(80));
    start(ahead(origin)).await;
    assert_eq!(ahead_rows().get(()).await, None, "without `negative_ttl` nothing takes its place");
}

#[tokio::test(start_paused = true)]
async fn only_an_error_that_means_gone_replaces_a_value() {
    #[cached(skip(origin), ttl = "100s", refresh_ahead = 0.5, negative_ttl = "9s")]
    async fn any(origin: Origin) -> Result<u64, Failure> {
        origin.load().await.map(Option::unwrap)
    }
    #[cached(skip(origin), ttl = "100s", refresh_ahead = 0.5, negative_ttl = "9s", negative_if = |e| *e == Failure::Gone)]
    async fn picked(origin: Origin) -> Result<u64, Failure> {
        origin.load().await.map(Option::unwrap)
    }
    let (scope, origin) = world();
    let both = async || (any(origin.clone()).await, picked(origin.clone()).await);
    assert_eq!(both().await, (Ok(1), Ok(2)));
    origin.replies(Reply::Gone);
    scope.advance(secs(50));
    assert_eq!(both().await, (Ok(1), Ok(2)));
    idle().await;
    assert_eq!((both().await, origin.loads()), ((Ok(1), Err(Failure::Gone)), 4));
}

#[tokio::test(start_paused = true)]
async fn refresh_ahead_starts_at_its_share_and_pauses_after_a_failure() {
    let (scope, origin) = world();
    ahead(origin.clone()).await.unwrap();
    origin.replies(Reply::Down);
    for (seconds, loads) in [(79, 1), (1, 2), (4, 2), (1, 3)] {
        scope.advance(secs(seconds));
        assert_eq!(start(ahead(origin.clone())).await.answer().await, Ok(Some(1)));
        assert_eq!(origin.loads(), loads);
    }
}

#[test]
fn a_lifetime_shorter_than_the_window_is_not_refreshed_at_once() {
    #[cached(skip(origin), ttl = "5m", revalidate_window = "1m", ttl_from = |_| secs(10))]
    fn token(origin: &Origin) -> Row {
        origin.load_blocking()
    }
    let (scope, origin) = world();
    for (seconds, expected) in [(0, 1), (5, 1), (4, 2)] {
        scope.advance(secs(seconds));
        (0..99).for_each(|_| drop(token(&origin)));
        assert_eq!(token(&origin), Ok(Some(expected)));
    }
}

#[tokio::test(start_paused = true)]
async fn an_inline_refresh_is_run_by_the_caller_that_draws_it() {
    #[cached(skip(origin), ttl = "100s", refresh_ahead = 0.5, inline_refresh)]
    async fn inline(origin: Origin) -> Row {
        origin.load().await
    }
    let (scope, origin) = world();
    inline(origin.clone()).await.unwrap();
    origin.replies(Reply::Hold);
    scope.advance(secs(50));
    start(inline(origin.clone())).await.cancel().await;
    for (load, reply, expected) in [(3, Reply::Down, 1), (4, Reply::Value, 4)] {
        let drawer = start(inline(origin.clone())).await;
        assert_eq!(inline(origin.clone()).await, Ok(Some(1)));
        origin.release(load, reply).await;
        assert_eq!(drawer.answer().await, Ok(Some(expected)));
        scope.advance(secs(1));
    }
}

#[test]
fn outside_tokio_a_refresh_is_inline() {
    #[cached(ttl = "100s", refresh_ahead = 0.5, key = ())]
    async fn echo(n: u64) -> u64 {
        n
    }
    let (scope, _) = world();
    assert_eq!(futures::executor::block_on(echo(1)), 1);
    scope.advance(secs(50));
    assert_eq!(futures::executor::block_on(echo(2)), 2);
}

#[test]
fn a_refresh_on_a_runtime_that_has_stopped_strands_nobody() {
    without_hanging(|| {
        let runtime =
            || tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        for (has_begun, is_shut_down) in [(true, true), (false, true), (false, false)] {
            let (scope, origin) = world();
            let first = runtime();
            first.block_on(ahead(origin.clone())).unwrap();
            origin.replies(Reply::Hold);
            scope.advance(secs(80));
            first.block_on(ahead(origin.clone())).unwrap();
            if has_begun {
                first.block_on(tokio::task::yield_now());
            }
            let _idle = (!is_shut_down).then_some(first);
            origin.replies(Reply::Value);
            scope.advance(secs(20));
            assert_eq!(runtime().block_on(ahead(origin)), Ok(Some(2 + u64::from(has_begun))));
        }
    });
}

#[tokio::test(start_paused = true)]
async fn readers_keep_the_old_value_during_a_forced_refresh() {
    let (_scope, origin) = world();
    row(origin.clone(), 1).await.unwrap();
    origin.replies(Reply::Hold);
    for (load, reply, outcome, kept) in
        [(2, Reply::Down, Err(Failure::Down(2)), 1), (3, Reply::Value, Ok(Some(3)), 3)]
    {
        let forced = start(rows().refresh(row(origin.clone(), 1))).await;
        assert_eq!(row(origin.clone(), 1).await, Ok(Some(1)));
        origin.release(load, reply).await;
        assert_eq!(
            (forced.answer().await, row(origin.clone(), 1).await),
            (outcome, Ok(Some(kept)))
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_forced_refresh_does_not_settle_for_a_load_that_began_before_it() {
    let (_scope, origin) = held_world();
    let _earlier = start(row(origin.clone(), 1)).await;
    let forced = start(rows().refresh(row(origin.clone(), 1))).await;
    assert_eq!(origin.running(), [1]);
    origin.release(1, Reply::Value).await;
    origin.release(2, Reply::Value).await;
    assert_eq!(forced.answer().await, Ok(Some(2)));
}

#[test]
fn a_forced_refresh_forces_only_its_own_call() {
    #[cached(key = n, handle = sums)]
    fn sum(n: u64, step: u64) -> u64 {
        if n == 0 { 0 } else { sum(n - 1, step) + step }
    }
    assert_eq!((sum(3, 1), sums().refresh(|| sum(3, 10)), sum(3, 100)), (3, 12, 12));
}
