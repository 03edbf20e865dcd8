//! Nobody is stranded: one rule holds for a leader, the holder of a permit and a batch leader.

use std::collections::HashMap;
use std::io;
use std::pin::Pin;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use futures::future::join_all;
use futures::{StreamExt, stream};
use memo_runtime::store::{Fault, Mock, SharedStore};
use memo_runtime::{Cache, LoadTimeout, cached};
use tokio::time::{Instant, sleep, timeout};

use crate::fronts::*;
use crate::support::*;

/// Polls a call until its body runs, lets the body's answer arrive, and polls it no more.
async fn parked(front: &Front, id: u64) -> Pin<Box<impl Future<Output = Row> + use<>>> {
    let (mut call, load) = (Box::pin(front.row(id)), front.origin.loads() + 1);
    while front.origin.loads() < load {
        assert!(futures::poll!(&mut call).is_pending());
        idle().await;
    }
    front.origin.release(load, Reply::Value).await;
    front.origin.replies(Reply::Value);
    call
}

/// A load that takes so many milliseconds, and counts its start.
fn slow(front: &Front, id: u64, millis: u64) -> impl Future<Output = Row> + use<> {
    let origin = front.origin.clone();
    front.row_from(id, move || {
        let origin = origin.clone();
        async move {
            let row = origin.load().await;
            sleep(Duration::from_millis(millis)).await;
            row
        }
    })
}

#[tokio::test(start_paused = true)]
async fn a_leader_that_is_not_polled_loses_its_key_its_permit_and_its_batch() {
    let setups: [Configure; 4] = [
        |builder| builder,
        |builder| builder.max_loads(1),
        |builder| builder.max_loads(1).load_timeout("1m"),
        |builder| builder.max_loads(1).gather("20ms"),
    ];
    for (configure, other) in setups.into_iter().flat_map(|setup| [(setup, 1), (setup, 2)]) {
        for (_scope, front) in fronts(configure) {
            let (call, began) = (parked(&front, 1).await, Instant::now());
            assert_eq!(timeout(secs(4), front.row(other)).await, Ok(Ok(Some(2))), "key {other}");
            assert!(other == 2 || began.elapsed() > Duration::from_millis(900));
            assert_eq!(call.await, Ok(Some(1)));
            assert_eq!(front.row(other).await, Ok(Some(2)));
        }
    }
}

/// On the system's clock, since leases do not expire in a test's scope.
#[tokio::test]
async fn the_lease_of_a_leader_that_is_not_polled_expires() {
    let (origin, mock) = (Origin::holding(), Mock::new());
    let [own, peer] = [(); 2].map(|()| {
        let builder = Cache::<u64, u64, Failure>::builder()
            .name("parked")
            .store(SharedStore::new(mock.clone()));
        builder.build().unwrap()
    });
    let mut call = Box::pin(own.get_or_load(&1, || origin.load()));
    while origin.loads() == 0 {
        assert!(futures::poll!(&mut call).is_pending());
        idle().await;
    }
    origin.release(1, Reply::Value).await;
    origin.replies(Reply::Value);
    assert_eq!(timeout(secs(30), peer.get_or_load(&1, || origin.load())).await, Ok(Ok(Some(2))));
}

