//! Promise 3: a load that never ends does not take its key out of service, and one that is only
//! slow is not repeated or lost.

use std::collections::BTreeMap;
use std::sync::mpsc;

use memo_runtime::cached;
use tokio::time::timeout;

use crate::fronts::*;
use crate::support::*;

fn stale(builder: Builder) -> Builder {
    builder.ttl("10s").stale_while_revalidate("1h")
}

/// Stores load 1, and leaves load 2 running as its refresh.
async fn refreshing(front: &Front) {
    front.fill(1).await.unwrap();
    pass(11).await;
    assert_eq!(running_after_hit(front).await, [2]);
}

async fn running_after_hit(front: &Front) -> Vec<u64> {
    assert_eq!(start(front.row(1)).await.answer().await, Ok(Some(1)));
    front.origin.running()
}

async fn give_up_after(seconds: u64, front: &Front) {
    assert!(timeout(secs(seconds), front.row(1)).await.is_err());
}

#[tokio::test(start_paused = true)]
async fn a_hung_refresh_gives_way_and_each_further_one_gets_longer() {
    for (_scope, front) in fronts(stale) {
        refreshing(&front).await;
        for (seconds, running) in [(1, 1), (8, 1), (3, 2), (30, 2), (11, 3)] {
            pass(seconds).await;
            assert_eq!(running_after_hit(&front).await.len(), running, "after {seconds}s more");
        }
        front.origin.release(4, Reply::Value).await;
        assert_eq!(front.row(1).await, Ok(Some(4)));
        front.origin.release(2, Reply::Value).await;
        assert_eq!(front.row(1).await, Ok(Some(4)), "an earlier load does not replace it");
    }
}

