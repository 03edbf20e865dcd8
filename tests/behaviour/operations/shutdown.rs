use std::time::Duration;

use memo_runtime::store::{Fault, Mock, Options, SharedStore};
use memo_runtime::{
    Cache, ErrorKind, Once, OnceError, OnceState, cached, shutdown, shutdown_blocking,
};

use crate::support::*;

async fn unfinished() -> Option<[usize; 3]> {
    shutdown(Duration::from_millis(5))
        .await
        .err()
        .map(|left| [left.loads, left.once_runs, left.writes])
}

#[tokio::test(start_paused = true)]
async fn it_waits_for_detached_loads_and_refreshes_up_to_the_deadline() {
    #[cached(skip(origin), detach, ttl = "100s", refresh_ahead = 0.5, handle = rows)]
    async fn row(origin: Origin) -> Row {
        origin.load().await
    }
    let (scope, origin) = held_world();
    assert_eq!(unfinished().await, None);
    for load in [1, 2] {
        start(row(origin.clone())).await.cancel().await;
        assert_eq!(unfinished().await, Some([1, 0, 0]));
        let waiting = start(shutdown(secs(30))).await;
        assert!(!waiting.0.is_finished());
        origin.release(load, Reply::Value).await;
        assert_eq!((waiting.answer().await, rows().get(()).await), (Ok(()), Some(Ok(Some(load)))));
        scope.advance(secs(60));
    }
}

#[tokio::test]
async fn it_waits_for_a_once_body_and_then_for_its_record() {
    let (_scope, origin) = held_world();
    let mock = Mock::new();
    let once: Once<u8, (), u64> =
        Once::builder().name("n").store(SharedStore::new(mock.clone())).build().unwrap();
    let body = origin.clone();
    let call = tokio::spawn(
        once.run(1, (), async move { Ok::<_, OnceError>(body.load().await.unwrap().unwrap()) }),
    );
    while origin.loads() == 0 {
        idle().await;
    }
    assert_eq!(unfinished().await, Some([0, 1, 0]));
    mock.always(Some(Fault::Fail(ErrorKind::Refused)));
    origin.release(1, Reply::Value).await;
    assert_eq!((call.await.unwrap(), unfinished().await), (Ok(1), Some([0, 0, 1])));
    mock.always(None);
    assert_eq!((shutdown(secs(30)).await, once.state(&1).await), (Ok(()), Ok(OnceState::Done(1))));
}

#[test]
fn sync_code_waits_for_a_lease_to_be_given_back() {
    let (_scope, origin) = world();
    let mock = Mock::new();
    let cache: Cache<u8, u64, Failure> = Cache::builder()
        .name("n")
        .store(SharedStore::with_options(mock.clone(), Options::default().timeout(secs(4))))
        .build()
        .unwrap();
    origin.replies(Reply::Down);
    mock.next([None, Some(Fault::Hang)]);
    assert!(cache.blocking().get_or_load(&1, || origin.load_blocking()).is_err());
    assert_eq!(shutdown_blocking(Duration::ZERO).unwrap_err().writes, 1);
    assert_eq!(shutdown_blocking(secs(30)), Ok(()));
}
