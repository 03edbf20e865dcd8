//! The Postgres store.

use std::time::Duration;

use memo_runtime::ErrorKind;
use memo_runtime::store::{self, conformance};

use crate::process::Fleet;
use crate::redis_fleet::shares_loads_and_invalidations;
use memo_test_support::postgres::Postgres;
use memo_test_support::{alone, eventually, open};

#[tokio::test]
async fn it_conforms_over_tls_and_checks_the_certificate_and_the_password() {
    let postgres = Postgres::start();
    let verified = |name| {
        postgres.url(&format!(
            "sslmode=verify-full&sslrootcert={}/{name}.pem",
            postgres.folder.path().display()
        ))
    };
    assert_eq!(conformance::check(&open(&verified("server"))).await, Ok(vec![]));
    assert_eq!(open(&postgres.url("sslmode=require")).ping().await, Ok(()));
    assert!(
        open(&verified("stranger")).ping().await.unwrap_err().to_string().contains("certificate")
    );
    let error = open(&postgres.url("").replace("se%2Fsame", "sesame")).ping().await.unwrap_err();
    assert_eq!((error.kind(), error.to_string().contains("sesame")), (ErrorKind::Refused, false));
}

#[tokio::test]
async fn many_may_create_a_named_table_at_once_and_expired_rows_are_swept() {
    let postgres = Postgres::start();
    let url = postgres.url("table=public.My%20%22cache%22;--");
    let stores = [(); 16].map(|()| open(&url));
    futures::future::try_join_all(stores.iter().map(|store| store.increment("n", 1, None)))
        .await
        .unwrap();
    let rows = || postgres.ask(r#"SELECT count(*) FROM "My ""cache"";--""#);
    postgres.ask(r#"INSERT INTO "My ""cache"";--" SELECT n::text::bytea, '', now() FROM generate_series(1, 2500) n"#);
    let store = open(&url);
    assert_eq!(store.increment("n", 0, None).await, Ok(16));
    let swept = async {
        while rows() != "1" {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), swept).await.unwrap();
}

#[tokio::test]
async fn a_table_of_format_1_opens() {
    let postgres = Postgres::start();
    postgres.ask(include_str!("../golden/postgres-1.sql"));
    let store = open(&postgres.url(""));
    assert_eq!(
        store.get_many(["kept", "later", "expired"]).await,
        Ok(vec![Some("1".into()), Some("2".into()), None])
    );
}

#[test]
fn a_fleet_shares_loads_and_invalidations() {
    let _alone = alone();
    shares_loads_and_invalidations(&Postgres::start().url(""));
}

#[test]
fn a_bad_url_names_its_cause() {
    for (url, cause) in [
        ("postgres:db", "`//`"),
        ("postgres://u:sesame@:1/db", "host"),
        ("postgres://u:sesame@h/db?sslmode=on", "sslmode"),
        ("postgres://u:sesame@h/db?pool_size=0", "pool_size"),
        ("postgres://u:sesame@h/db?colour=1", "parameter"),
        ("postgres://u:sesame@h/db?pool_size=1001", "pool_size"),
        (&format!("postgres://u:sesame@h/db?table={}", "t".repeat(64)), "63 bytes"),
        ("sqlite:", "path"),
        ("sqlite:a.db?max_size=big", "max_size"),
        ("memcached://u:sesame@h", "login"),
    ] {
        let error = store::open(url).unwrap_err().to_string();
        assert!(error.contains(cause) && !error.contains("sesame"), "{url}: {error}");
    }
}

#[tokio::test]
async fn a_lock_is_renewed_only_by_its_holder() {
    let postgres = Postgres::start();
    let lock =
        open(&postgres.url("")).lock("job").lease(Duration::from_secs(600)).auto_renew(false);
    let first = lock.try_acquire().await.unwrap().unwrap();
    assert!(first.renew().await.unwrap() && lock.try_acquire().await.unwrap().is_none());
    postgres.ask("UPDATE memo_store SET expires = now()");
    let second = lock.try_acquire().await.unwrap().unwrap();
    assert!(second.fence() > first.fence());
    assert_eq!(
        (first.renew().await, first.release().await, second.release().await),
        (Ok(false), Ok(false), Ok(true))
    );
}

#[tokio::test]
async fn the_databases_own_settings_weaken_nothing() {
    let mut postgres = Postgres::start();
    for setting in [
        "synchronous_commit = off",
        "wal_writer_delay = '10s'",
        "ssl = off",
        "default_transaction_isolation = 'repeatable read'",
    ] {
        postgres.ask(&format!("ALTER SYSTEM SET {setting}"));
    }
    postgres.restart();
    let store = open(&postgres.url(""));
    let counts = (0..40).map(|_| store.increment("n", 1, None));
    assert_eq!(futures::future::try_join_all(counts).await.unwrap().len(), 40);
    postgres.ask("CHECKPOINT");
    let once = memo_runtime::Once::builder().name("charge").store(&store).build().unwrap();
    let charge = |value| once.run(1, (), async move { Ok::<u8, memo_runtime::OnceError>(value) });
    assert_eq!(charge(1).await, Ok(1));
    postgres.restart();
    while store.ping().await.is_err() {}
    assert_eq!(charge(2).await, Ok(1));

    assert!(
        open(&postgres.url("sslrootcert=system")).ping().await.is_err(),
        "it fell back to plain text"
    );
}

#[tokio::test]
async fn a_request_that_timed_out_leaves_no_backend_waiting() {
    let postgres = Postgres::start();
    open(&postgres.url("")).ping().await.unwrap();
    let holder = pool(&postgres.url(""), 1).get().await.unwrap();
    holder.batch_execute("BEGIN; LOCK memo_store").await.unwrap();
    let store = store::open_with(
        &postgres.url(""),
        store::Options::default().timeout(Duration::from_secs(1)),
    )
    .unwrap();
    assert_eq!(store.get("key").await.unwrap_err().kind(), ErrorKind::Timeout);
    eventually("it has given up", || {
        postgres.ask("SELECT count(*) FROM pg_locks WHERE NOT granted") == "0"
    });
}

/// A pool such as an application has.
pub fn pool(url: &str, size: usize) -> deadpool_postgres::Pool {
    use deadpool_postgres::{Manager, Pool, tokio_postgres::NoTls};
    Pool::builder(Manager::new(url.parse().unwrap(), NoTls)).max_size(size).build().unwrap()
}

#[tokio::test]
async fn the_applications_pool_works_and_is_rid_of_a_connection_that_hangs() {
    let postgres = Postgres::start();
    let pool = pool(&postgres.url(""), 1);
    let store = store::SharedStore::new(store::Postgres::from_pool(pool.clone()));
    store.set("key", "value", None).await.unwrap();
    // The sweep that this has started gets the connection first.
    tokio::task::yield_now().await;
    let backend: i32 =
        pool.get().await.unwrap().query_one("SELECT pg_backend_pid()", &[]).await.unwrap().get(0);
    memo_test_support::signal(backend as u32, "STOP");
    let answers = [
        store.get("key").await.map_err(|error| error.kind()),
        store.get("key").await.map_err(|error| error.kind()),
    ];
    memo_test_support::signal(backend as u32, "CONT");
    assert_eq!(answers, [Err(ErrorKind::Timeout), Ok(Some("value".into()))]);
}

#[tokio::test(flavor = "multi_thread")]
async fn batches_that_name_the_same_keys_in_opposite_orders_do_not_deadlock() {
    let postgres = Postgres::start();
    let store = open(&postgres.url(""));
    let write = async |keys: Vec<u32>| {
        for _ in 0..10 {
            store.set_many(keys.iter().map(|key| (key.to_string(), "")), None).await.unwrap();
        }
    };
    tokio::join!(write((0..50).collect()), write((0..50).rev().collect()));
    assert_eq!(postgres.logged("deadlock detected"), 0);
}

#[tokio::test]
async fn a_new_table_is_closed_to_the_roles_of_a_web_api() {
    let postgres = Postgres::start();
    postgres.ask(
        "CREATE ROLE anon; CREATE ROLE authenticated; CREATE ROLE worker;
         ALTER DEFAULT PRIVILEGES IN SCHEMA public GRANT ALL ON TABLES TO anon, authenticated, worker",
    );
    open(&postgres.url("")).ping().await.unwrap();
    let may_use = |role| {
        postgres
            .ask(&format!("SELECT has_table_privilege('{role}', 'memo_store', 'SELECT, DELETE')"))
    };
    assert_eq!(["anon", "authenticated", "worker"].map(may_use), ["f", "f", "t"]);

    postgres.ask("GRANT SELECT ON memo_store TO anon");
    let fleet = Fleet::new(&postgres.url(""));
    assert_eq!(fleet.start().ask("ping"), "Ok(())");
    assert_eq!(fleet.warnings("REVOKE ALL ON \"public\".\"memo_store\""), 1);
}
