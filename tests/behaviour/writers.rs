//! `#[invalidates]`: what a writer invalidates, and when, however its body ends.

use std::panic::catch_unwind;
use std::sync::LazyLock;
use std::time::Duration;

use futures::FutureExt;
use memo_runtime::store::{Fault, Mock, SharedStore};
use memo_runtime::test_util::Scope;
use memo_runtime::{
    Cache, ErrorKind, OnceError, cached, invalidates, once, shutdown, shutdown_blocking,
};
use tokio::time::sleep;

use crate::support::*;

#[cached(handle = rows)]
async fn row(id: u64) -> u64 {
    id
}

#[cached(handle = members, tags = [format!("org:{org}")])]
fn member(org: &str, id: u64) -> u64 {
    id
}

/// Each load of `db` stands for one write.
#[invalidates(rows(id))]
async fn write(db: &Origin, id: u64) -> Row {
    db.load().await
}

#[invalidates(rows(id), detach)]
async fn write_detached(db: &Origin, id: u64) -> Row {
    db.load().await
}

#[invalidates(rows(id), tags = ["org:a"])]
fn write_blocking(db: &Origin, id: u64) -> Row {
    db.load_blocking()
}

fn fill() {
    for id in [1, 2] {
        row(id).now_or_never().unwrap();
    }
}

fn cached_rows() -> Vec<u64> {
    let mut ids: Vec<_> = rows().iter().map(|(id, _)| id).collect();
    ids.sort_unstable();
    ids
}

async fn begin(db: &Origin) -> Started<Row> {
    let db = db.clone();
    start(async move { write(&db, 1).await }).await
}

#[tokio::test(start_paused = true)]
async fn invalidates_after_the_body_whether_it_succeeds_or_fails() {
    let (_scope, db) = held_world();
    for (load, reply, result) in
        [(1, Reply::Value, Ok(Some(1))), (2, Reply::Down, Err(Failure::Down(2)))]
    {
        let writer = begin(&db).await;
        fill();
        db.release(load, reply).await;
        assert_eq!(writer.answer().await, result);
        assert_eq!(cached_rows(), [2]);
    }
    fill();
    sleep(secs(5)).await;
    assert_eq!(cached_rows(), [1, 2], "a body that returned is not repeated");
}

#[tokio::test(start_paused = true)]
async fn takes_keys_of_several_parts_whole_caches_and_tags() {
    #[invalidates(members(&org, id), self::rows(..))]
    async fn rename(org: String, mut id: u64) -> (String, u64) {
        id += 1;
        (org, id)
    }

    #[invalidates(tags = [format!("org:{org}")])]
    async fn dissolve(org: &str) {}

    let _scope = Scope::new().enter();
    let has = || [("a", 1), ("a", 2), ("b", 1)].map(|key| members().get(key).is_some());
    fill();
    let _ = (member("a", 1), member("a", 2), member("b", 1));
    assert_eq!(rename("a".to_owned(), 1).await, ("a".to_owned(), 2));
    assert_eq!((has(), rows().len()), ([false, true, true], 0));
    dissolve("b").await;
    assert_eq!(has(), [false, true, false]);
}

#[test]
fn takes_hand_built_caches() {
    static TOTALS: LazyLock<Cache<u8, u8>> = LazyLock::new(|| Cache::builder().build().unwrap());

    struct Repo {
        names: Cache<String, u8>,
    }

    impl Repo {
        #[invalidates(self.names(name), TOTALS(..), pairs(name, 1u8))]
        fn save(&self, name: &str, pairs: &Cache<(String, u8), u8>) {}
    }

    let repo = Repo { names: Cache::builder().build().unwrap() };
    let pairs: Cache<(String, u8), u8> = Cache::builder().build().unwrap();
    for name in ["a", "b"] {
        repo.names.blocking().set(name, 0).unwrap();
        pairs.blocking().set(&(name.to_owned(), 1), 0).unwrap();
    }
    TOTALS.blocking().set(&0, 0).unwrap();
    repo.save("a", &pairs);
    assert_eq!(repo.names.iter().collect::<Vec<_>>(), [("b".to_owned(), 0)]);
    assert_eq!(pairs.iter().collect::<Vec<_>>(), [(("b".to_owned(), 1), 0)]);
    assert!(TOTALS.is_empty());
}

