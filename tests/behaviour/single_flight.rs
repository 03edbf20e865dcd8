//! Promise 3: one load per key at a time, and nobody is stranded.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Barrier};

use futures::FutureExt;
use futures::future::join_all;
use memo_runtime::cached;

use crate::support::*;

#[cached(skip(origin), handle = rows)]
async fn row(origin: Origin, id: u64) -> Row {
    origin.load().await
}

#[cached(skip(origin))]
async fn unshared(origin: Origin) -> Result<Option<u64>, Unique> {
    origin.load().await.map_err(Unique)
}

#[cached(skip(origin), detach, handle = detached_rows)]
async fn detached(origin: Origin) -> Result<Option<u64>, Unique> {
    origin.load().await.map_err(Unique)
}

#[tokio::test(start_paused = true)]
async fn a_thousand_callers_make_one_load() {
    let (_scope, origin) = held_world();
    let calls: Vec<_> = (0..1_000).map(|_| tokio::spawn(row(origin.clone(), 1))).collect();
    origin.release(1, Reply::Value).await;
    assert_eq!(origin.loads(), 1);
    assert!(join_all(calls).await.into_iter().all(|answer| answer.unwrap() == Ok(Some(1))));
    let stats = rows().stats();
    assert_eq!(
        (stats.misses, stats.coalesced, stats.loads, stats.loads_in_flight),
        (1_000, 999, 1, 0)
    );
}

#[tokio::test(start_paused = true)]
async fn different_keys_load_at_the_same_time() {
    let (_scope, origin) = held_world();
    let all = start(join_all((0..100).map(|id| row(origin.clone(), id)))).await;
    assert_eq!(origin.running().len(), 100);
    all.cancel().await;
    assert_eq!(rows().stats().loads_in_flight, 0);
}

#[tokio::test(start_paused = true)]
async fn waiter_takes_over_each_time_the_leader_is_aborted() {
    let (_scope, origin) = held_world();
    let mut leader = start(row(origin.clone(), 1)).await;
    for load in 1..=1_000 {
        let waiter = start(row(origin.clone(), 1)).await;
        assert_eq!(origin.running(), [load]);
        std::mem::replace(&mut leader, waiter).cancel().await;
    }
    origin.release(1_001, Reply::Value).await;
    assert_eq!(leader.answer().await, Ok(Some(1_001)));
}

#[tokio::test(start_paused = true)]
async fn a_waiter_that_is_no_longer_polled_holds_up_nobody() {
    let (_scope, origin) = held_world();
    let leader = start(row(origin.clone(), 1)).await;
    let mut parked = Box::pin(row(origin.clone(), 1));
    assert!((&mut parked).now_or_never().is_none());
    let waiter = start(row(origin.clone(), 1)).await;
    leader.cancel().await;
    origin.release(2, Reply::Value).await;
    assert_eq!(waiter.answer().await, Ok(Some(2)));
    assert_eq!(parked.await, Ok(Some(2)));
}

#[tokio::test(start_paused = true)]
async fn only_the_leader_sees_its_panic() {
    let (_scope, origin) = held_world();
    let leader = start(row(origin.clone(), 1)).await;
    let waiters = start(join_all([row(origin.clone(), 1), row(origin.clone(), 1)])).await;
    origin.release(1, Reply::Panic).await;
    assert_eq!(
        leader.0.await.unwrap_err().into_panic().downcast_ref(),
        Some(&"the origin panicked")
    );
    origin.release(2, Reply::Value).await;
    assert_eq!(waiters.answer().await, [Ok(Some(2)), Ok(Some(2))]);
    assert_eq!(row(origin, 1).await, Ok(Some(2)));
}

#[tokio::test(start_paused = true)]
async fn waiters_share_an_error_that_is_clone() {
    let (_scope, origin) = held_world();
    let calls = start(join_all((0..3).map(|_| row(origin.clone(), 1)))).await;
    origin.release(1, Reply::Down).await;
    assert_eq!(calls.answer().await, vec![Err(Failure::Down(1)); 3]);
    assert_eq!(rows().stats().load_failures, 1);
}

