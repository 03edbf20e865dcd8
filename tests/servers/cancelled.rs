//! Requests whose callers give up before the store's deadline.

use std::time::Duration;

use futures::future::join_all;
use memo_runtime::store::{self, Options};
use tokio::time::timeout;

use crate::caches::*;
use crate::memcached;
use memo_test_support::open;
use memo_test_support::postgres::Postgres;
use memo_test_support::redis::{Redis, cluster_with, url_at};
use memo_test_support::relay::Relay;

const PATIENCE: Duration = Duration::from_millis(200);

#[tokio::test]
async fn a_cancelled_trial_of_a_nodes_breaker_lets_the_next_request_try() {
    let (mut nodes, url) = cluster_with("cluster-require-full-coverage no");
    let options = Options::default().timeout(Duration::from_secs(600));
    let store = store::open_with(&url, options.circuit_breaker(1, PATIENCE)).unwrap();
    store.get_many(["a", "b"]).await.unwrap();
    // The last node has the key "a".
    nodes[2].process.kill();
    store.get("a").await.unwrap_err();
    nodes[2].restart();
    nodes[2].process.signal("STOP");
    until("a trial is cancelled", async || timeout(PATIENCE, store.get("a")).await.is_err()).await;
    nodes[2].process.signal("CONT");
    until("it answers", async || store.get("a").await.is_ok()).await;
}

#[tokio::test]
async fn a_dead_connection_is_replaced_although_no_request_reaches_its_deadline() {
    let [old, new] = [(); 2].map(|()| Redis::start(""));
    let relay = Relay::to(old.port);
    let store = open_impatiently(&url_at(relay.port));
    store.get("key").await.unwrap();
    old.process.signal("STOP");
    relay.switch_to(new.port);
    until("it answers", async || timeout(PATIENCE, store.get("key")).await == Ok(Ok(None))).await;
}

#[tokio::test]
async fn a_cancelled_login_leaves_the_next_request_to_log_in() {
    let (redis, other) = (Redis::start(""), Redis::start(""));
    let relay = Relay::to(redis.port);
    let store = open(&url_at(relay.port));
    redis.process.signal("STOP");
    assert!(timeout(PATIENCE, store.get("key")).await.is_err());
    relay.switch_to(other.port);
    assert_eq!(store.get("key").await, Ok(None));
}

#[tokio::test]
async fn statements_that_nobody_waits_for_give_up_their_connections_and_their_sessions() {
    let postgres = Postgres::start();
    let options = Options::default().timeout(Duration::from_secs(600));
    let store = store::open_with(&postgres.url("pool_size=2"), options).unwrap();
    store.set("locked", "", None).await.unwrap();
    let url = postgres.url("sslmode=disable");
    let config = deadpool_postgres::Config { url: Some(url), ..Default::default() };
    let pool = config.create_pool(None, deadpool_postgres::tokio_postgres::NoTls).unwrap();
    let holder = pool.get().await.unwrap();
    holder.batch_execute("BEGIN; SELECT * FROM memo_store FOR UPDATE").await.unwrap();

    let blocked = || postgres.ask("SELECT count(*) FROM pg_locks WHERE NOT granted");
    tokio::select! {
        _ = join_all([store.delete("locked"), store.delete("locked")]) => panic!("it is locked"),
        () = until("both wait", async || blocked() == "2") => {}
    }
    assert_eq!(store.get("other").await, Ok(None));
    until("the server has given them up", async || blocked() == "0").await;
}

#[tokio::test]
async fn a_lock_is_given_back_wherever_the_request_for_it_is_cancelled() {
    let (redis, postgres) = (Redis::start(""), Postgres::start());
    let ((_nodes, cluster), (_memcached, addresses)) =
        (cluster_with(""), memcached::servers::<1>());
    for url in [redis.url(), cluster, postgres.url(""), memcached::url(&addresses)] {
        let store = open(&url);
        store.set("other", "", None).await.unwrap();
        for round in 0..24 {
            let lock = store.lock(&round.to_string()).lease(Duration::from_secs(3600));
            // The request for the lock shares a pipeline with these.
            let mut others = Box::pin(join_all([(); 3].map(|()| store.set("other", "", None))));
            let is_done = futures::poll!(&mut others).is_ready();
            let mut cancelled = Box::pin(lock.try_acquire());
            for _ in 0..round % 4 {
                if futures::poll!(&mut cancelled).is_ready() {
                    break;
                }
                tokio::task::yield_now().await;
            }
            if round % 4 == 0 {
                drop(futures::poll!(&mut cancelled));
            }
            drop(cancelled);
            // This runtime's connection sends nothing meanwhile, so the release gets ahead.
            std::thread::sleep(Duration::from_millis(5));
            if !is_done {
                others.await;
            }
            store.set("other", "", None).await.unwrap();
            let next = lock.acquire(Duration::from_secs(20)).await.unwrap();
            assert!(next.is_some(), "{url}, round {round}");
        }
    }
}
