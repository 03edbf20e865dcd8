//! An origin that fails or is slow gets a limited number of loads.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::{fmt, io};

use futures::future::{join_all, try_join};
use memo_runtime::{Cache, SharedError, cached};
use tokio::sync::Barrier;

use crate::fronts::*;
use crate::support::*;

/// Counts the bodies that run at once.
#[derive(Default)]
struct Crowd {
    now: AtomicU64,
    most: AtomicU64,
}

impl Crowd {
    fn enter(&self) {
        self.most.fetch_max(self.now.fetch_add(1, SeqCst) + 1, SeqCst);
    }

    fn leave(&self) {
        self.now.fetch_sub(1, SeqCst);
    }
}

/// Starts callers of one key, and fails the first two loads.
async fn failing_twice(front: &Front, callers: usize) -> Vec<Started<Row>> {
    let calls = front.start(vec![1; callers]).await;
    for load in [1, 2] {
        assert_eq!(front.origin.running(), [load]);
        front.origin.release(load, Reply::Down).await;
        polled().await;
    }
    calls
}

#[tokio::test(start_paused = true)]
async fn a_failing_key_runs_four_bodies_at_most_and_each_caller_gets_its_own_error() {
    for (_scope, front) in fronts(|builder| builder) {
        let (calls, mut most) = (failing_twice(&front, 20).await, 0);
        while let running @ [first, ..] = &front.origin.running()[..] {
            most = most.max(running.len());
            front.origin.release(*first, Reply::Down).await;
            polled().await;
        }
        // With a store, the lease holds some of the four back.
        assert!(most == 4 || most < 4 && front.mock.is_some(), "{most}");
        let errors = answers(calls).await;
        assert!((1..=20).all(|load| errors.contains(&Err(Failure::Down(load)))), "{errors:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn callers_that_keep_coming_to_a_failing_function_do_not_raise_the_limit() {
    #[cached(key = ())]
    async fn row(crowd: &Crowd) -> Result<u64, Unique> {
        crowd.enter();
        pass(5).await;
        crowd.leave();
        Err(Unique(Failure::Gone))
    }
    let (_scope, crowd) = (world(), &Crowd::default());
    let call = |caller: u64| async move {
        pass(caller / 3).await;
        row(crowd).await
    };
    assert!(join_all((0..90).map(call)).await.iter().all(Result::is_err));
    assert_eq!(crowd.most.load(SeqCst), 4);
}

#[test]
fn a_failing_key_runs_four_sync_bodies_at_most() {
    for (_scope, front) in fronts(|builder| builder) {
        let crowd = Crowd::default();
        let load = || {
            crowd.enter();
            eventually(|| front.stats().coalesced >= 11);
            // Long enough for bodies to overlap, if they may.
            std::thread::sleep(secs(1) / 100);
            crowd.leave();
            Err(Failure::Gone)
        };
        assert_eq!(on_threads(12, |_| front.row_blocking(1, load)), vec![Err(Failure::Gone); 12]);
        assert!(crowd.most.load(SeqCst) <= 4);
    }
}

#[tokio::test(start_paused = true)]
async fn the_first_success_of_a_failing_key_answers_all_who_are_queued() {
    // The leader, and a load beside it.
    for succeeds in [3, 4] {
        for (_scope, front) in local_fronts(|builder| builder) {
            let calls = failing_twice(&front, 10).await;
            assert_eq!(front.origin.running(), [3, 4, 5, 6]);
            front.origin.release(succeeds, Reply::Value).await;
            let waiting = calls.iter().filter(|call| !call.0.is_finished()).count();
            assert_eq!((waiting, front.origin.loads()), (3, 6), "load {succeeds}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_success_of_a_later_leader_answers_the_queued_too() {
    for (_scope, front) in local_fronts(|builder| builder) {
        let calls = failing_twice(&front, 12).await;
        for load in [3, 4] {
            front.origin.release(load, Reply::Down).await;
        }
        assert_eq!(front.origin.running(), [5, 6, 7, 8]);
        front.origin.release(7, Reply::Value).await;
        assert_eq!(calls.iter().filter(|call| !call.0.is_finished()).count(), 3);
    }
}

#[tokio::test(start_paused = true)]
async fn cancelled_and_panicking_loads_of_a_failing_key_make_room() {
    for (_scope, front) in local_fronts(|builder| builder) {
        let calls = failing_twice(&front, 10).await;
        front.origin.release(4, Reply::Panic).await;
        assert_eq!(front.origin.running(), [3, 5, 6, 7]);
        calls[..8].iter().for_each(|call| call.0.abort());
        idle().await;
        assert_eq!(front.origin.running().len(), 2);
    }
}

#[derive(Debug)]
enum QueryError {
    Own,
    Shared(SharedError),
}

impl From<SharedError> for QueryError {
    fn from(error: SharedError) -> Self {
        Self::Shared(error)
    }
}

impl fmt::Display for QueryError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Own => f.write_str("no route"),
            Self::Shared(error) => error.fmt(f),
        }
    }
}

fn no_route() -> io::Error {
    io::Error::new(io::ErrorKind::HostUnreachable, "no route")
}

#[tokio::test(start_paused = true)]
async fn share_error_gives_waiters_and_negative_hits_the_text_of_the_error() {
    macro_rules! check {
        ($error:ty, $make:expr, $is_copy:expr) => {{
            #[cached(share_error, negative_ttl = "10s", key = ())]
            async fn row(origin: &Origin) -> Result<u64, $error> {
                idle().await;
                origin.load().await.unwrap();
                Err($make)
            }
            let (scope, origin) = world();
            let mut rows = join_all([row(&origin), row(&origin), row(&origin)]).await;
            rows.push(row(&origin).await);
            let errors: Vec<_> = rows.into_iter().map(Result::unwrap_err).collect();
            assert!(errors.iter().all(|error| error.to_string() == "no route"));
            let is_copy: fn(&$error) -> bool = $is_copy;
            assert_eq!(errors.iter().map(is_copy).collect::<Vec<_>>(), [false, true, true, true]);
            assert_eq!(origin.loads(), 1);
            scope.advance(secs(10));
            assert!(!is_copy(&row(&origin).await.unwrap_err()));
        }};
    }
    check!(anyhow::Error, no_route().into(), |error| error.is::<SharedError>());
    check!(Box<dyn std::error::Error>, no_route().into(), |error| error.is::<SharedError>());
    check!(Box<dyn std::error::Error + Send + Sync>, no_route().into(), |error| {
        error.is::<SharedError>()
    });
    check!(io::Error, no_route(), |error| error.kind() == io::ErrorKind::Other);
    check!(QueryError, QueryError::Own, |error| matches!(error, QueryError::Shared(_)));
}

#[tokio::test(start_paused = true)]
async fn share_error_covers_batches_detached_loads_and_stores() {
    async fn fail<T>(origin: Origin) -> anyhow::Result<T> {
        idle().await;
        origin.load().await.unwrap();
        Err(no_route().into())
    }
    #[cached(share_error, skip(origin), batch = ids)]
    async fn batched(origin: &Origin, ids: &[u64]) -> anyhow::Result<HashMap<u64, u64>> {
        assert_eq!(ids, [1, 2]);
        fail(origin.clone()).await
    }
    #[cached(share_error, key = (), detach)]
    async fn detached(origin: &Origin) -> anyhow::Result<u64> {
        fail(origin.clone()).await
    }
    #[cached(share_error, key = (), store = memo_runtime::store::open("memory:"))]
    async fn stored(origin: &Origin) -> anyhow::Result<u64> {
        fail(origin.clone()).await
    }
    fn copies<T>(rows: Vec<anyhow::Result<T>>) -> Vec<bool> {
        rows.into_iter().map(|row| row.err().unwrap().is::<SharedError>()).collect()
    }
    let (_scope, origin) = world();
    let rows = join_all([batched(&origin, &[1, 2]), batched(&origin, &[2])]).await;
    assert_eq!(copies(rows), [false, true]);
    assert_eq!(copies(join_all([detached(&origin), detached(&origin)]).await), [false, true]);
    assert_eq!(copies(join_all([stored(&origin), stored(&origin)]).await), [false, true]);
    assert_eq!(origin.loads(), 3);
}

#[test]
fn share_error_text_of_the_builder_reaches_sync_waiters_only_when_it_is_on() {
    for (shares, loads) in [(true, 1), (false, 3)] {
        let cache: Cache<u64, u64, io::Error> =
            Cache::builder().share_error_text(shares).build().unwrap();
        let load = || {
            eventually(|| cache.stats().coalesced >= 2);
            Err::<u64, _>(no_route())
        };
        let texts =
            on_threads(3, |_| cache.blocking().get_or_load(&1, load).unwrap_err().to_string());
        assert_eq!((texts, cache.stats().loads), (vec!["no route".to_owned(); 3], loads));
    }
}

#[tokio::test(start_paused = true)]
async fn max_loads_gives_misses_their_permits_in_order() {
    let configures: [Configure; 2] =
        [|builder| builder.max_loads(2), |builder| builder.max_loads(2).detach(true)];
    for (_scope, front) in configures.into_iter().flat_map(fronts) {
        let mut calls = Vec::new();
        for id in [1, 2, 3, 4, 5, 4] {
            calls.push(start(front.row(id)).await);
        }
        for (load, running) in [(2, [1, 2]), (1, [1, 3]), (3, [3, 4]), (4, [4, 5])] {
            assert_eq!(front.origin.running(), running);
            front.origin.release(load, Reply::Value).await;
        }
        front.origin.release(5, Reply::Value).await;
        assert_eq!(answers(calls).await, [1, 2, 3, 4, 5, 4].map(|load| Ok(Some(load))));
        let stats = front.stats();
        assert_eq!((stats.loads, stats.queued_loads, stats.coalesced), (5, 3, 1));
    }
}

#[tokio::test(start_paused = true)]
async fn hits_need_no_permit() {
    for (_scope, front) in fronts(|builder| builder.max_loads(1)) {
        let stored = if front.mock.is_some() { front.peer() } else { front.clone() };
        stored.fill(1).await.unwrap();
        let _busy = start(front.row(2)).await;
        assert_eq!(start(front.row(1)).await.answer().await, Ok(Some(1)));
    }
}

#[test]
fn max_loads_limits_sync_functions() {
    #[cached(max_loads = 2, skip(crowd), handle = rows)]
    fn row(crowd: &Crowd, id: u64) -> u64 {
        crowd.enter();
        eventually(|| rows().stats().queued_loads == 6);
        crowd.leave();
        id
    }
    let crowd = Crowd::default();
    assert_eq!(on_threads(8, |id| row(&crowd, id)), Vec::from_iter(0..8));
    assert!(crowd.most.load(SeqCst) <= 2);
}

#[tokio::test(start_paused = true)]
async fn a_batch_of_many_keys_takes_one_permit() {
    #[cached(max_loads = 1, skip(origin), batch = ids)]
    async fn rows(origin: Origin, ids: Vec<u64>) -> HashMap<u64, u64> {
        let load = origin.load().await.unwrap().unwrap();
        ids.into_iter().map(|id| (id, load)).collect()
    }
    let (_scope, origin) = held_world();
    let _first = start(rows(origin.clone(), vec![1, 2, 3])).await;
    let second = start(rows(origin.clone(), vec![3, 4, 5])).await;
    for load in [1, 2] {
        assert_eq!(origin.running(), [load]);
        origin.release(load, Reply::Value).await;
    }
    assert_eq!(second.answer().await, HashMap::from([(3, 1), (4, 2), (5, 2)]));
}

#[tokio::test(start_paused = true)]
async fn a_permit_is_passed_on_after_a_cancellation_an_error_or_a_panic() {
    for (_scope, front) in fronts(|builder| builder.max_loads(1)) {
        let mut calls = Vec::new();
        for id in [1, 2, 3, 4, 5, 5] {
            calls.push(start(front.row(id)).await);
        }
        // One that is queued, one that is queued and has a waiter, and the one that runs.
        for call in [1, 4, 0] {
            calls[call].0.abort();
            polled().await;
        }
        for (load, reply) in [(2, Reply::Down), (3, Reply::Panic), (4, Reply::Value)] {
            assert_eq!(front.origin.running(), [load]);
            front.origin.release(load, reply).await;
        }
        assert_eq!(calls.pop().unwrap().answer().await, Ok(Some(4)));
        assert_eq!(front.stats().loads_in_flight, 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_detached_load_keeps_its_permit_when_its_caller_has_gone() {
    for (_scope, front) in fronts(|builder| builder.max_loads(1).detach(true)) {
        start(front.row(1)).await.cancel().await;
        let _queued = start(front.row(2)).await;
        assert_eq!(front.origin.running(), [1]);
        front.origin.release(1, Reply::Value).await;
        assert_eq!(front.origin.running(), [2]);
    }
}

#[tokio::test(start_paused = true)]
async fn load_timeout_limits_the_wait_for_a_permit() {
    let configure: Configure =
        |builder| builder.max_loads(1).load_timeout("2s").ttl("10s").stale_if_error("1h");
    for (_scope, front) in fronts(configure) {
        front.fill(1).await.unwrap();
        pass(11).await;
        let mut unpolled = Box::pin(front.row(2));
        assert!(futures::poll!(&mut unpolled).is_pending());
        let calls = front.start([1, 3]).await;
        pass(2).await;
        assert_eq!(answers(calls).await, [Ok(Some(1)), Err(Failure::Timeout)]);
        assert_eq!((front.origin.loads(), front.stats().queued_loads), (2, 2));
        drop(unpolled);
        assert_eq!(front.fill(3).await, Ok(Some(3)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_that_never_gets_its_permit_is_not_counted_as_a_load() {
    for (_scope, front) in fronts(|builder| builder.max_loads(1)) {
        let _running = start(front.row(1)).await;
        start(front.row(2)).await.cancel().await;
        assert_eq!((front.stats().loads, front.stats().queued_loads), (1, 1));
    }
}

#[tokio::test(start_paused = true)]
async fn nested_calls_need_no_permit_and_take_over_a_key_that_waits_for_one() {
    let configures: [Configure; 2] =
        [|builder| builder.max_loads(1), |builder| builder.max_loads(1).detach(true)];
    for (_scope, front) in configures.into_iter().flat_map(fronts) {
        let inner = front.clone();
        let outer = front.row_from(1, move || {
            let inner = inner.clone();
            async move {
                inner.origin.load().await?;
                inner.origin.replies(Reply::Value);
                Ok(try_join(inner.row(2), inner.row(3)).await?.0)
            }
        });
        let (outer, queued) = (start(outer).await, start(front.row(2)).await);
        front.origin.release(1, Reply::Value).await;
        pass(1).await;
        assert!(matches!(outer.answer().await, Ok(Some(2 | 3))));
        assert!(matches!(queued.answer().await, Ok(Some(2..))));
        if front.mock.is_none() {
            assert_eq!(front.origin.loads(), 3);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn two_caches_that_call_each_other_do_not_wait_for_each_others_permits() {
    let _scope = world();
    let [a, b] = [(); 2].map(|()| Cache::<u64, u64>::builder().max_loads(1).build().unwrap());
    let both_have_permits = Barrier::new(2);
    let call = async |own: &Cache<u64, u64>, other: &Cache<u64, u64>| {
        let load = async || {
            both_have_permits.wait().await;
            other.get_or_load(&2, async || 7).await + 1
        };
        own.get_or_load(&1, load).await
    };
    let both = join_all([call(&a, &b), call(&b, &a)]);
    assert_eq!(tokio::time::timeout(secs(1), both).await.unwrap(), [8, 8]);
}

#[tokio::test(start_paused = true)]
async fn many_callers_of_an_async_recursion_finish_under_max_loads() {
    #[cached(max_loads = 2, handle = fibs)]
    async fn fib(n: u64) -> u64 {
        idle().await;
        if n < 2 { n } else { Box::pin(fib(n - 1)).await + Box::pin(fib(n - 2)).await }
    }
    let _scope = world();
    let calls = join_all((0..=40).rev().map(fib));
    let all = tokio::time::timeout(secs(10), calls).await.unwrap();
    assert!(all[0] == 102_334_155 && all.windows(3).all(|three| three[0] == three[1] + three[2]));
    assert_eq!(fibs().stats().loads_in_flight, 0);
}

#[test]
fn many_threads_in_a_sync_recursion_finish_under_max_loads() {
    #[cached(max_loads = 2)]
    fn fib(round: u64, n: u64) -> u64 {
        std::thread::yield_now();
        if n < 2 { n } else { fib(round, n - 1) + fib(round, n - 2) }
    }
    without_hanging(|| {
        for round in 0..20 {
            assert_eq!(on_threads(8, |thread| fib(round, 30 - 2 * thread))[0], 832_040);
        }
    });
}

#[tokio::test(start_paused = true)]
async fn a_refresh_without_a_permit_is_skipped_and_one_with_a_permit_uses_it() {
    fn stale(builder: Builder) -> Builder {
        builder.max_loads(1).ttl("10s").stale_while_revalidate("1h")
    }
    let configures: [Configure; 2] = [stale, |builder| stale(builder).inline_refresh(true)];
    for (_scope, front) in configures.into_iter().flat_map(fronts) {
        front.fill(1).await.unwrap();
        pass(11).await;
        let _miss = start(front.row(2)).await;
        assert_eq!(start(front.row(1)).await.answer().await, Ok(Some(1)));
        front.origin.release(2, Reply::Value).await;
        let stats = front.stats();
        assert_eq!((front.origin.loads(), stats.refreshes, stats.skipped_refreshes), (2, 0, 1));

        polled().await;
        let _calls = (start(front.row(1)).await, start(front.row(3)).await);
        assert_eq!((front.origin.running(), front.stats().refreshes), (vec![3], 1));
        front.origin.release(3, Reply::Value).await;
        assert_eq!((front.origin.running(), front.row(1).await), (vec![4], Ok(Some(3))));
    }
}

#[tokio::test(start_paused = true)]
async fn at_most_256_refreshes_run_in_the_background() {
    for (_scope, front) in fronts(|builder| builder.ttl("10s").stale_while_revalidate("1h")) {
        for id in 1..=300 {
            front.fill(id).await.unwrap();
        }
        pass(11).await;
        for id in 1..=300 {
            assert_eq!(front.row(id).await, Ok(Some(id)));
        }
        idle().await;
        let stats = front.stats();
        assert_eq!(front.origin.running().len(), 256);
        assert_eq!((stats.refreshes, stats.skipped_refreshes), (256, 44));

        front.origin.release(301, Reply::Value).await;
        polled().await;
        front.row(300).await.unwrap();
        front.origin.release(557, Reply::Value).await;
        assert_eq!(front.row(300).await, Ok(Some(557)), "a skipped key is refreshed later");
    }
}

#[tokio::test(start_paused = true)]
async fn a_key_that_waits_for_its_permit_is_not_taken_for_hung() {
    for (_scope, front) in fronts(|builder| builder.max_loads(1)) {
        let _calls = front.start([1, 2]).await;
        for _ in 0..5 {
            assert!(tokio::time::timeout(secs(3), front.row(2)).await.is_err());
        }
        front.origin.release(1, Reply::Value).await;
        let late = start(front.row(2)).await;
        front.origin.release(2, Reply::Value).await;
        let stats = front.stats();
        assert_eq!((late.answer().await, stats.queued_loads), (Ok(Some(2)), 1));
    }
}

#[tokio::test(start_paused = true)]
async fn a_load_that_was_invalidated_before_its_body_began_is_kept() {
    for (_scope, front) in fronts(|builder| builder.max_loads(1)) {
        let mut calls = front.start([1, 2, 2]).await;
        front.cache.invalidate(&2).await.unwrap();
        calls.push(start(front.row(2)).await);
        front.origin.replies(Reply::Value);
        front.origin.release(1, Reply::Value).await;
        polled().await;
        assert_eq!(answers(calls).await, [1, 2, 2, 2].map(|run| Ok(Some(run))));
        assert_eq!(front.row(2).await, Ok(Some(2)));
    }
}
