//! The conformance suite, and what goes around a store.

use std::time::Duration;

use memo_runtime::store::{self, Bytes, Fault, Op, Retry, Store, conformance};
use memo_runtime::{Error, ErrorKind};

use super::*;

/// Has only the three required methods. With `true`, its swap is not atomic.
struct Minimal(Mock, bool);

impl Store for Minimal {
    async fn get(&self, key: &str) -> Result<Option<Bytes>, Error> {
        self.0.get(key).await
    }

    async fn set(&self, key: &str, value: Bytes, ttl: Option<Duration>) -> Result<(), Error> {
        self.0.set(key, value, ttl).await
    }

    async fn swap(
        &self,
        key: &str,
        mut old: Option<Bytes>,
        new: Option<Bytes>,
        ttl: Option<Duration>,
    ) -> Result<bool, Error> {
        let was_right = self.get(key).await? == old;
        tokio::task::yield_now().await;
        if self.1 && was_right {
            old = self.get(key).await?;
        }
        self.0.swap(key, old, new, ttl).await
    }
}

#[tokio::test]
async fn memory_and_every_wrapper_conform() {
    let memory = || store::open("memory:").unwrap();
    let stores = [
        memory(),
        SharedStore::new(Mock::new()),
        memory().namespace("a:b*").with_retry(Retry::times(2)).with_bulkhead(100),
        memory().behind(&memory(), secs(60)),
    ];
    assert_eq!(
        futures::future::join_all(stores.iter().map(conformance::check)).await,
        vec![Ok(vec![]); 4]
    );
}

#[tokio::test]
async fn three_methods_make_a_store_and_the_suite_catches_a_wrong_one() {
    let minimal = |is_racy| SharedStore::new(Minimal(Mock::new(), is_racy));
    assert_eq!(conformance::check(&minimal(false)).await, Ok(vec!["ttls", "listing", "bus"]));
    assert_eq!(conformance::check(&minimal(true)).await.unwrap_err().case, "contention");

    let (_scope, origin) = world();
    let (store, bus) = (minimal(false), store::open("memory:").unwrap());
    let [a, b] = [(); 2].map(|()| Process::on(store.with_bus(&bus), &origin, |builder| builder));
    assert_eq!((a.row(1).await, b.row(1).await), (Ok(Some(1)), Ok(Some(1))));
    a.cache.invalidate(&1).await.unwrap();
    assert_eq!(b.row(1).await, Ok(Some(2)));
}

#[tokio::test(start_paused = true)]
async fn only_idempotent_operations_are_retried() {
    let mock = Mock::new();
    let store = SharedStore::new(mock.clone()).with_retry(Retry::times(1));
    let ops = [
        (Op::set("k", "1", None), true),
        (Op::get("k"), true),
        (Op::delete("k"), true),
        (Op::increment("n", 1, None), false),
        (Op::add("k", "1", None), false),
        (Op::swap("k", None, None, None), false),
    ];
    for (op, is_retried) in ops {
        mock.next([Some(Fault::LoseReply)]);
        assert_eq!(store.execute(&[op]).await.is_ok(), is_retried);
        store.ping().await.unwrap();
    }
    assert_eq!(store.increment("n", 0, None).await, Ok(1));
    mock.next([Some(Fault::Fail(ErrorKind::Refused))]);
    assert!(store.get("k").await.is_err());

    let process = Process::on(store, &Origin::default(), |builder| builder);
    mock.next([Some(Fault::LoseReply)]);
    assert_eq!(
        (process.row(1).await, process.cache.stats().store_errors),
        (Ok(Some(1)), 0),
        "a retried read knows its own lease"
    );
}

#[tokio::test(start_paused = true)]
async fn a_full_bulkhead_refuses_at_once() {
    let mock = Mock::new();
    let store = SharedStore::new(mock.clone()).with_bulkhead(1);
    mock.next([Some(Fault::Delay(Duration::from_millis(10)))]);
    let (first, second) = tokio::join!(store.get("k"), store.get("k"));
    assert_eq!(
        (first, second.unwrap_err().kind(), store.get("k").await),
        (Ok(None), ErrorKind::Overloaded, Ok(None))
    );
}

