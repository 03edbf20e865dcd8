//! Stores that lose replies, lag behind their own writes or have a bus that hears nothing.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use memo_runtime::store::{Action, Bytes, Fault, Listener, Op, Reply, Retry, Store};
use memo_runtime::{Error, ErrorKind, Once, OnceError};

use super::*;

#[tokio::test(start_paused = true)]
async fn a_retry_does_not_bring_back_a_generation_that_was_invalidated_meanwhile() {
    let (_scope, origin) = world();
    let (mock, [b]) = fleet(&origin, no_copies);
    let retry = Retry::times(1).backoff(secs(1), secs(1));
    let a = Process::on(SharedStore::new(mock.clone()).with_retry(retry), &origin, no_copies);
    mock.next([Some(Fault::LoseReply)]);
    let retrying = start(a.row(1)).await;
    let load_other = async |value| b.cache.get_or_load(&2, || async { Ok(Some(value)) }).await;
    assert_eq!(load_other(10).await, Ok(Some(10)));
    b.cache.invalidate_all().await.unwrap();
    tokio::time::sleep(secs(3)).await;
    assert_eq!((retrying.answer().await, b.row(1).await), (Ok(Some(1)), Ok(Some(1))));
    assert_eq!(load_other(11).await, Ok(Some(11)));
}

#[tokio::test(start_paused = true)]
async fn a_set_that_fails_at_any_request_removes_the_old_value_everywhere() {
    for passing in 0..2 {
        for kind in [ErrorKind::Refused, ErrorKind::Unavailable, ErrorKind::TooLarge] {
            let (_scope, origin) = world();
            let (mock, [a, b]) = fleet(&origin, |builder| builder);
            assert_eq!(b.row(1).await, Ok(Some(1)));
            mock.next(std::iter::repeat_n(None, passing).chain([Some(Fault::Fail(kind))]));
            assert_eq!(a.cache.set(&1, Ok(7)).await.unwrap_err().kind(), kind);
            assert_eq!(b.row(1).await, Ok(Some(2)));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn an_open_breaker_names_the_failure_that_opened_it() {
    let mock = Mock::new();
    let store = SharedStore::new(mock.clone());
    mock.always(Some(Fault::Fail(ErrorKind::Unavailable)));
    let error =
        futures::future::join_all((0..4).map(|_| store.ping())).await.pop().unwrap().unwrap_err();
    assert!(
        error.kind() == ErrorKind::Overloaded && error.to_string().contains("injected"),
        "{error}"
    );
}

/// Every condition fails, as when reads go to a former master and writes to the new one. With
/// `true`, it has only the three required methods.
struct Split(Mock, bool);

impl Store for Split {
    async fn get(&self, key: &str) -> Result<Option<Bytes>, Error> {
        self.0.get(key).await
    }

    async fn set(&self, key: &str, value: Bytes, ttl: Option<Duration>) -> Result<(), Error> {
        self.0.set(key, value, ttl).await
    }

    async fn swap(
        &self,
        key: &str,
        _: Option<Bytes>,
        _: Option<Bytes>,
        _: Option<Duration>,
    ) -> Result<bool, Error> {
        self.0.get(key).await.map(|_| false)
    }

    async fn execute(&self, ops: &[Op]) -> Result<Vec<Reply>, Error> {
        let mut replies = Vec::new();
        for op in ops {
            replies.push(match op.action {
                _ if self.1 => op.run_on(self).await?,
                Action::Swap { .. } | Action::Extend { .. } => Reply::Done(false),
                _ => op.run_on(&self.0).await?,
            });
        }
        Ok(replies)
    }
}

#[tokio::test(start_paused = true)]
async fn every_loop_pauses_and_ends_when_its_condition_never_holds() {
    let (_scope, origin) = world();
    let (mock, [healthy]) = fleet(&origin, no_copies);
    let once_on = |store: &SharedStore| -> Once<u8, (), u8> {
        Once::builder().name("o").store(store).build().unwrap()
    };
    let (store, minimal) =
        (SharedStore::new(Split(mock.clone(), false)), SharedStore::new(Split(mock.clone(), true)));
    once_on(&healthy.store).run(1, (), async { Ok::<_, OnceError>(1) }).await.unwrap();
    healthy.row(1).await.unwrap();
    healthy.cache.invalidate_all().await.unwrap();

    let timed_out =
        |error| matches!(error, OnceError::Store(error) if error.kind() == ErrorKind::Timeout);
    assert!(timed_out(
        once_on(&store).run(2, (), async { Ok::<_, OnceError>(2) }).await.unwrap_err()
    ));
    assert!(timed_out(once_on(&store).clear(&1).await.unwrap_err()));
    assert_eq!(store.lock("job").try_acquire().await.unwrap_err().kind(), ErrorKind::Timeout);
    assert_eq!(minimal.increment("n", 1, None).await.unwrap_err().kind(), ErrorKind::Timeout);
    assert_eq!(Process::on(store, &origin, no_copies).row(1).await, Ok(Some(2)));
    assert!(mock.round_trips() < 1_000, "{}", mock.round_trips());
}

/// A bus that holds its messages until it is told to deliver them.
#[derive(Clone, Default)]
struct Delayed {
    keys: Mock,
    listener: Arc<Mutex<Option<Listener>>>,
    messages: Arc<Mutex<Vec<Bytes>>>,
}

impl Store for Delayed {
    async fn get(&self, key: &str) -> Result<Option<Bytes>, Error> {
        self.keys.get(key).await
    }

    async fn set(&self, key: &str, value: Bytes, ttl: Option<Duration>) -> Result<(), Error> {
        self.keys.set(key, value, ttl).await
    }

    async fn swap(
        &self,
        key: &str,
        old: Option<Bytes>,
        new: Option<Bytes>,
        ttl: Option<Duration>,
    ) -> Result<bool, Error> {
        self.keys.swap(key, old, new, ttl).await
    }

    async fn publish(&self, message: Bytes) -> Result<(), Error> {
        self.messages.lock().unwrap().push(message);
        Ok(())
    }

    async fn listen(&self, listener: Listener) -> Error {
        listener.connected();
        *self.listener.lock().unwrap() = Some(listener);
        std::future::pending().await
    }
}

#[tokio::test]
async fn a_bus_that_has_not_heard_itself_counts_as_none_until_it_does() {
    let (store, origin) = (Delayed::default(), Origin::default());
    let process =
        Process::on(SharedStore::new(store.clone()), &origin, |builder| builder.local_ttl("1h"));
    assert_eq!((process.row(1).await, process.cache.len()), (Ok(Some(1)), 1));

    let own = store.messages.lock().unwrap().pop().expect("it has tested itself");
    store.listener.lock().unwrap().as_ref().unwrap().message(&own);
    // What was copied while it was deaf may have been invalidated since.
    eventually(|| process.cache.is_empty());
}
