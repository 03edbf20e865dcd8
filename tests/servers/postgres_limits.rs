//! A Postgres that refuses logins, has few connections or has failed over.

use futures::future::join_all;
use memo_runtime::store::{self, SharedStore};
use memo_runtime::{ErrorKind, OnceError};

use crate::caches::*;
use crate::postgres::pool;
use memo_test_support::open;
use memo_test_support::postgres::Postgres;
use memo_test_support::relay::Relay;

fn own_and_lent(url: &str) -> [SharedStore; 2] {
    let patient = store::Options::default().timeout(std::time::Duration::from_secs(20));
    [open(url), SharedStore::with_options(store::Postgres::from_pool(pool(url, 4)), patient)]
}

async fn charge_many(store: &SharedStore) -> Vec<OnceError> {
    let (charges, first) = (charges(store), fastrand::u64(..u64::MAX / 2));
    let results = join_all((first..first + 40).map(|key| charge(&charges, key, 1))).await;
    results.into_iter().filter_map(Result::err).collect()
}

#[tokio::test]
async fn a_refused_login_is_backed_off_from_and_named() {
    let postgres = Postgres::start();
    postgres.add_role("app", "");
    postgres.ask("ALTER ROLE app PASSWORD 'rotated'");
    let stores = own_and_lent(&postgres.url_as("app", "sslmode=disable"));
    for store in &stores {
        let (rows, before) = (rows(store, "1h"), postgres.logged("password authentication failed"));
        join_all((0..100).map(|key| row(&rows, key, "value"))).await;
        for key in 100..200 {
            row(&rows, key, "value").await;
        }
        let error = store.get("key").await.unwrap_err();
        assert!(
            error.kind() == ErrorKind::Refused && error.to_string().contains("password"),
            "{error}"
        );
        assert!((1..10).contains(&(postgres.logged("password authentication failed") - before)));
    }
    postgres.ask("ALTER ROLE app PASSWORD 'app'");
    for store in &stores {
        until("it logs in again", async || store.ping().await.is_ok()).await;
    }
}

#[tokio::test]
async fn calls_wait_for_the_connections_that_work() {
    let postgres = Postgres::start();
    for (role, change) in [("limited", "CONNECTION LIMIT 1"), ("rotated", "PASSWORD 'other'")] {
        for is_lent in [0, 1] {
            let role = format!("{role}{is_lent}");
            postgres.add_role(&role, "");
            postgres.ask(&format!("CREATE SCHEMA AUTHORIZATION {role}"));
            let store = own_and_lent(&postgres.url_as(&role, "sslmode=disable"))[is_lent].clone();
            store.ping().await.unwrap();
            postgres.ask(&format!("ALTER ROLE {role} {change}"));
            let before = postgres.logged("FATAL");
            assert_eq!(charge_many(&store).await, [], "{role}");
            assert!((1..10).contains(&(postgres.logged("FATAL") - before)), "{role}");
        }
    }
}

#[tokio::test]
async fn the_bus_does_not_take_the_only_connection_and_none_at_all_is_named() {
    let postgres = Postgres::start();
    postgres.add_role("app", "CONNECTION LIMIT 1");
    let store = open(&postgres.url_as("app", ""));
    let rows = rows(&store, "1h");
    assert_eq!([row(&rows, 1, "first").await, row(&rows, 1, "second").await], ["first"; 2]);
    assert_eq!(rows.stats().store_errors, 0);

    let other = open(&postgres.url_as("app", ""));
    for _ in 0..5 {
        assert!(other.ping().await.unwrap_err().to_string().contains("too many connections"));
    }
}

#[test]
fn pool_size_is_the_number_for_all_runtimes_and_the_bus() {
    let postgres = Postgres::start();
    postgres.add_role("app", "");
    let store = open(&postgres.url_as("app", "pool_size=3"));
    let work = || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let rows = rows(&store, "1h");
        runtime.block_on(join_all((0..20).map(|key| row(&rows, key, "value"))));
        assert_eq!(rows.blocking().get_or_load(&99, String::new), "");
        assert_eq!((runtime.block_on(charge_many(&store)), rows.stats().store_errors), (vec![], 0));
    };
    std::thread::scope(|scope| {
        [(); 3].map(|()| scope.spawn(work)).map(|thread| thread.join().unwrap())
    });
    assert_eq!((postgres.sessions_of("app"), postgres.logged("authorized: user=app")), (3, 3));
}

#[tokio::test]
async fn a_runtime_that_is_blocked_holds_no_connection() {
    let postgres = Postgres::start();
    let store = open(&postgres.url("pool_size=1"));
    let mut unfinished = Box::pin(store.set("key", "value", None));
    assert!(futures::poll!(&mut unfinished).is_pending());
    let rows = rows(&store, "0s");
    assert_eq!(
        (rows.blocking().get_or_load(&1, String::new), rows.stats().store_errors),
        (String::new(), 0)
    );
}

#[tokio::test]
async fn one_read_only_error_retires_every_connection_and_the_bus() {
    let (old, new) = (Postgres::start(), Postgres::start());
    let relay = Relay::to(old.port);
    let url =
        old.url("sslmode=disable").replace(&format!(":{}", old.port), &format!(":{}", relay.port));
    let stores = own_and_lent(&url);
    let listening = rows(&stores[0], "1h");
    row(&listening, 1, "old").await;
    for store in &stores {
        assert_eq!(charge_many(store).await, []);
    }
    open(&new.url("")).ping().await.unwrap();
    old.set(&["default_transaction_read_only = on"]);
    relay.switch_to(new.port);
    for store in &stores {
        until("it meets the change", async || match store.set("key", "", None).await {
            Ok(()) => new.ask("SELECT count(*) FROM memo_store WHERE key = 'key'") == "1",
            Err(error) => error.to_string().contains("read-only"),
        })
        .await;
        assert_eq!(charge_many(store).await, []);
    }
    until("its copies go", async || listening.is_empty()).await;
    assert_hears(&listening, &rows(&open(&new.url("")), "1h"), 2).await;
}
