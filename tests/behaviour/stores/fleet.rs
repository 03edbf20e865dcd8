//! Promises 3 to 5 across processes.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::future::join_all;
use memo_runtime::QueryKey;
use memo_runtime::store::Fault;

use super::*;

#[derive(Debug, Clone, Copy)]
enum Way {
    Key,
    All,
    Tag,
    Set,
    Flush,
}

const WAYS: [Way; 5] = [Way::Key, Way::All, Way::Tag, Way::Set, Way::Flush];

impl Way {
    /// Changes key 1, and returns what it then holds.
    async fn apply(self, process: &Process) -> Option<u64> {
        match self {
            Self::Key => process.cache.invalidate(&1).await,
            Self::All => process.cache.invalidate_all().await,
            Self::Tag => process.store.invalidate_tag("row:1").await,
            Self::Set => process.cache.set(&1, Ok(99)).await,
            Self::Flush => process.store.flush().await,
        }
        .unwrap();
        matches!(self, Self::Set).then_some(99)
    }
}

#[tokio::test(start_paused = true)]
async fn all_callers_of_all_processes_make_one_load() {
    for configure in [std::convert::identity, no_copies, |builder: Builder| builder.detach(true)] {
        let (_scope, origin) = held_world();
        let (_, fleet) = fleet::<4>(&origin, configure);
        let calls =
            start(join_all(fleet.iter().flat_map(|process| (0..25).map(|_| process.row(1))))).await;
        origin.release(1, Reply::Value).await;
        polled().await;
        assert_eq!((calls.answer().await, origin.loads()), (vec![Ok(Some(1)); 100], 1));
    }
}

#[tokio::test(start_paused = true)]
async fn a_hit_is_one_round_trip_and_a_miss_two_for_any_number_of_keys() {
    let (_scope, origin) = world();
    let (mock, [a, b]) = fleet(&origin, |builder| builder.negative_ttl("9s"));
    let many = async |process: &Process| {
        let load = |ids: Vec<u64>| async move {
            Ok(ids
                .into_iter()
                .filter(|id| id % 2 == 0)
                .map(|id| (id, id))
                .collect::<BTreeMap<_, _>>())
        };
        assert_eq!(process.cache.get_or_load_many(100..200, load).await.unwrap().len(), 50);
    };
    for (process, trips) in [(&a, 2), (&b, 1), (&b, 0)] {
        let before = mock.round_trips();
        assert_eq!((process.row(1).await, mock.round_trips() - before), (Ok(Some(1)), trips));
        many(process).await;
        assert_eq!(mock.round_trips() - before, 2 * trips);
    }
    let (a, b) = (a.cache.stats(), b.cache.stats());
    assert_eq!((a.misses, a.loads, a.hits), (101, 101, 0));
    assert_eq!((b.misses, b.loads, b.hits, b.store_hits, b.negative_hits), (0, 0, 202, 101, 100));
}

#[tokio::test(start_paused = true)]
async fn a_change_in_one_process_drops_the_others_copies() {
    for way in WAYS {
        let (_scope, origin) = world();
        let (_, [a, b]) = fleet(&origin, |builder| builder);
        assert_eq!((a.row(1).await, a.row(2).await), (Ok(Some(1)), Ok(Some(2))));
        let expected = way.apply(&b).await.unwrap_or(3);
        assert_eq!(
            a.cache.get(&2).await.is_some(),
            !matches!(way, Way::All | Way::Flush),
            "{way:?}"
        );
        assert_eq!(
            (a.row(1).await, b.row(1).await),
            (Ok(Some(expected)), Ok(Some(expected))),
            "{way:?}"
        );
    }
}