#[tokio::test(start_paused = true)]
async fn waiters_get_the_copy_that_share_error_makes() {
    #[cached(skip(origin), share_error = |_| Unique(Failure::Gone))]
    async fn shared(origin: Origin) -> Result<Option<u64>, Unique> {
        origin.load().await.map_err(Unique)
    }
    let (_scope, origin) = held_world();
    let calls = start(join_all([shared(origin.clone()), shared(origin.clone())])).await;
    origin.release(1, Reply::Down).await;
    assert_eq!(calls.answer().await, [Err(Unique(Failure::Down(1))), Err(Unique(Failure::Gone))]);
}

#[tokio::test(start_paused = true)]
async fn nobody_queues_behind_more_than_two_failed_loads() {
    let (_scope, origin) = held_world();
    let _calls = start(join_all((0..5).map(|_| unshared(origin.clone())))).await;
    origin.release(1, Reply::Down).await;
    assert_eq!(origin.running(), [2], "one tries again for all");
    origin.release(2, Reply::Down).await;
    assert_eq!(origin.running(), [3, 4, 5], "the rest each run the body");
    origin.release(4, Reply::Value).await;
    assert_eq!(unshared(origin).await, Ok(Some(4)));
}

#[tokio::test(start_paused = true)]
async fn without_single_flight_every_miss_loads_and_the_newest_is_kept() {
    #[cached(skip(origin), single_flight = false)]
    async fn each(origin: Origin) -> Row {
        origin.load().await
    }
    let (_scope, origin) = held_world();
    let calls = start(join_all((0..3).map(|_| each(origin.clone())))).await;
    for (load, kept) in [(1, 1), (3, 3), (2, 3)] {
        origin.release(load, Reply::Value).await;
        assert_eq!(each(origin.clone()).await, Ok(Some(kept)));
    }
    assert_eq!(calls.answer().await, [Ok(Some(1)), Ok(Some(2)), Ok(Some(3))]);
}

