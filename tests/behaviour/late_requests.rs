//! A request that lands after its caller has left leaves no lease, lock or `once` claim standing.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use memo_runtime::store::{Bytes, Mock, Op, Reply, SharedStore, Store};
use memo_runtime::{Cache, Error, Once, OnceError, OnceState};
use tokio::sync::Notify;

use crate::support::{Origin, Row, eventually, idle, secs, start, world};

/// A store on which later requests overtake one.
#[derive(Clone, Default)]
struct Overtaking {
    keys: Mock,
    /// How many requests pass before one is held.
    passing: Arc<Mutex<Option<usize>>>,
    held: Arc<Mutex<Option<Vec<Op>>>>,
    resume: Arc<Notify>,
}

impl Overtaking {
    fn hold_after(&self, requests: usize) {
        *self.passing.lock().unwrap() = Some(requests);
    }

    fn is_holding(&self) -> bool {
        self.held.lock().unwrap().is_some()
    }

    /// Carries out the held request well after the first try to undo it, and lets time pass.
    async fn land(&self) {
        tokio::time::sleep(secs(1) / 10).await;
        let ops = self.held.lock().unwrap().take().expect("a request is held");
        self.keys.execute(&ops).await.unwrap();
        tokio::time::sleep(secs(1) / 2).await;
    }
}

impl Store for Overtaking {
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

    async fn execute(&self, ops: &[Op]) -> Result<Vec<Reply>, Error> {
        let is_held = {
            let mut passing = self.passing.lock().unwrap();
            let left = passing.take();
            *passing = left.and_then(|left| left.checked_sub(1));
            left == Some(0)
        };
        if !is_held {
            return self.keys.execute(ops).await;
        }
        *self.held.lock().unwrap() = Some(ops.to_vec());
        self.resume.notified().await;
        let replies = self.keys.execute(ops).await;
        *self.held.lock().unwrap() = None;
        replies
    }
}

fn rows(store: &Overtaking) -> Cache<u64, u64, crate::support::Failure> {
    let builder = Cache::builder().name("rows").ttl("10s").stale_if_error("1h").local_ttl("0s");
    builder.store(SharedStore::new(store.clone())).build().unwrap()
}

/// A call in a process of its own.
fn row(store: &Overtaking, origin: &Origin) -> impl Future<Output = Row> + use<> {
    let (rows, origin) = (rows(store), origin.clone());
    async move { rows.get_or_load(&1, || origin.load()).await }
}

#[tokio::test(start_paused = true)]
async fn a_lease_that_is_granted_after_its_call_was_dropped_is_given_back() {
    let ((_scope, origin), store) = (world(), Overtaking::default());
    store.hold_after(0);
    start(row(&store, &origin)).await.cancel().await;
    store.land().await;
    assert_eq!(start(row(&store, &origin)).await.answer().await, Ok(Some(1)));
}

#[tokio::test(start_paused = true)]
async fn a_lease_that_is_granted_after_the_deadline_is_given_back() {
    let ((_scope, origin), store) = (world(), Overtaking::default());
    store.hold_after(0);
    assert_eq!(row(&store, &origin).await, Ok(Some(1)));
    store.land().await;
    assert_eq!(start(row(&store, &origin)).await.answer().await, Ok(Some(2)));
}

#[tokio::test(start_paused = true)]
async fn a_late_lease_on_replacing_an_entry_is_given_back() {
    let ((scope, origin), store) = (world(), Overtaking::default());
    row(&store, &origin).await.unwrap();
    scope.advance(secs(11));
    store.hold_after(1);
    start(row(&store, &origin)).await.cancel().await;
    store.land().await;
    assert_eq!(start(row(&store, &origin)).await.answer().await, Ok(Some(2)));
}

#[tokio::test(start_paused = true)]
async fn a_lock_that_is_granted_late_is_given_back() {
    for patience in [secs(1) / 100, secs(600)] {
        let (_scope, store) = (world(), Overtaking::default());
        let lock = SharedStore::new(store.clone()).lock("job").lease(secs(3600));
        store.hold_after(0);
        let first = tokio::time::timeout(patience, lock.try_acquire()).await;
        assert!(!matches!(first, Ok(Ok(_))));
        store.land().await;
        assert!(lock.try_acquire().await.unwrap().is_some(), "{patience:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn giving_back_a_lock_that_was_never_granted_leaves_the_next_holder_alone() {
    let (_scope, store) = (world(), Overtaking::default());
    let lock = SharedStore::new(store.clone()).lock("job").lease(secs(3600));
    store.hold_after(0);
    tokio::time::timeout(secs(1) / 100, lock.try_acquire()).await.unwrap_err();
    idle().await;
    assert_eq!(memo_runtime::shutdown(Duration::ZERO).await, Ok(()));
    let guard = lock.try_acquire().await.unwrap().unwrap();
    tokio::time::sleep(secs(60)).await;
    let requests = store.keys.round_trips();
    tokio::time::sleep(secs(60)).await;
    assert_eq!(store.keys.round_trips(), requests, "the tries have ended");
    assert_eq!(guard.release().await, Ok(true));
}

#[test]
fn a_late_renewal_does_not_bring_back_the_lease_of_an_abandoned_run() {
    // This scope's clock stands still, so no lease runs out.
    let (_scope, store) = (world(), Overtaking::default());
    let options = memo_runtime::store::Options::default().timeout(secs(600));
    let builder = Once::builder().name("charges").ttl("1h").lease("1s");
    let shared = SharedStore::with_options(store.clone(), options);
    let once: Once<u64, (), u64> = builder.store(shared).build().unwrap();
    let renewing = store.clone();
    let body = async move {
        renewing.hold_after(0);
        eventually(|| renewing.is_holding());
        panic!("the body panics")
    };
    let run = || futures::executor::block_on(once.run(1, (), body));
    let _abandoned: Result<Result<u64, OnceError>, _> =
        std::panic::catch_unwind(std::panic::AssertUnwindSafe(run));
    memo_runtime::shutdown_blocking(secs(30)).unwrap();
    store.resume.notify_one();
    eventually(|| !store.is_holding());
    eventually(|| futures::executor::block_on(once.state(&1)) == Ok(OnceState::Abandoned));
}