#[tokio::test(start_paused = true)]
async fn arguments_are_dropped_before_the_invalidation() {
    /// A reader comes just before this commits.
    struct Transaction;

    impl Drop for Transaction {
        fn drop(&mut self) {
            fill();
        }
    }

    #[invalidates(rows(1))]
    async fn commit(_transaction: Transaction) {}

    #[invalidates(rows(2))]
    fn commit_blocking(_transaction: Transaction) {}

    let _scope = Scope::new().enter();
    commit(Transaction).await;
    assert_eq!(cached_rows(), [2]);
    commit_blocking(Transaction);
    assert_eq!(cached_rows(), [1]);
}

#[tokio::test(start_paused = true)]
async fn writer_that_is_cut_short_invalidates_at_once_and_a_second_later() {
    let (_scope, db) = held_world();
    for panics in [false, true] {
        let writer = begin(&db).await;
        fill();
        if panics {
            db.release(2, Reply::Panic).await
        } else {
            writer.cancel().await
        }
        assert_eq!(cached_rows(), [2]);
        fill();
        sleep(Duration::from_millis(990)).await;
        assert_eq!(cached_rows(), [1, 2]);
        sleep(Duration::from_millis(20)).await;
        assert_eq!(cached_rows(), [2]);
    }
}

#[test]
fn sync_writer_that_panics_repeats_without_a_runtime_and_shutdown_waits() {
    let (_scope, db) = world();
    let fill_both = || (fill(), member("a", 1));
    fill_both();
    db.replies(Reply::Panic);
    assert!(catch_unwind(|| write_blocking(&db, 1)).is_err());
    assert_eq!((cached_rows(), members().len()), (vec![2], 0));
    fill_both();
    shutdown_blocking(secs(30)).unwrap();
    assert_eq!((cached_rows(), members().len()), (vec![2], 0));
}

#[test]
fn repeat_outlives_the_runtime() {
    for is_paused in [false, true] {
        let (_scope, db) = held_world();
        let mut builder = tokio::runtime::Builder::new_current_thread();
        let runtime = builder.enable_time().start_paused(is_paused).build().unwrap();
        let _writer = runtime.block_on(begin(&db));
        fill();
        drop(runtime);
        assert_eq!(cached_rows(), [2]);
        fill();
        shutdown_blocking(secs(30)).unwrap();
        assert_eq!(cached_rows(), [2]);
    }
}

#[tokio::test(start_paused = true)]
async fn writer_that_is_dropped_outside_its_scope_invalidates_inside_it() {
    #[invalidates(tags = ["org:a"])]
    async fn hang() {
        std::future::pending().await
    }

    let scope = Scope::new();
    scope.run(async { member("a", 1) }).await;
    assert_eq!(scope.run(hang()).now_or_never(), None);
    let _entered = scope.enter();
    assert!(members().is_empty());
    assert_eq!(
        shutdown(Duration::from_millis(500)).await.map_err(|left| left.writes > 0),
        Err(true)
    );
    member("a", 1);
    shutdown(secs(5)).await.unwrap();
    assert!(members().is_empty());
}

