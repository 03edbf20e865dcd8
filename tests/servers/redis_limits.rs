//! A Redis that is full, has paused its writes or turns connections away.

use std::time::Duration;

use futures::future::join_all;
use memo_runtime::store::SharedStore;
use memo_runtime::{ErrorKind, Once, OnceError, OnceState};

use crate::caches::*;
use memo_test_support::open;
use memo_test_support::redis::{LOGIN, Redis};

#[tokio::test]
async fn a_set_or_a_refresh_that_cannot_be_written_removes_the_old_value() {
    let redis = Redis::start("");
    let [writer, reader] = ["0s", "1h"].map(|local_ttl| rows(&open(&redis.url()), local_ttl));
    for key in 1..=3 {
        row(&reader, key, "old").await;
    }
    redis.ask("CONFIG SET maxmemory 1");
    assert!(writer.set(&1, "new".to_owned()).await.unwrap_err().to_string().contains("full"));
    assert_eq!(writer.refresh(&2, || async { "new".to_owned() }).await, "new");
    until("the other process hears", async || reader.len() == 1).await;
    let now = join_all([1, 2, 3].map(|key| row(&writer, key, "new"))).await;
    assert_eq!(now, ["new", "new", "old"]);
}

#[tokio::test]
async fn leases_are_renewed_while_it_is_full() {
    let redis = Redis::start("");
    let store = open(&redis.url());
    let once: Once<u64, (), u64> =
        Once::builder().name("slow").lease("3s").store(&store).build().unwrap();
    let lock =
        store.lock("job").lease(Duration::from_secs(3)).try_acquire().await.unwrap().unwrap();
    let (end, ended) = tokio::sync::oneshot::channel();
    let run = once.run(1, (), async { Ok::<_, OnceError>(ended.await.unwrap()) });
    let watch = async {
        until("it runs", async || once.state(&1).await == Ok(OnceState::Running)).await;
        redis.ask("CONFIG SET maxmemory 1");
        tokio::time::sleep(Duration::from_secs(4)).await;
        assert_eq!((once.state(&1).await, lock.renew().await), (Ok(OnceState::Running), Ok(true)));
        end.send(7).unwrap();
    };
    assert_eq!(tokio::join!(run, watch).0, Ok(7));
    redis.ask("CONFIG SET maxmemory 0");
    until("its end is recorded", async || once.state(&1).await == Ok(OnceState::Done(7))).await;
}

#[tokio::test]
async fn hits_go_on_while_writes_are_paused() {
    let redis = Redis::start("");
    let rows = rows(&open_impatiently(&redis.url()), "0s");
    row(&rows, 0, "stored").await;
    redis.ask("CLIENT PAUSE 600000 WRITE");
    let misses = join_all((1..=8).map(|key| row(&rows, key, "loaded")));
    let hit = async {
        until("a write is held", async || redis.figure("blocked_clients") > 0).await;
        row(&rows, 0, "loaded").await
    };
    assert_eq!(tokio::join!(misses, hit), (vec!["loaded".to_owned(); 8], "stored".to_owned()));
    let invalidate = async |key| rows.invalidate(&key).await.unwrap_err().kind();
    join_all([1, 2, 3].map(invalidate)).await;
    assert_eq!(invalidate(4).await, ErrorKind::Overloaded);
    assert_eq!(row(&rows, 0, "loaded").await, "stored", "while the breaker stops writes");
}

/// Gives an error that names `cause`, after few of the many calls have tried to connect.
async fn assert_backs_off(store: &SharedStore, cause: &str) {
    let rows = rows(store, "1h");
    join_all((0..100).map(|key| row(&rows, key, "value"))).await;
    for key in 100..200 {
        row(&rows, key, "value").await;
    }
    let error = store.get("key").await.unwrap_err();
    assert!(error.to_string().contains(cause), "{error}");
}

#[tokio::test]
async fn a_refused_login_is_backed_off_from_and_named() {
    let redis = Redis::start("user app on >rotated ~* &* +@all");
    let store = open(&redis.url().replace(LOGIN, "app:former@"));
    assert_backs_off(&store, "password").await;
    assert!(redis.calls("auth") < 10);
    redis.ask("ACL SETUSER app >former");
    until("it logs in again", async || store.ping().await.is_ok()).await;
}

#[tokio::test]
async fn at_the_client_limit_the_connection_that_works_does_everything() {
    let redis = Redis::start("");
    let store = open(&redis.url());
    store.ping().await.unwrap();
    let mut admin =
        redis::Client::open(redis.url().replace(LOGIN, "")).unwrap().get_connection().unwrap();
    redis::cmd("CONFIG").arg(&["SET", "maxclients", "2"]).exec(&mut admin).unwrap();
    let charges = charges(&store);
    assert_eq!(join_all((0..20).map(|key| charge(&charges, key, 1))).await, vec![Ok(1); 20]);

    assert_backs_off(&open(&redis.url()), "maxclients").await;
    let info: redis::InfoDict = redis::cmd("INFO").query(&mut admin).unwrap();
    assert!((1..30).contains(&info.get::<u64>("rejected_connections").unwrap()));
}
