//! What only records in a store can meet.

use futures::TryStreamExt;
use memo_runtime::ErrorKind;
use memo_runtime::store::Fault;

use super::*;
use crate::stores::formats::restored;

const DOWN: Option<Fault> = Some(Fault::Fail(ErrorKind::Unavailable));

/// For what happens in the background, on the system's clock.
async fn reaches(once: &Charges, state: OnceState<u64>) {
    let reached = async {
        while once.state(&1).await.as_ref() != Ok(&state) {
            tokio::time::sleep(std::time::Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(secs(60), reached).await.unwrap();
}

#[tokio::test]
async fn a_failure_of_any_request_before_the_body_keeps_it_from_running_and_frees_the_key() {
    for (fault, passing) in [(DOWN, 0), (DOWN, 1), (Some(Fault::LoseReply), 1)] {
        let (mock, origin) = (Mock::new(), Origin::default());
        let once = on(&mock, |builder| builder);
        mock.next(std::iter::repeat_n(None, passing).chain([fault]));
        assert!(matches!(
            charge(&once, &origin, 1, 5).await,
            Err(Refusal::Once(OnceError::Store(_)))
        ));
        reaches(&once, OnceState::Unused).await;
        assert_eq!(charge(&once, &origin, 1, 5).await, Ok(1));
    }
}

#[tokio::test]
async fn a_value_is_recorded_when_the_store_comes_back() {
    let (mock, origin) = (Mock::new(), Origin::default());
    let [a, b] = [(); 2].map(|()| on(&mock, |builder| builder));
    let outage = mock.clone();
    let body = async move {
        outage.always(DOWN);
        Ok(7)
    };
    assert_eq!(a.run(1, 5, body).await, Charged::Ok(7));
    mock.always(None);
    assert_eq!((charge(&b, &origin, 1, 5).await, origin.loads()), (Ok(7), 0));
}

#[tokio::test]
async fn a_lease_is_renewed_and_a_holder_that_lost_it_still_records() {
    let (scope, origin) = held_world();
    let mock = Mock::new();
    let [a, b] = [(); 2].map(|()| on(&mock, |builder| builder.lease("300ms")));
    let first = tokio::spawn(charge(&a, &origin, 1, 5));
    reaches(&b, OnceState::Running).await;
    scope.advance(secs(1));
    reaches(&b, OnceState::Running).await;
    scope.advance(secs(1));
    origin.release(1, Reply::Value).await;
    assert_eq!((first.await.unwrap(), b.state(&1).await), (Ok(1), Ok(OnceState::Done(1))));
}

#[tokio::test]
async fn no_flush_removes_a_record_and_a_damaged_one_is_an_error() {
    let (mock, origin) = (Mock::new(), Origin::default());
    let (once, store) = (on(&mock, |builder| builder), SharedStore::new(mock.clone()));
    charge(&once, &origin, 1, 5).await.unwrap();
    store.flush().await.unwrap();
    store.delete_prefix("memo").await.unwrap();
    assert_eq!(charge(&once, &origin, 1, 5).await, Ok(1));

    let keys: Vec<_> = store.keys("").try_collect().await.unwrap();
    let record = store.get(&keys[0]).await.unwrap().unwrap();
    for at in 0..record.len() {
        let mut altered = record.to_vec();
        altered[at] ^= 1;
        for bytes in [altered, record[..at].to_vec()] {
            store.set(&keys[0], bytes, None).await.unwrap();
            assert_eq!(charge(&once, &origin, 1, 5).await, refused(OnceError::Unreadable));
        }
    }
    assert_eq!((once.clear(&1).await, charge(&once, &origin, 1, 5).await), (Ok(true), Ok(2)));
}

#[tokio::test]
async fn a_value_that_cannot_be_stored_still_blocks_duplicates() {
    let once = Once::builder().name("charge").store(SharedStore::new(Mock::new())).build().unwrap();
    let run = || once.run(1, (), async { Ok(Some(None::<u8>)) });
    assert_eq!((run().await, run().await), (Ok(Some(None)), Err(OnceError::Unreadable)));
}

#[tokio::test]
async fn records_of_format_1_open() {
    let store = restored(include_str!("../../golden/once-1.tsv")).await;
    let (once, origin) =
        (Once::builder().name("charge").store(store).build().unwrap(), Origin::default());
    let mut answers = Vec::new();
    for (key, cents) in [(1, 5), (1, 6), (2, 5), (3, 5)] {
        answers.push(charge(&once, &origin, key, cents).await);
    }
    assert_eq!(
        answers,
        [
            Ok(42),
            refused(OnceError::Mismatch),
            refused(OnceError::Abandoned),
            refused(OnceError::Unreadable)
        ]
    );
}

#[tokio::test]
async fn a_caller_that_is_dropped_while_it_takes_the_key_gives_it_back() {
    let (mock, origin) = (Mock::new(), Origin::default());
    let once = on(&mock, |builder| builder);
    mock.next([None, Some(Fault::Delay(std::time::Duration::from_millis(50)))]);
    assert_eq!(futures::FutureExt::now_or_never(charge(&once, &origin, 1, 5)), None);
    reaches(&once, OnceState::Unused).await;
    assert_eq!(charge(&once, &origin, 1, 5).await, Ok(1));
}
