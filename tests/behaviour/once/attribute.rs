//! The attribute and its handle.

use memo_runtime::{once, store};

use super::*;

#[tokio::test]
async fn the_key_the_compared_and_the_skipped_arguments() {
    #[once(key = id, skip(origin), handle = in_memory)]
    async fn local(
        origin: &Origin,
        id: &str,
        cents: u64,
        note: Option<&str>,
    ) -> Result<u64, OnceError> {
        Ok(origin.load().await.unwrap().unwrap())
    }
    #[once(name = "pay", key = id, skip(origin), store = store::open("memory:"), lease = "5s", handle = in_store)]
    async fn shared(
        origin: &Origin,
        id: &str,
        cents: u64,
        note: Option<&str>,
    ) -> Result<u64, OnceError> {
        Ok(origin.load().await.unwrap().unwrap())
    }
    macro_rules! check {
        ($pay:ident, $handle:ident) => {
            let (_scope, origin) = world();
            assert_eq!(
                (
                    $pay(&origin, "a", 5, Some("x")).await,
                    $pay(&Origin::default(), "b", 5, None).await
                ),
                (Ok(1), Ok(1))
            );
            assert_eq!($pay(&origin, "a", 5, Some("x")).await, Ok(1));
            assert_eq!($pay(&origin, "a", 6, Some("x")).await, Err(OnceError::Mismatch));
            assert_eq!($pay(&origin, "a", 5, None).await, Err(OnceError::Mismatch));
            assert_eq!(
                ($handle().state("a").await, $handle().clear("a").await),
                (Ok(OnceState::Done(1)), Ok(true))
            );
            assert_eq!($pay(&origin, "a", 6, None).await, Ok(2));
        };
    }
    check!(local, in_memory);
    check!(shared, in_store);
}

#[once(name = "send", skip(origin), store = store::open("memory:"), on_abandoned = "retry", handle = sent)]
fn send(origin: &Origin, to: &str) -> Result<u64, OnceError> {
    Ok(origin.load_blocking().unwrap().unwrap())
}

#[test]
fn a_sync_function_needs_no_runtime() {
    let (_scope, origin) = world();
    origin.replies(Reply::Panic);
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| send(&origin, "a"))).unwrap_err();
    assert_eq!(sent().state("a"), Ok(OnceState::Abandoned));
    origin.replies(Reply::Value);
    assert_eq!((send(&origin, "a"), send(&origin, "a"), send(&origin, "b")), (Ok(2), Ok(2), Ok(3)));
}

#[test]
fn an_async_function_needs_no_tokio() {
    #[once(skip(origin))]
    async fn open(origin: &Origin, id: u8) -> Result<u64, OnceError> {
        Ok(origin.load().await.unwrap().unwrap())
    }
    let origin = Origin::default();
    assert_eq!(
        [1, 1, 2].map(|id| futures::executor::block_on(open(&origin, id))),
        [Ok(1), Ok(1), Ok(2)]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn racing_threads_run_each_body_once() {
    #[once(skip(origin))]
    async fn open(origin: Origin, id: u64) -> Result<u64, OnceError> {
        Ok(origin.load().await.unwrap().unwrap())
    }
    let origin = Origin::default();
    let calls = (0..4_000).map(|call| tokio::spawn(open(origin.clone(), call / 8)));
    let values = futures::future::try_join_all(calls.collect::<Vec<_>>()).await.unwrap();
    assert!(
        values.chunks(8).all(|same| same.iter().all(|value| value.is_ok() && *value == same[0]))
    );
    assert_eq!(origin.loads(), 500);
}
