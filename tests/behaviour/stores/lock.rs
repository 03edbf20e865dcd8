//! The distributed lock.

use memo_runtime::store::Fault;

use super::*;

#[tokio::test(start_paused = true)]
async fn a_holder_that_stalls_learns_of_it_and_leaves_its_successor_alone() {
    let (scope, _) = world();
    let store = SharedStore::new(Mock::new());
    let lock = store.lock("job").lease(secs(3600)).auto_renew(false);
    let first = lock.try_acquire().await.unwrap().unwrap();
    store.flush().await.unwrap();
    scope.advance(secs(3000));
    assert_eq!(first.renew().await, Ok(true));
    scope.advance(secs(3000));
    assert!(first.is_held() && lock.acquire(secs(1)).await.unwrap().is_none());
    assert!(store.lock("other").try_acquire().await.unwrap().is_some());

    scope.advance(secs(600));
    let second = lock.try_acquire().await.unwrap().unwrap();
    assert!(second.fence() > first.fence());
    assert_eq!((first.renew().await, first.is_held()), (Ok(false), false));
    tokio::time::timeout(secs(1), first.lost()).await.unwrap();
    assert_eq!(first.release().await, Ok(false));
    assert!(lock.try_acquire().await.unwrap().is_none());
    assert_eq!(second.release().await, Ok(true));
}

#[tokio::test(start_paused = true)]
async fn a_waiter_gets_a_lock_that_is_dropped_or_whose_grant_was_lost() {
    let mock = Mock::new();
    let lock = SharedStore::new(mock.clone()).lock("job");
    mock.next([Some(Fault::LoseReply)]);
    lock.try_acquire().await.unwrap_err();
    let guard = lock.try_acquire().await.unwrap().unwrap();
    let waiter = start(async move { lock.acquire(secs(60)).await.unwrap().is_some() }).await;
    drop(guard);
    polled().await;
    assert!(waiter.answer().await);
}

#[tokio::test]
async fn a_holder_that_cannot_renew_learns_that_it_has_lost_the_lock() {
    let mock = Mock::new();
    let lock = SharedStore::new(mock.clone()).lock("job").lease(secs(1));
    let guard = lock.acquire(secs(60)).await.unwrap().unwrap();
    let before = mock.round_trips();
    eventually(|| mock.round_trips() > before);
    mock.always(Some(Fault::Hang));
    tokio::time::timeout(secs(60), guard.lost()).await.unwrap();
    assert!(!guard.is_held());
}