#[tokio::test]
async fn a_value_past_the_limit_is_too_large() {
    let store = store::open("memory:").unwrap();
    store.set("k", vec![0; 16 << 20], None).await.unwrap();
    assert_eq!(
        store.set("k", vec![0; 17 << 20], None).await.unwrap_err().kind(),
        ErrorKind::TooLarge
    );
}

#[tokio::test(start_paused = true)]
async fn namespaces_keep_their_entries_tags_and_flushes_apart() {
    let (_scope, origin) = world();
    let root = store::open("memory:").unwrap();
    let [a, b] = ["a", "b"].map(|name| {
        let _own_process = world();
        Process::on(root.namespace(name), &origin, |builder| builder)
    });
    assert_eq!((a.row(1).await, b.row(1).await), (Ok(Some(1)), Ok(Some(2))));
    a.store.invalidate_tag("all").await.unwrap();
    a.store.flush().await.unwrap();
    assert_eq!((a.row(1).await, b.cache.len(), b.row(1).await), (Ok(Some(3)), 1, Ok(Some(2))));
    root.flush().await.unwrap();
    assert_eq!(b.row(1).await, Ok(Some(4)));
}

#[tokio::test(start_paused = true)]
async fn a_near_store_answers_reads_and_the_far_one_decides_the_rest() {
    let (scope, origin) = world();
    let (far, near) = (Mock::new(), [Mock::new(), Mock::new()]);
    let stack = |near: &Mock| {
        SharedStore::new(far.clone()).behind(&SharedStore::new(near.clone()), secs(30))
    };
    let [a, b] = near.each_ref().map(|near| Process::on(stack(near), &origin, no_copies));
    let both = async || (a.row(1).await.unwrap().unwrap(), b.row(1).await.unwrap().unwrap());
    assert_eq!((both().await, both().await), ((1, 1), (1, 1)));
    let before = far.round_trips();
    assert_eq!((both().await, far.round_trips()), ((1, 1), before));

    b.cache.invalidate(&1).await.unwrap();
    assert_eq!((both().await, both().await), ((2, 2), (2, 2)));
    b.store.invalidate_tag("all").await.unwrap();
    assert_eq!((both().await, both().await), ((3, 3), (3, 3)));
    assert_eq!(
        [a.store.increment("n", 1, None).await, b.store.increment("n", 1, None).await],
        [Ok(1), Ok(2)]
    );

    near[0].always(Some(Fault::Fail(ErrorKind::Unavailable)));
    b.cache.invalidate(&1).await.unwrap();
    assert_eq!(both().await, (4, 4));
    near[0].always(None);
    scope.advance(secs(2));
    assert_eq!(both().await, (4, 4), "a copy that could not be deleted is not used");
}

#[tokio::test(start_paused = true)]
async fn a_read_that_a_write_overtakes_leaves_no_near_copy() {
    let far = Mock::new();
    let store = SharedStore::new(far.clone()).behind(&store::open("memory:").unwrap(), secs(30));
    store.set("k", "old", None).await.unwrap();
    far.next([Some(Fault::Delay(Duration::from_millis(10)))]);
    let (read, written) = tokio::join!(store.get("k"), store.set("k", "new", None));
    assert_eq!(
        (read, written, store.get("k").await),
        (Ok(Some("old".into())), Ok(()), Ok(Some("new".into())))
    );
}

#[tokio::test]
async fn stacks_on_one_near_store_keep_their_copies_apart() {
    let (far, near) = (store::open("memory:").unwrap(), store::open("memory:").unwrap());
    let [a, b] = ["a", "b"].map(|name| far.namespace(name).behind(&near, secs(30)));
    a.set("k", "a's", None).await.unwrap();
    assert_eq!(b.get("other").await, Ok(None));
    assert_eq!((a.get("k").await, b.get("k").await), (Ok(Some("a's".into())), Ok(None)));
}