#[tokio::test(start_paused = true)]
async fn a_refresh_that_gave_way_but_was_only_slow_is_kept() {
    for (_scope, front) in fronts(stale) {
        refreshing(&front).await;
        for _ in 0..2 {
            pass(11).await;
            running_after_hit(&front).await;
        }
        assert_eq!(front.origin.running(), [2, 3]);
        front.origin.release(2, Reply::Value).await;
        assert_eq!(front.row(1).await, Ok(Some(2)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_hung_refresh_gives_way_once_a_caller_that_needs_the_value_gives_up() {
    for (_scope, front) in fronts(|builder| builder.ttl("10s").refresh_ahead(0.8)) {
        front.fill(1).await.unwrap();
        pass(9).await;
        assert_eq!(running_after_hit(&front).await, [2]);
        pass(2).await;
        give_up_after(1, &front).await;
        assert_eq!(front.origin.loads(), 2);
        front.origin.replies(Reply::Value);
        assert_eq!(start(front.row(1)).await.answer().await, Ok(Some(3)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_patient_caller_outlasts_a_hung_refresh() {
    for (_scope, front) in fronts(|builder| builder.ttl("10s").refresh_ahead(0.8)) {
        front.fill(1).await.unwrap();
        pass(9).await;
        assert_eq!(running_after_hit(&front).await, [2]);
        pass(2).await;
        front.origin.replies(Reply::Value);
        assert_eq!(timeout(secs(60), front.row(1)).await, Ok(Ok(Some(3))));
    }
}

#[tokio::test(start_paused = true)]
async fn a_refresh_is_not_taken_for_hung_where_loads_are_usually_slow() {
    for (_scope, front) in local_fronts(stale) {
        let _slow = start(front.row(1)).await;
        pass(20).await;
        front.origin.release(1, Reply::Value).await;
        for (seconds, running) in [(11, 1), (190, 1), (20, 2)] {
            pass(seconds).await;
            assert_eq!(running_after_hit(&front).await.len(), running);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_hung_load_that_fails_at_last_does_not_make_the_next_one_look_usual() {
    for (_scope, front) in local_fronts(|builder| builder) {
        let _first = start(front.row(1)).await;
        pass(900).await;
        front.origin.release(1, Reply::Down).await;
        let _second = start(front.row(1)).await;
        give_up_after(60, &front).await;
        front.origin.replies(Reply::Value);
        assert_eq!(start(front.row(1)).await.answer().await, Ok(Some(3)));
    }
}

#[tokio::test(start_paused = true)]
async fn hung_refreshes_do_not_keep_the_places_of_others() {
    for (_scope, front) in fronts(stale) {
        for id in 0..=256 {
            front.fill(id).await.unwrap();
        }
        pass(11).await;
        answers(front.start(1..=256).await).await;
        pass(11).await;
        front.origin.replies(Reply::Value);
        front.row(0).await.unwrap();
        idle().await;
        assert_eq!((front.row(0).await, front.origin.running().len()), (Ok(Some(514)), 255));
    }
}

#[tokio::test(start_paused = true)]
async fn a_hung_refresh_gives_its_permit_to_a_miss() {
    for (_scope, front) in fronts(|builder| stale(builder).max_loads(1)) {
        refreshing(&front).await;
        let _miss = start(front.row(2)).await;
        pass(9).await;
        assert_eq!(front.origin.running(), [2]);
        pass(2).await;
        assert_eq!(front.origin.running(), [3]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_hung_miss_gives_way_after_a_waiter_has_given_up() {
    let configures: [Configure; 2] = [|builder| builder, |builder| builder.detach(true)];
    for (_scope, front) in configures.into_iter().flat_map(fronts) {
        let (hung, patient) = (start(front.row(1)).await, start(front.row(1)).await);
        give_up_after(1, &front).await;
        give_up_after(2, &front).await;
        assert_eq!(front.origin.loads(), 1, "it is too early after one second");
        front.origin.replies(Reply::Value);
        let next = start(front.row(1)).await;
        pass(3).await;
        assert_eq!(answers([next, patient]).await, [Ok(Some(2)), Ok(Some(2))]);
        front.origin.release(1, Reply::Value).await;
        assert!(hung.answer().await.is_ok());
        assert_eq!(front.row(1).await, Ok(Some(2)));
    }
}

#[tokio::test(start_paused = true)]
async fn impatient_callers_add_few_loads_and_the_slow_first_one_is_kept() {
    for (_scope, front) in fronts(|builder| builder.detach(true)) {
        for _ in 0..60 {
            give_up_after(1, &front).await;
        }
        assert!((2..=5).contains(&front.origin.loads()), "{}", front.origin.loads());
        front.origin.release(1, Reply::Value).await;
        assert_eq!(start(front.row(1)).await.answer().await, Ok(Some(1)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_load_with_patient_waiters_runs_once() {
    for (_scope, front) in fronts(|builder| builder) {
        let other = if front.mock.is_some() { front.peer() } else { front.clone() };
        let mut calls = Vec::new();
        for front in [&front, &other, &front, &other] {
            calls.push(start(front.row(1)).await);
            pass(20).await;
        }
        front.origin.release(1, Reply::Value).await;
        polled().await;
        assert_eq!((answers(calls).await, front.origin.loads()), (vec![Ok(Some(1)); 4], 1));
    }
}

#[tokio::test(start_paused = true)]
async fn a_load_that_was_invalidated_after_it_gave_way_is_not_kept() {
    for (_scope, front) in fronts(|builder| builder.detach(true)) {
        while front.origin.loads() < 2 {
            give_up_after(1, &front).await;
            assert!(front.stats().misses < 20);
        }
        front.cache.invalidate(&1).await.unwrap();
        front.origin.release(1, Reply::Value).await;
        front.origin.release(2, Reply::Value).await;
        assert_eq!(front.fill(1).await, Ok(Some(3)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_load_that_hangs_in_another_process_gives_way() {
    for (_scope, front) in stored_fronts(|builder| builder) {
        let other = front.peer();
        let _hung = start(other.row(1)).await;
        give_up_after(3, &front).await;
        assert_eq!(front.origin.loads(), 1);
        front.origin.replies(Reply::Value);
        assert_eq!(start(front.row(1)).await.answer().await, Ok(Some(2)));
        front.origin.release(1, Reply::Value).await;
        assert_eq!((front.peer().row(1).await, other.row(1).await), (Ok(Some(2)), Ok(Some(2))));
    }
}

#[tokio::test(start_paused = true)]
async fn a_refresh_that_hangs_in_another_process_gives_way() {
    for (_scope, front) in stored_fronts(stale) {
        refreshing(&front.peer()).await;
        for (seconds, running) in [(0, 1), (9, 1), (2, 2)] {
            pass(seconds).await;
            assert_eq!(running_after_hit(&front).await.len(), running);
        }
        front.origin.release(3, Reply::Value).await;
        assert_eq!(front.peer().row(1).await, Ok(Some(3)));
    }
}

fn limited(builder: Builder) -> Builder {
    builder.load_timeout("2s").ttl("10s").stale_if_error("1h")
}

/// `leader` begins to load two keys and is no longer polled. Only the first has an old value.
async fn waiters_time_out(leader: &Front, front: &Front) {
    leader.fill(1).await.unwrap();
    pass(11).await;
    let mut unpolled = Box::pin(futures::future::join(leader.row(1), leader.row(2)));
    assert!(futures::poll!(&mut unpolled).is_pending());
    let calls = front.start([1, 2]).await;
    pass(1).await;
    assert!(!calls.iter().any(|call| call.0.is_finished()));
    pass(1).await;
    polled().await;
    assert_eq!(answers(calls).await, [Ok(Some(1)), Err(Failure::Timeout)]);
}

#[tokio::test(start_paused = true)]
async fn load_timeout_limits_the_waiters_of_a_leader_that_is_not_polled() {
    for (_scope, front) in fronts(limited) {
        waiters_time_out(&front, &front).await;
    }
}

#[tokio::test(start_paused = true)]
async fn load_timeout_limits_the_wait_for_another_process() {
    for (_scope, front) in stored_fronts(limited) {
        waiters_time_out(&front.peer(), &front).await;
    }
}

#[tokio::test(start_paused = true)]
async fn the_call_after_a_waiters_timeout_loads_the_key() {
    #[cached(load_timeout = "1s", key = ())]
    async fn row(origin: &Origin) -> Row {
        origin.load().await
    }
    let (_scope, origin) = held_world();
    let mut unpolled = Box::pin(row(&origin));
    assert!(futures::poll!(&mut unpolled).is_pending());
    origin.replies(Reply::Value);
    assert_eq!(timeout(secs(5), row(&origin)).await, Ok(Err(Failure::Timeout)));
    assert_eq!(timeout(secs(5), row(&origin)).await, Ok(Ok(Some(2))));
}

/// Runs `test` while another thread is stuck in the load of key 1.
fn while_stuck(front: &Front, test: impl FnOnce()) {
    std::thread::scope(|threads| {
        let ((began, has_begun), (_holds, held)) = (mpsc::channel(), mpsc::channel::<()>());
        threads.spawn(move || {
            front.row_blocking(1, || {
                began.send(()).unwrap();
                let _ = held.recv_timeout(secs(30));
                Ok(Some(0))
            })
        });
        has_begun.recv().unwrap();
        test();
    });
}

#[test]
fn load_timeout_limits_a_sync_waiter() {
    for (_scope, front) in fronts(|builder| builder.load_timeout("20ms")) {
        while_stuck(&front, || {
            assert_eq!(front.row_blocking(1, || Ok(Some(1))), Err(Failure::Timeout));
        });
    }
}

#[test]
fn a_stuck_sync_refresh_gives_way() {
    for (scope, front) in fronts(stale) {
        let hit_after = |seconds, value| {
            scope.advance(secs(seconds));
            front.row_blocking(1, || Ok(Some(value)))
        };
        assert_eq!(hit_after(0, 1), Ok(Some(1)));
        scope.advance(secs(11));
        while_stuck(&front, || {
            assert_eq!((hit_after(1, 2), hit_after(11, 3)), (Ok(Some(1)), Ok(Some(3))));
        });
        assert_eq!(hit_after(0, 4), Ok(Some(3)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_batch_gets_past_hung_loads_of_several_of_its_keys_at_once() {
    for (_scope, front) in local_fronts(|builder| builder) {
        let _hung = front.start([1, 2]).await;
        let rows = || {
            let load = async |ids: Vec<u64>| Ok(ids.into_iter().map(|id| (id, 7)).collect());
            timeout(secs(3), front.cache.get_or_load_many([1, 2, 3], load))
        };
        assert!(rows().await.is_err());
        assert_eq!(rows().await, Ok(Ok(BTreeMap::from([(1, 7), (2, 7), (3, 7)]))));
    }
}

#[tokio::test(start_paused = true)]
async fn a_batch_that_times_out_needs_an_old_value_for_each_key_that_it_lacks() {
    for (_scope, front) in fronts(limited) {
        front.fill(1).await.unwrap();
        pass(11).await;
        let mut unpolled = Box::pin(futures::future::join(front.row(1), front.row(2)));
        assert!(futures::poll!(&mut unpolled).is_pending());
        let rows = |ids: [u64; 2]| {
            let load = async |ids: Vec<u64>| Ok(ids.into_iter().map(|id| (id, 7)).collect());
            timeout(secs(3), front.cache.get_or_load_many(ids, load))
        };
        let (served, failed) = tokio::join!(rows([1, 3]), rows([1, 2]));
        assert_eq!(served, Ok(Ok(BTreeMap::from([(1, 1), (3, 7)]))));
        assert_eq!(failed, Ok(Err(Failure::Timeout)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_hung_refresh_gives_way_although_hits_wait_for_it() {
    for (_scope, front) in fronts(|builder| stale(builder).wait_for_refresh("1s")) {
        front.fill(1).await.unwrap();
        pass(11).await;
        for _ in 0..4 {
            assert_eq!(front.row(1).await, Ok(Some(1)));
            pass(1).await;
        }
        assert_eq!(front.origin.loads(), 2, "taking the old value is not giving up");
        pass(4).await;
        front.origin.replies(Reply::Value);
        assert_eq!(front.row(1).await, Ok(Some(3)));
    }
}
