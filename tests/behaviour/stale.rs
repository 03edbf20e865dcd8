//! The windows after expiry.

use std::time::Duration;

use memo_runtime::cached;
use memo_runtime::test_util::Scope;

use crate::support::*;

#[cached(skip(origin), ttl = "10s", stale_while_revalidate = "1m", handle = rows)]
async fn revalidated(origin: Origin) -> Row {
    origin.load().await
}

#[cached(skip(origin), ttl = "10s", stale_while_revalidate = "1m", wait_for_refresh = "2s")]
async fn patient(origin: Origin) -> Row {
    origin.load().await
}

#[cached(skip(origin), ttl = "10s", stale_if_error = "1m", load_timeout = "5s", handle = fallbacks)]
async fn fallback(origin: Origin) -> Row {
    origin.load().await
}

/// Loads the value 1, lets it expire, and has the origin hold the next load.
async fn expired<F: Future<Output = Row>>(scope: &Scope, origin: &Origin, call: fn(Origin) -> F) {
    assert_eq!(call(origin.clone()).await, Ok(Some(1)));
    origin.replies(Reply::Hold);
    scope.advance(secs(10));
}

#[tokio::test(start_paused = true)]
async fn a_stale_value_is_served_while_one_refresh_runs() {
    let (scope, origin) = world();
    expired(&scope, &origin, revalidated).await;
    for _ in 0..5 {
        assert_eq!(start(revalidated(origin.clone())).await.answer().await, Ok(Some(1)));
    }
    origin.release(2, Reply::Value).await;
    assert_eq!((revalidated(origin.clone()).await, origin.loads()), (Ok(Some(2)), 2));
    assert_eq!(rows().stats().stale_hits, 5);
}

#[tokio::test(start_paused = true)]
async fn past_the_stale_window_callers_wait() {
    let (scope, origin) = world();
    expired(&scope, &origin, revalidated).await;
    scope.advance(secs(60));
    let call = start(revalidated(origin.clone())).await;
    origin.release(2, Reply::Down).await;
    assert_eq!(call.answer().await, Err(Failure::Down(2)));
}

#[test]
fn a_stale_window_can_last_forever() {
    #[cached(skip(origin), ttl = "1s", stale_while_revalidate = "forever", handle = rows)]
    fn row(origin: &Origin) -> Row {
        origin.load_blocking()
    }
    let (scope, origin) = world();
    row(&origin).unwrap();
    origin.replies(Reply::Down);
    scope.advance(secs(100 * 365 * 86_400));
    assert_eq!(
        (rows().len(), row(&origin), row(&origin), origin.loads()),
        (1, Ok(Some(1)), Ok(Some(1)), 2)
    );
}

#[tokio::test(start_paused = true)]
async fn callers_wait_a_little_for_the_fresh_value() {
    let (scope, origin) = world();
    expired(&scope, &origin, patient).await;
    let began = tokio::time::Instant::now();
    assert_eq!((patient(origin.clone()).await, began.elapsed()), (Ok(Some(1)), secs(2)));
    let joined = start(patient(origin.clone())).await;
    origin.release(2, Reply::Value).await;
    assert_eq!(joined.answer().await, Ok(Some(2)));
}

#[tokio::test(start_paused = true)]
async fn a_failed_refresh_ends_the_wait_with_the_old_value() {
    let (scope, origin) = world();
    expired(&scope, &origin, patient).await;
    let call = start(patient(origin.clone())).await;
    origin.release(2, Reply::Down).await;
    assert_eq!(call.answer().await, Ok(Some(1)));
}

#[tokio::test(start_paused = true)]
async fn a_wait_that_outlasts_the_stale_window_goes_on() {
    let (scope, origin) = world();
    expired(&scope, &origin, patient).await;
    scope.advance(secs(59));
    let call = start(patient(origin.clone())).await;
    tokio::time::sleep(secs(5)).await;
    origin.release(2, Reply::Value).await;
    assert_eq!(call.answer().await, Ok(Some(2)));
}

#[tokio::test(start_paused = true)]
async fn the_old_value_stands_in_for_an_error_and_loads_pause() {
    let (scope, origin) = world();
    expired(&scope, &origin, fallback).await;
    let calls = [start(fallback(origin.clone())).await, start(fallback(origin.clone())).await];
    origin.release(2, Reply::Down).await;
    for call in calls {
        assert_eq!(call.answer().await, Ok(Some(1)));
    }
    scope.advance(Duration::from_millis(900));
    assert_eq!((fallback(origin.clone()).await, origin.loads()), (Ok(Some(1)), 2));
    scope.advance(Duration::from_millis(100));
    assert_eq!(
        (fallback(origin.clone()).await, origin.loads()),
        (Ok(Some(1)), 3),
        "a timeout is a failure"
    );
    scope.advance(secs(1));
    origin.replies(Reply::Value);
    assert_eq!(fallback(origin).await, Ok(Some(4)));
}

#[tokio::test(start_paused = true)]
async fn a_load_that_fails_after_the_error_window_gives_its_error() {
    let (scope, origin) = world();
    expired(&scope, &origin, fallback).await;
    let call = start(fallback(origin.clone())).await;
    scope.advance(secs(60));
    origin.release(2, Reply::Down).await;
    assert_eq!(call.answer().await, Err(Failure::Down(2)));
}

#[tokio::test(start_paused = true)]
async fn an_invalidated_value_is_never_served_stale() {
    let (scope, origin) = world();
    expired(&scope, &origin, fallback).await;
    fallbacks().invalidate(()).await.unwrap();
    origin.replies(Reply::Down);
    assert_eq!(fallback(origin).await, Err(Failure::Down(2)));
}

#[test]
fn a_refresh_that_an_idle_runtime_never_starts_is_taken_over() {
    let (scope, origin) = world();
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let after =
        |seconds| (scope.advance(secs(seconds)), runtime.block_on(revalidated(origin.clone()))).1;
    assert_eq!([0, 10, 0, 1].map(after), [1, 1, 1, 2].map(|load| Ok(Some(load))));
}

#[test]
fn a_sync_call_that_blocks_the_runtime_still_stops_waiting_for_a_refresh() {
    without_hanging(|| {
        let (scope, _) = world();
        let builder =
            memo_runtime::Cache::<u8, u8>::builder().ttl("1s").stale_while_revalidate("1m");
        let cache = builder.wait_for_refresh("10ms").build().unwrap();
        cache.blocking().set(&1, 1).unwrap();
        scope.advance(secs(1));
        tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap().block_on(
            async {
                assert_eq!(cache.get_or_spawn(&1, std::future::pending::<u8>).await, 1);
                assert_eq!(cache.blocking().get_or_load(&1, || 2), 1);
            },
        );
    });
}