#[tokio::test(start_paused = true)]
async fn a_call_that_is_not_polled_while_it_queues_holds_up_nobody_behind_it() {
    for other in [2, 3] {
        for (_scope, front) in fronts(|builder| builder.max_loads(1)) {
            let first = start(front.row(1)).await;
            let mut queued = Box::pin(front.row(2));
            for _ in 0..3 {
                assert!(futures::poll!(&mut queued).is_pending());
                idle().await;
            }
            let last = start(front.row(other)).await;
            front.origin.replies(Reply::Value);
            front.origin.release(1, Reply::Value).await;
            pass(4).await;
            assert_eq!(answers([first, last]).await, [Ok(Some(1)), Ok(Some(2))], "key {other}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_buffered_stream_with_a_cached_call_in_its_loop_finishes() {
    #[cached(max_loads = 4)]
    async fn user(id: u64) -> u64 {
        sleep(Duration::from_millis(if id == 0 { 5 } else { 50 })).await;
        id
    }
    let _world = world();
    let managers = stream::iter(0..16).map(user).buffered(8).then(|id| user(id + 100));
    let managers = timeout(secs(60), managers.collect::<Vec<_>>()).await;
    assert_eq!(managers, Ok((100..116).collect()));
}

#[tokio::test(start_paused = true)]
async fn callers_that_give_up_on_a_slow_origin_at_most_double_max_loads() {
    for (_scope, front) in fronts(|builder| builder.max_loads(2)) {
        let _slow = front.start([1, 2]).await;
        for id in 3..30 {
            let mut calls = front.start([id, 1, id + 100]).await;
            pass(5).await;
            calls.remove(0).cancel().await;
            calls.remove(0).cancel().await;
            assert!(front.origin.running().len() <= 4, "{:?}", front.origin.running());
        }
        assert_eq!(front.origin.running().len(), 4);
    }
}

#[tokio::test(start_paused = true)]
async fn callers_that_give_up_do_not_replace_a_load_that_has_a_timeout() {
    for (_scope, front) in fronts(|builder| builder.detach(true).load_timeout("2m")) {
        for _ in 0..8 {
            assert!(timeout(secs(5), front.row(1)).await.is_err());
        }
        let last = start(front.row(1)).await;
        front.origin.release(1, Reply::Value).await;
        assert_eq!((last.answer().await, front.origin.loads()), (Ok(Some(1)), 1));
    }
}

#[tokio::test(start_paused = true)]
async fn load_timeout_bounds_a_call_that_waits_and_then_loads() {
    for other in [1, 2] {
        for (_scope, front) in fronts(|builder| builder.max_loads(1).load_timeout("10s")) {
            let first = start(front.row(1)).await;
            let (second, began) = (start(front.row(other)).await, Instant::now());
            pass(6).await;
            first.cancel().await;
            assert_eq!(second.0.await.unwrap(), Err(Failure::Timeout));
            assert!(began.elapsed() <= secs(10), "{:?}", began.elapsed());
            assert_eq!(front.origin.loads(), 2);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_queued_call_without_the_time_for_a_usual_load_does_not_start_one() {
    for (_scope, front) in fronts(|builder| builder.max_loads(1).load_timeout("1s")) {
        front.origin.replies(Reply::Value);
        for id in 100..120 {
            slow(&front, id, 300).await.unwrap();
        }
        let rows = join_all((0..10).map(|id| slow(&front, id, 300))).await;
        let loaded = rows.iter().filter(|row| row.is_ok()).count();
        assert_eq!((loaded, front.origin.loads() - 20), (3, 3));
    }
}

#[tokio::test(start_paused = true)]
async fn a_load_that_queues_for_a_permit_holds_up_no_other_process() {
    for (_scope, front) in stored_fronts(|builder| builder.max_loads(1)) {
        let calls = front.start([1, 2]).await;
        front.origin.replies(Reply::Value);
        assert_eq!(start(front.peer().row(2)).await.answer().await, Ok(Some(2)));
        front.origin.release(1, Reply::Value).await;
        polled().await;
        assert_eq!(
            (answers(calls).await, front.origin.loads()),
            (vec![Ok(Some(1)), Ok(Some(2))], 2)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn invalidations_of_a_queued_key_add_no_loads() {
    for (_scope, front) in fronts(|builder| builder.max_loads(1)) {
        let mut calls = front.start([1]).await;
        for _ in 0..10 {
            calls.extend(front.start([2]).await);
            front.cache.invalidate(&2).await.unwrap();
        }
        front.origin.replies(Reply::Value);
        front.origin.release(1, Reply::Value).await;
        polled().await;
        assert!(answers(calls).await[1..].iter().all(|row| *row == Ok(Some(2))));
        assert_eq!(front.origin.loads(), 2);
    }
}

/// Has 500 callers ask an origin that is down. Returns the texts of their errors.
async fn crowd<E: ToString, F: Future<Output = Result<u64, E>>>(
    call: impl Fn() -> F,
) -> Vec<String> {
    let errors = join_all((0..500).map(|_| call())).await.into_iter();
    errors.map(|error| error.expect_err("it is down").to_string()).collect()
}

async fn down(runs: &AtomicU64) -> io::Result<u64> {
    runs.fetch_add(1, SeqCst);
    sleep(Duration::from_millis(200)).await;
    Err(io::Error::other("down"))
}

#[tokio::test(start_paused = true)]
async fn a_caller_that_has_queued_for_a_second_gets_the_last_failure() {
    #[cached(skip(runs))]
    async fn plain(runs: &AtomicU64) -> io::Result<u64> {
        down(runs).await
    }
    #[cached(skip(runs))]
    async fn any(runs: &AtomicU64) -> anyhow::Result<u64> {
        Ok(down(runs).await?)
    }
    let (_world, runs, began) = (world(), AtomicU64::new(0), Instant::now());
    let cache: Cache<(), u64, io::Error> = Cache::builder().build().unwrap();
    let built = || cache.get_or_load(&(), || async { down(&runs).await.map(Some) });
    let built = || async { built().await.map(Option::unwrap) };
    let errors = tokio::join!(crowd(|| plain(&runs)), crowd(|| any(&runs)), crowd(built));
    assert_eq!(<[_; 3]>::from(errors).concat(), ["down"; 1_500]);
    assert!(began.elapsed() < secs(2) && runs.load(SeqCst) < 90, "{runs:?}");
}

#[tokio::test(start_paused = true)]
async fn an_error_without_a_text_ends_the_queue_too() {
    struct Response(anyhow::Error);
    impl<E: Into<anyhow::Error>> From<E> for Response {
        fn from(error: E) -> Self {
            Self(error.into())
        }
    }
    #[cached(skip(runs))]
    async fn page(runs: &AtomicU64) -> Result<u64, Response> {
        Ok(down(runs).await?)
    }
    let (_world, runs) = (world(), AtomicU64::new(0));
    let errors = crowd(|| async { page(&runs).await.map_err(|Response(error)| error) }).await;
    let own = errors.iter().filter(|error| *error == "down").count() as u64;
    assert!(own == runs.load(SeqCst) && own < 30, "{own}");
}

#[tokio::test(start_paused = true)]
async fn an_error_without_that_conversion_is_never_made_up() {
    #[derive(Debug)]
    struct Own(io::Error);
    impl From<io::Error> for Own {
        fn from(error: io::Error) -> Self {
            Self(error)
        }
    }
    #[cached(skip(runs))]
    async fn own(runs: &AtomicU64) -> Result<u64, Own> {
        Ok(down(runs).await?)
    }
    let (_world, runs) = (world(), AtomicU64::new(0));
    crowd(|| async { own(&runs).await.map_err(|Own(error)| error) }).await;
    assert_eq!(runs.load(SeqCst), 500);
}

#[test]
fn a_sync_call_that_queues_has_one_load_timeout() {
    let cache: Cache<u64, u64, LoadTimeout> =
        Cache::builder().max_loads(1).load_timeout("20ms").build().unwrap();
    let (origin, cache) = (Origin::holding(), cache.blocking());
    std::thread::scope(|threads| {
        threads.spawn(|| cache.get_or_load(&1, || Ok(origin.load_blocking().unwrap())));
        eventually(|| origin.loads() == 1);
        assert!(cache.get_or_load(&2, || Ok(Some(2))).is_err());
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        runtime.block_on(origin.release(1, Reply::Value));
    });
}

/// Polls a call until it can get no further by itself.
async fn nudge(call: &mut (impl Future + Unpin)) {
    for _ in 0..3 {
        assert!(futures::poll!(&mut *call).is_pending());
        idle().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_that_was_superseded_in_the_queue_does_not_keep_the_permit() {
    for (_scope, front) in fronts(|builder| builder.max_loads(1)) {
        let (first, mut slow) = (start(front.row(1)).await, Box::pin(front.row(2)));
        nudge(&mut slow).await;
        let third = start(front.row(3)).await;
        front.origin.release(1, Reply::Value).await;
        pass(2).await;
        let successor = start(front.row(2)).await;
        let slow = start(slow).await;
        front.origin.replies(Reply::Value);
        front.origin.release(2, Reply::Value).await;
        polled().await;
        let rows = answers([first, third, successor, slow]).await;
        assert_eq!(rows, [1, 2, 3, 3].map(|load| Ok(Some(load))));
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_that_is_not_polled_while_it_asks_the_store_again_loses_its_permit() {
    for (_scope, front) in stored_fronts(|builder| builder.max_loads(1)) {
        let (first, mut slow) = (start(front.row(1)).await, Box::pin(front.row(2)));
        nudge(&mut slow).await;
        front.origin.replies(Reply::Value);
        front.origin.release(1, Reply::Value).await;
        front.mock.as_ref().unwrap().always(Some(Fault::Delay(Duration::from_millis(10))));
        assert!(futures::poll!(&mut slow).is_pending());
        assert_eq!(timeout(secs(3), front.row(3)).await, Ok(Ok(Some(2))));
        first.answer().await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_batch_that_comes_late_to_its_wait_finds_that_the_leader_is_not_polled() {
    let (_scope, front) = local_fronts(|builder| builder).next().unwrap();
    let _leader = parked(&front, 1).await;
    // An earlier waiter has had the leader watched, and has left.
    assert!(timeout(Duration::from_millis(10), front.row(1)).await.is_err());
    let load = async |ids: Vec<u64>| {
        pass(3).await;
        Ok::<HashMap<_, _>, _>(ids.into_iter().map(|id| (id, 7)).collect())
    };
    let rows = timeout(secs(10), front.cache.get_or_load_many([1, 2], load)).await;
    assert_eq!(rows, Ok(Ok(HashMap::from([(1, 7), (2, 7)]))));
}

#[tokio::test(start_paused = true)]
async fn the_holder_of_a_permit_does_not_wait_for_a_body_that_needs_it_back() {
    let (_scope, front) = local_fronts(|builder| builder.max_loads(1)).next().unwrap();
    let (on_spare, mut resumed) = (parked(&front, 1).await, Box::pin(front.row(2)));
    front.origin.replies(Reply::Hold);
    pass(2).await;
    nudge(&mut resumed).await;
    front.origin.release(2, Reply::Value).await;
    pass(2).await;
    drop(on_spare);
    // This body hangs, and moves to the spare place once a caller has given up.
    let _hung = start(front.row(3)).await;
    pass(3).await;
    assert!(timeout(secs(1), front.row(4)).await.is_err());
    let inner = front.clone();
    let holder = start(front.row_from(5, move || {
        let inner = inner.clone();
        async move {
            sleep(secs(1)).await;
            inner.row(2).await
        }
    }))
    .await;
    pass(0).await;
    let resumed = start(resumed).await;
    front.origin.replies(Reply::Value);
    pass(2).await;
    assert!(answers([holder, resumed]).await.iter().all(Result::is_ok));
}