#[tokio::test(start_paused = true)]
async fn detached_writer_outlives_its_caller_and_shutdown_waits() {
    let (_scope, db) = held_world();
    let own = db.clone();
    start(async move { write_detached(&own, 1).await }).await.cancel().await;
    assert_eq!(shutdown(secs(5)).await.unwrap_err().writes, 1);
    fill();
    db.release(1, Reply::Value).await;
    assert_eq!(cached_rows(), [2]);
    shutdown(Duration::ZERO).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn detached_writer_hands_its_caller_the_result_or_the_panic() {
    let (_scope, db) = world();
    fill();
    assert_eq!(write_detached(&db, 1).await, Ok(Some(1)));
    assert_eq!(cached_rows(), [2]);
    db.replies(Reply::Panic);
    let panic = tokio::spawn(async move { write_detached(&db, 2).await }).await.unwrap_err();
    assert_eq!(panic.into_panic().downcast_ref(), Some(&"the origin panicked"));
    assert!(rows().is_empty());
}

#[tokio::test(start_paused = true)]
async fn detached_writer_carries_task_locals() {
    tokio::task_local!(static TENANT: u8);

    #[invalidates(rows(..), detach, carry = [TENANT])]
    async fn tenant() -> Option<u8> {
        TENANT.try_with(|tenant| *tenant).ok()
    }

    let _scope = Scope::new().enter();
    assert_eq!(TENANT.scope(7, tenant()).await, Some(7));
}

#[tokio::test(start_paused = true)]
async fn with_once_in_either_order_it_invalidates_when_the_body_ends() {
    #[once(key = id, skip(db))]
    #[invalidates(rows(id))]
    async fn below(db: Origin, id: u64) -> Result<bool, OnceError> {
        Ok(db.load().await.is_ok())
    }

    #[invalidates(rows(id))]
    #[once(key = id, skip(db))]
    async fn above(db: Origin, id: u64) -> Result<bool, OnceError> {
        Ok(db.load().await.is_ok())
    }

    for call in [|db| below(db, 1).boxed(), |db| above(db, 1).boxed()] {
        let (_scope, db) = held_world();
        start(call(db.clone())).await.cancel().await;
        sleep(secs(5)).await;
        fill();
        db.release(1, Reply::Value).await;
        assert_eq!(cached_rows(), [2]);
        fill();
        assert_eq!(call(db.clone()).await, Ok(true));
        assert_eq!(cached_rows(), [1, 2], "a duplicate writes nothing");
    }
}

/// Two processes' caches on one store, with the key 1 in it.
async fn two_processes() -> (Mock, [Cache<u64, u64>; 2]) {
    let mock = Mock::new();
    let caches = [(); 2].map(|()| {
        let builder = Cache::builder().name("rows").store(SharedStore::new(mock.clone()));
        builder.ttl("1h").local_ttl("0s").build().unwrap()
    });
    caches[0].set(&1, 1).await.unwrap();
    (mock, caches)
}

#[invalidates(cache(1u64))]
async fn write_shared(cache: Cache<u64, u64>, db: Origin) -> Row {
    db.load().await
}

#[tokio::test(start_paused = true)]
async fn store_that_is_down_changes_no_result_and_gets_a_replay() {
    let (_scope, db) = world();
    let (mock, [own, other]) = two_processes().await;
    mock.always(Some(Fault::Fail(ErrorKind::Unavailable)));
    assert_eq!(write_shared(own, db).await, Ok(Some(1)));
    mock.always(None);
    assert_eq!(other.get(&1).await, Some(1));
    shutdown(secs(60)).await.unwrap();
    assert_eq!(other.get(&1).await, None);
}

#[tokio::test(start_paused = true)]
async fn dropped_writer_reaches_a_slow_store_both_times() {
    let (_scope, db) = held_world();
    let (mock, [own, other]) = two_processes().await;
    let writer = start(write_shared(own, db)).await;
    mock.next([Some(Fault::Hang)]);
    writer.cancel().await;
    assert_eq!(other.get(&1).await, None);
    other.set(&1, 1).await.unwrap();
    shutdown(secs(60)).await.unwrap();
    assert_eq!(other.get(&1).await, None);
}

#[tokio::test(start_paused = true)]
async fn invalidates_in_the_order_written_and_finishes_if_dropped_between() {
    #[invalidates(cache(1u64), rows(1))]
    async fn write_both(cache: Cache<u64, u64>) {}

    let _scope = Scope::new().enter();
    let (mock, [own, _]) = two_processes().await;
    fill();
    mock.next([Some(Fault::Hang)]);
    let writer = start(write_both(own)).await;
    assert_eq!(cached_rows(), [1, 2]);
    writer.cancel().await;
    assert_eq!(cached_rows(), [2]);
}