/// There is no bus here, as there are no copies: the store alone must see to it.
#[tokio::test(start_paused = true)]
async fn a_load_that_another_process_overtakes_is_neither_stored_nor_shared() {
    for way in WAYS {
        let (_scope, origin) = held_world();
        let (_, [a, b]) = fleet(&origin, no_copies);
        let slow = start(a.row(1)).await;
        let expected = way.apply(&b).await;
        let later = start(a.row(1)).await;
        origin.replies(Reply::Value);
        origin.release(1, Reply::Value).await;
        let expected = Ok(Some(expected.unwrap_or(2)));
        assert_eq!(
            (slow.answer().await, later.answer().await),
            (Ok(Some(1)), expected.clone()),
            "{way:?}"
        );
        assert_eq!(b.row(1).await, expected, "{way:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_refresh_that_another_process_overtakes_is_not_stored() {
    for way in WAYS {
        let (scope, origin) = world();
        let (_, [a, b]) = fleet(&origin, |builder| no_copies(builder).refresh_ahead(0.5));
        a.row(1).await.unwrap();
        origin.replies(Reply::Hold);
        scope.advance(secs(50));
        assert_eq!(a.row(1).await, Ok(Some(1)));
        let expected = way.apply(&b).await;
        origin.release(2, Reply::Value).await;
        assert_eq!(b.cache.get(&1).await, expected, "{way:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn without_copies_a_call_does_not_share_a_read_that_began_before_it() {
    let (_scope, origin) = world();
    let (mock, [a, b]) = fleet(&origin, no_copies);
    a.row(1).await.unwrap();
    mock.next([Some(Fault::Delay(Duration::from_millis(100)))]);
    let earlier = start(a.row(1)).await;
    b.cache.invalidate(&1).await.unwrap();
    assert_eq!((a.row(1).await, earlier.answer().await), (Ok(Some(2)), Ok(Some(1))));
}

#[tokio::test(start_paused = true)]
async fn a_lost_generation_invalidates() {
    let (_scope, origin) = world();
    let (_, [a]) = fleet(&origin, no_copies);
    for (load, prefix) in [(1, "memo:tag:"), (2, "memo:rows::all"), (3, "none")] {
        assert_eq!(a.row(1).await, Ok(Some(load)));
        a.store.delete_prefix(prefix).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn generations_last_as_long_as_their_entries_and_little_longer() {
    let (scope, origin) = world();
    let (_, [a]) = fleet(&origin, |builder| no_copies(builder).ttl("1h"));
    a.row(1).await.unwrap();
    scope.advance(secs(3_599));
    assert_eq!(a.row(1).await, Ok(Some(1)));
    scope.advance(secs(61));
    assert_eq!(keys(&a.store, "").await, [""; 0]);
}

#[tokio::test(start_paused = true)]
async fn another_process_takes_over_from_a_load_that_is_cancelled_fails_or_panics() {
    for fate in [None, Some(Reply::Down), Some(Reply::Panic), Some(Reply::Absent)] {
        let (_scope, origin) = held_world();
        let (_, [a, b]) = fleet(&origin, |builder| builder);
        let (first, second) = (start(a.row(1)).await, start(b.row(1)).await);
        origin.replies(Reply::Value);
        match fate {
            Some(reply) => origin.release(1, reply).await,
            None => first.cancel().await,
        }
        polled().await;
        assert_eq!(second.answer().await, Ok(Some(2)), "{fate:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_that_is_dropped_during_its_read_leaves_no_lease() {
    let (_scope, origin) = world();
    let (mock, [a, b]) = fleet(&origin, |builder| builder);
    mock.next([Some(Fault::Delay(Duration::from_millis(500)))]);
    start(a.row(1)).await.cancel().await;
    assert_eq!(start(b.row(1)).await.answer().await, Ok(Some(1)));
}

#[tokio::test(start_paused = true)]
async fn no_process_queues_behind_more_than_two_failed_loads() {
    let (_scope, origin) = held_world();
    let (_, fleet) = fleet::<5>(&origin, |builder| builder);
    let _calls = start(join_all(fleet.iter().map(|process| process.row(1)))).await;
    for load in [1, 2] {
        assert_eq!(origin.running(), [load]);
        origin.release(load, Reply::Down).await;
        polled().await;
    }
    assert_eq!(origin.running(), [3, 4, 5]);
}

#[tokio::test(start_paused = true)]
async fn overlapping_batches_of_two_processes_share_their_keys() {
    let (_scope, origin) = held_world();
    let (_, [a, b]) = fleet(&origin, |builder| builder);
    let many = |Process { cache, origin, .. }, ids: [u64; 2]| async move {
        let origin = &origin;
        let load = |ids: Vec<u64>| async move {
            origin.load().await.map(|load| ids.into_iter().zip(load.into_iter().cycle()).collect())
        };
        cache.get_or_load_many::<Result<BTreeMap<_, _>, _>, _>(ids, load).await.unwrap()
    };
    let calls = [start(many(a, [1, 2])).await, start(many(b, [3, 2])).await];
    origin.release(2, Reply::Value).await;
    origin.release(1, Reply::Value).await;
    polled().await;
    assert_eq!(
        join_all(calls.map(Started::answer)).await,
        [[(1, 1), (2, 1)].into(), [(2, 1), (3, 2)].into()]
    );
}

#[tokio::test(start_paused = true)]
async fn a_copy_keeps_its_remaining_lifetime_and_local_ttl_limits_it() {
    let (scope, origin) = world();
    let (_, [a, b]) = fleet(&origin, |builder| builder);
    a.row(1).await.unwrap();
    for (seconds, expected) in [(95, 1), (4, 1), (1, 2)] {
        scope.advance(secs(seconds));
        assert_eq!(b.row(1).await, Ok(Some(expected)));
    }
    // Behind the bus's back.
    assert!(a.store.delete(QueryKey::new("rows", "", &1).unwrap().as_str()).await.unwrap());
    for (seconds, expected) in [(9, 2), (1, 3)] {
        scope.advance(secs(seconds));
        assert_eq!(b.row(1).await, Ok(Some(expected)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_process_with_a_shorter_ttl_keeps_to_its_own() {
    let (scope, origin) = world();
    let (_, [a]) = fleet(&origin, |builder| builder);
    let b = Process::on(a.store.clone(), &origin, |builder| builder.ttl("10s"));
    a.row(1).await.unwrap();
    scope.advance(secs(10));
    assert_eq!(b.row(1).await, Ok(Some(2)));
}

#[tokio::test(start_paused = true)]
async fn copies_are_distrusted_during_and_after_a_gap_in_the_bus() {
    let (_scope, origin) = world();
    let (mock, [a, b]) = fleet(&origin, |builder| builder);
    a.row(1).await.unwrap();
    mock.set_bus(false);
    eventually(|| a.cache.is_empty());
    for load in [2, 3] {
        b.cache.invalidate(&1).await.unwrap();
        assert_eq!(a.row(1).await, Ok(Some(load)));
    }
    mock.set_bus(true);
    eventually(|| futures::executor::block_on(a.row(1)).is_ok() && a.cache.len() == 1);
}

#[tokio::test(start_paused = true)]
async fn none_is_shared_and_errors_stay_in_their_process() {
    let (_scope, origin) = world();
    let (_, [a, b]) = fleet(&origin, |builder| {
        builder.negative_ttl("9s").negative_if(|_| true).share_error(Clone::clone)
    });
    origin.replies(Reply::Absent);
    assert_eq!((a.row(1).await, b.row(1).await, origin.loads()), (Ok(None), Ok(None), 1));
    origin.replies(Reply::Down);
    assert_eq!(
        [a.row(2).await, a.row(2).await, b.row(2).await],
        [2, 2, 3].map(|load| Err(Failure::Down(load)))
    );
}

#[tokio::test(start_paused = true)]
async fn only_a_tag_reaches_the_entries_of_another_version() {
    let (_scope, origin) = world();
    let (_, [old]) = fleet(&origin, no_copies);
    let new = Process::on(old.store.clone(), &origin, |builder| no_copies(builder).version("2"));
    assert_eq!(old.row(1).await, Ok(Some(1)));
    new.cache.invalidate(&1).await.unwrap();
    assert_eq!(old.row(1).await, Ok(Some(1)));
    new.store.invalidate_tag("row:1").await.unwrap();
    assert_eq!(old.row(1).await, Ok(Some(2)));
}
