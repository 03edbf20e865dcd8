//! Promise 7: a broken store costs speed, not answers.

use std::time::Duration;

use memo_runtime::store::{Fault, Op};
use memo_runtime::{ErrorKind, QueryKey};

use super::*;

const FAULTS: [Fault; 4] = [
    Fault::Fail(ErrorKind::Unavailable),
    Fault::Fail(ErrorKind::Refused),
    Fault::LoseReply,
    Fault::Hang,
];

#[tokio::test(start_paused = true)]
async fn calls_go_on_and_invalidations_fail_and_caching_resumes() {
    for fault in FAULTS {
        let (scope, origin) = world();
        let (mock, [a, b]) = fleet(&origin, no_copies);
        mock.always(Some(fault));
        for load in 1..=5 {
            let began = tokio::time::Instant::now();
            assert_eq!(a.row(load).await, Ok(Some(load)), "{fault:?}");
            assert!(began.elapsed() <= secs(1));
        }
        assert!(a.cache.invalidate(&1).await.is_err() && a.cache.invalidate_all().await.is_err());
        assert!(
            a.cache.set(&1, Ok(1)).await.is_err()
                && memo_runtime::invalidate_tag("all").await.is_err()
        );
        // A read that is refused is tried again without a lease.
        let repeated = if fault == Fault::Fail(ErrorKind::Refused) { 5 } else { 0 };
        assert_eq!(a.cache.stats().store_errors, 8 + repeated);
        mock.always(None);
        scope.advance(secs(3));
        assert_eq!((a.row(9).await, b.row(9).await), (Ok(Some(6)), Ok(Some(6))), "{fault:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_failed_write_still_answers_and_frees_the_lease() {
    for fault in FAULTS {
        let (_scope, origin) = world();
        let (mock, [a, b]) = fleet(&origin, |builder| builder);
        mock.next([None, Some(fault)]);
        assert_eq!((a.row(1).await, a.row(1).await), (Ok(Some(1)), Ok(Some(1))));
        assert_eq!(
            start(b.row(1)).await.answer().await,
            Ok(Some(if fault == Fault::LoseReply { 1 } else { 2 }))
        );
    }
}

#[tokio::test(start_paused = true)]
async fn while_the_store_is_down_memory_shields_the_origin_and_can_be_invalidated() {
    let (scope, origin) = world();
    let (mock, [a]) = fleet(&origin, |builder| builder);
    mock.always(Some(Fault::Fail(ErrorKind::Unavailable)));
    assert_eq!((a.row(1).await, a.row(1).await), (Ok(Some(1)), Ok(Some(1))));
    a.cache.invalidate(&1).await.unwrap_err();
    assert_eq!(a.row(1).await, Ok(Some(2)));
    scope.advance(secs(10));
    assert_eq!(a.row(1).await, Ok(Some(3)));
}

#[tokio::test(start_paused = true)]
async fn the_breaker_opens_lets_one_request_try_and_closes() {
    let (scope, _) = world();
    let mock = Mock::new();
    let store = SharedStore::new(mock.clone());
    let get = async || store.get("key").await.err().map(|error| error.kind());
    mock.always(Some(Fault::Hang));
    assert_eq!([get().await, get().await, get().await], [Some(ErrorKind::Timeout); 3]);
    assert_eq!((get().await, mock.round_trips()), (Some(ErrorKind::Overloaded), 3));
    scope.advance(secs(1));
    assert_eq!(tokio::join!(get(), get()), (Some(ErrorKind::Timeout), Some(ErrorKind::Overloaded)));
    mock.always(None);
    scope.advance(secs(1));
    assert_eq!([get().await, get().await], [None; 2]);
    store.close();
    assert_eq!(get().await, Some(ErrorKind::Closed));
}

#[tokio::test(start_paused = true)]
async fn a_damaged_entry_is_a_miss_that_is_counted_and_overwritten() {
    let (_scope, origin) = world();
    let (_, [a]) = fleet(&origin, no_copies);
    let [key, other] = [1, 2].map(|id| QueryKey::new("rows", "", &id).unwrap().to_string());
    a.row(2).await.unwrap();
    a.row(1).await.unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    for round in 0..500 {
        let mut bytes =
            a.store.get(if round == 0 { &other } else { &key }).await.unwrap().unwrap().to_vec();
        let at = rng.usize(..bytes.len());
        match round % 4 {
            _ if round == 0 => {}
            0 => bytes.truncate(at),
            1 => bytes[at] ^= 1 << rng.u8(..8),
            2 => bytes.insert(at, rng.u8(..)),
            _ => bytes = (0..at).map(|_| rng.u8(..)).collect(),
        }
        a.store.execute(&[Op::set(&*key, bytes, Some(Duration::MAX))]).await.unwrap();
        assert_eq!((a.row(1).await, a.row(1).await), (Ok(Some(round + 3)), Ok(Some(round + 3))));
    }
    assert_eq!(a.cache.stats().undecodable, 500);
}

#[tokio::test(start_paused = true)]
async fn a_store_that_refuses_leases_still_gives_hits() {
    let (_scope, origin) = world();
    let (mock, [a]) = fleet(&origin, no_copies);
    a.row(1).await.unwrap();
    mock.next([Some(Fault::Fail(ErrorKind::Refused))]);
    assert_eq!(a.row(1).await, Ok(Some(1)));
}

#[tokio::test(start_paused = true)]
async fn a_trial_that_is_cancelled_lets_the_next_request_try() {
    let (_scope, mock) = (world(), Mock::new());
    let options = memo_runtime::store::Options::default().circuit_breaker(1, secs(1));
    let store = SharedStore::with_options(mock.clone(), options);
    mock.next([Some(Fault::Fail(ErrorKind::Unavailable)), Some(Fault::Hang)]);
    store.get("key").await.unwrap_err();
    tokio::time::sleep(secs(1)).await;
    let mut trial = Box::pin(store.get("key"));
    assert!(futures::poll!(&mut trial).is_pending());
    assert_eq!(store.get("key").await.unwrap_err().kind(), ErrorKind::Overloaded);
    drop(trial);
    assert_eq!(store.get("key").await, Ok(None));
}
