//! Promise 4: an invalidation or `set` whose future is dropped is carried through.

use std::time::Duration;

use memo_runtime::store::Fault;

use super::changes::*;
use super::*;

const SLOW: Fault = Fault::Delay(Duration::from_millis(500));

#[tokio::test(start_paused = true)]
async fn a_dropped_change_reaches_the_store_and_the_bus() {
    for change in Change::ALL {
        for request in 0..change.requests() {
            for fault in [Fault::Hang, SLOW] {
                let case = format!("{change:?}, {fault:?} at request {request}");
                let (_scope, origin) = world();
                let (mock, a, b) = pair(&origin).await;
                after(&mock, request, fault);
                drop_after_one_poll(change.by(&a));
                idle().await;
                // A write that may still be on its way is not repeated.
                let is_written = change.is_set() && (request, fault) != (1, Fault::Hang);
                let expected = is_written.then_some(SET);
                assert_eq!(b.cache.get(&1).await, expected, "{case}");
                assert_eq!((a.cache.get(&1).await, a.unreplayed()), (expected, 0), "{case}");
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_change_that_was_never_polled_does_nothing() {
    let (_scope, origin) = world();
    let (mock, a, _) = pair(&origin).await;
    let requests = mock.round_trips();
    drop(Change::ALL.map(|change| change.by(&a)));
    replayed().await;
    assert_eq!((a.cache.get(&1).await, mock.round_trips()), (Some(1), requests));
}

#[tokio::test(start_paused = true)]
async fn the_store_is_not_believed_while_a_dropped_change_is_on_its_way() {
    for change in Change::ALL {
        let (_scope, origin) = world();
        let (mock, a, _) = pair(&origin).await;
        mock.next([Some(Fault::Hang); 2]);
        drop_after_one_poll(change.by(&a));
        idle().await;
        assert_eq!((a.cache.get(&1).await, a.unreplayed()), (None, 1), "{change:?}");
        assert_eq!(a.row(1).await, Ok(Some(2)), "{change:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_copy_that_was_made_during_a_change_goes_when_that_is_dropped() {
    for change in Change::ALL {
        let (_scope, origin) = world();
        let (mock, a, _) = pair(&origin).await;
        after(&mock, 0, Fault::Hang);
        let mut changing = Box::pin(change.by(&a));
        assert!(futures::poll!(&mut changing).is_pending());
        assert_eq!(a.row(1).await, Ok(Some(1)));
        // While `invalidate_tag` runs, nothing with its tag is kept.
        assert_eq!(a.cache.is_empty(), change == Change::InvalidateTag);
        drop(changing);
        assert_eq!(a.cache.get(&1).await, None, "{change:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_dropped_set_never_takes_the_place_of_a_later_one() {
    // The later one comes before the background has begun, or during its first request.
    for has_begun in [false, true] {
        for request in 0..2 {
            let (_scope, origin) = world();
            let (mock, a, b) = pair(&origin).await;
            after(&mock, request, Fault::Hang);
            drop_after_one_poll(Change::Set.by(&a));
            if has_begun {
                after(&mock, 0, SLOW);
                idle().await;
            }
            a.cache.set(&1, Ok(8)).await.unwrap();
            // Whatever the dropped one sends from now on can be seen before it goes on.
            for _ in 0..6 {
                mock.always(Some(SLOW));
                tokio::time::sleep(Duration::from_millis(300)).await;
                mock.always(None);
                let seen = b.cache.get(&1).await;
                assert!(matches!(seen, Some(8) | None), "{seen:?} {has_begun} {request}");
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_dropped_set_is_not_written_after_a_later_invalidation() {
    for change in Change::ALL.into_iter().filter(|change| !change.is_set()) {
        let (_scope, origin) = world();
        let (mock, a, b) = pair(&origin).await;
        after(&mock, 0, Fault::Hang);
        drop_after_one_poll(Change::Set.by(&a));
        change.by(&a).await.unwrap();
        replayed().await;
        assert_eq!(b.cache.get(&1).await, None, "{change:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_dropped_set_that_was_sent_is_not_repeated_over_another_processs() {
    let (_scope, origin) = world();
    let (mock, a, b) = pair(&origin).await;
    after(&mock, 1, SLOW);
    drop_after_one_poll(Change::Set.by(&a));
    b.cache.set(&1, Ok(8)).await.unwrap();
    replayed().await;
    assert_ne!(b.cache.get(&1).await, Some(SET));
}

#[tokio::test(start_paused = true)]
async fn a_later_invalidation_does_not_end_the_distrust_of_a_dropped_set() {
    let (_scope, origin) = world();
    let (mock, a, _) = pair(&origin).await;
    mock.next([Some(Fault::Hang), Some(SLOW)]);
    drop_after_one_poll(Change::Set.by(&a));
    idle().await;
    a.cache.invalidate(&1).await.unwrap();
    assert_eq!(a.unreplayed(), 1);
    replayed().await;
    assert_eq!((a.cache.get(&1).await, a.unreplayed()), (None, 0));
}

#[tokio::test(start_paused = true)]
async fn nothing_stays_owed_to_a_store_that_is_closed() {
    for change in Change::ALL {
        let (_scope, origin) = world();
        let (mock, a, _) = pair(&origin).await;
        after(&mock, 0, Fault::Hang);
        drop_after_one_poll(change.by(&a));
        a.store.close();
        assert_eq!(memo_runtime::shutdown(secs(60)).await, Ok(()), "{change:?}");
        change.by(&a).await.unwrap_err();
        assert_eq!(a.unreplayed(), 0);
    }
}

#[test]
fn a_change_outlives_the_runtime_that_dropped_it() {
    for change in Change::ALL {
        let (_scope, origin) = world();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let (mock, a, b) = runtime.block_on(pair(&origin));
        mock.next([Some(Fault::Hang), Some(Fault::Delay(Duration::from_millis(10)))]);
        runtime.block_on(async { drop_after_one_poll(change.by(&a)) });
        drop(runtime);
        eventually(|| b.cache.blocking().get(&1) != Some(1));
    }
}