#[tokio::test(start_paused = true)]
async fn a_detached_load_fills_the_cache_after_every_caller_has_left() {
    let (_scope, origin) = held_world();
    for _ in 0..3 {
        assert!(tokio::time::timeout(secs(1), detached(origin.clone())).await.is_err());
    }
    origin.release(1, Reply::Value).await;
    assert_eq!(detached_rows().get(()).await, Some(Ok(Some(1))));
    assert_eq!(origin.loads(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_detached_load_hands_its_error_and_its_panic_to_its_caller() {
    let (_scope, origin) = world();
    origin.replies(Reply::Down);
    assert_eq!(detached(origin.clone()).await, Err(Unique(Failure::Down(1))));
    origin.replies(Reply::Panic);
    assert!(tokio::spawn(detached(origin.clone())).await.unwrap_err().is_panic());
    origin.replies(Reply::Value);
    assert_eq!(detached(origin).await, Ok(Some(3)));
}

#[cached(skip(origin), load_timeout = "50ms")]
async fn limited(origin: Origin) -> Row {
    origin.load().await
}

#[tokio::test(start_paused = true)]
async fn a_load_past_its_timeout_is_dropped() {
    let (_scope, origin) = held_world();
    let began = tokio::time::Instant::now();
    let answers = join_all([limited(origin.clone()), limited(origin.clone())]).await;
    assert_eq!(answers, [Err(Failure::Timeout), Err(Failure::Timeout)]);
    assert_eq!((began.elapsed().as_millis(), origin.loads(), origin.running().len()), (50, 1, 0));
}

#[test]
fn timeouts_and_detach_need_no_tokio() {
    without_hanging(|| {
        let (_scope, origin) = held_world();
        assert_eq!(futures::executor::block_on(limited(origin.clone())), Err(Failure::Timeout));
        origin.replies(Reply::Value);
        assert_eq!(futures::executor::block_on(detached(origin)), Ok(Some(2)));
    });
}

#[tokio::test(start_paused = true)]
async fn a_body_that_retries_its_own_key_runs_again() {
    #[cached(key = ())]
    async fn retried(left: u8) -> u8 {
        tokio::task::yield_now().await;
        if left == 0 { 0 } else { Box::pin(retried(left - 1)).await + 1 }
    }
    #[cached(key = (), detach)]
    async fn retried_detached(left: u8) -> u8 {
        if left == 0 { 0 } else { Box::pin(retried_detached(left - 1)).await + 1 }
    }
    let _scope = world();
    assert_eq!(start(retried(3)).await.answer().await, 3);
    assert_eq!(retried(0).await, 3, "the outermost outcome is the one that is kept");
    assert_eq!(start(retried_detached(3)).await.answer().await, 3);
}

#[test]
fn a_sync_body_that_retries_its_own_key_runs_again() {
    #[cached(key = ())]
    fn retried(left: u8) -> u8 {
        if left == 0 { 0 } else { retried(left - 1) + 1 }
    }
    without_hanging(|| assert_eq!((retried(3), retried(0)), (3, 3)));
}

#[test]
fn two_loads_that_need_each_other_do_not_deadlock() {
    #[cached(key = id)]
    fn node(id: u8, both_loading: Option<&Barrier>) -> u8 {
        both_loading.map_or(0, |barrier| {
            barrier.wait();
            node(1 - id, None) + 1
        })
    }
    without_hanging(|| {
        let barrier = Barrier::new(2);
        let mut depths = std::thread::scope(|scope| {
            let other = scope.spawn(|| node(1, Some(&barrier)));
            [node(0, Some(&barrier)), other.join().unwrap()]
        });
        depths.sort_unstable();
        assert_eq!(depths, [1, 2]);
    });
}

#[tokio::test(start_paused = true)]
async fn a_circle_through_detached_loads_does_not_deadlock() {
    #[cached(key = id, detach)]
    async fn node(id: u8, hops: u8) -> u8 {
        if hops == 0 { 0 } else { Box::pin(node((id + 1) % 3, hops - 1)).await + 1 }
    }
    let _scope = world();
    assert_eq!(start(node(0, 4)).await.answer().await, 4);
}

#[test]
fn threads_that_race_over_keys_load_each_once() {
    #[cached(key = id)]
    fn counted(loads: &AtomicU64, id: u64) -> u64 {
        loads.fetch_add(1, Ordering::Relaxed);
        std::thread::yield_now();
        id * 2
    }
    without_hanging(|| {
        let loads = Arc::new(AtomicU64::new(0));
        std::thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(|| (0..5_000).for_each(|id| assert_eq!(counted(&loads, id), id * 2)));
            }
        });
        assert_eq!(loads.load(Ordering::Relaxed), 5_000);
    });
}

#[test]
fn a_sync_panic_leaves_the_key_free() {
    #[cached(skip(origin))]
    fn fragile(origin: &Origin) -> Row {
        origin.load_blocking()
    }
    without_hanging(|| {
        let (_scope, origin) = world();
        origin.replies(Reply::Panic);
        assert!(std::panic::catch_unwind(|| fragile(&origin)).is_err());
        origin.replies(Reply::Value);
        assert_eq!(fragile(&origin), Ok(Some(2)));
    });
}

#[tokio::test]
async fn a_body_that_is_always_ready_for_more_still_times_out() {
    #[cached(load_timeout = "10ms")]
    async fn busy() -> Row {
        for _ in 0..100_000_000 {
            tokio::task::consume_budget().await;
        }
        Ok(None)
    }
    assert_eq!(busy().await, Err(Failure::Timeout));
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_an_option_is_a_failed_load() {
    #[cached(skip(origin), ttl_from = |_| panic!("no lifetime"))]
    async fn fragile(origin: Origin) -> Row {
        origin.load().await
    }
    let (_scope, origin) = held_world();
    let _calls = [(); 4].map(|()| tokio::spawn(fragile(origin.clone())));
    origin.release(1, Reply::Value).await;
    origin.release(2, Reply::Value).await;
    assert_eq!(origin.running(), [3, 4]);
}
