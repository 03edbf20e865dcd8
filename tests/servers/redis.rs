//! The Redis store in each of its forms.

use memo_runtime::store::{self, Op, SharedStore, conformance};
use memo_runtime::{ErrorKind, cached};

use crate::caches::*;
use memo_test_support::redis::{Redis, cluster, sentinel};
use memo_test_support::{eventually, free_port, open};

async fn assert_conforms(url: &str) {
    assert_eq!(conformance::check(&open(url)).await, Ok(vec![]));
}

#[tokio::test]
async fn one_server_conforms() {
    assert_conforms(&Redis::start("").url()).await;
}

#[tokio::test]
async fn a_master_under_sentinel_conforms() {
    let (_servers, url) = sentinel();
    assert_conforms(&url).await;
}

#[tokio::test]
async fn a_cluster_conforms_and_is_followed_while_a_slot_moves() {
    let (nodes, url) = cluster();
    assert_conforms(&url).await;

    let store = open(&url);
    let count = async || store.increment("b", 1, None).await.unwrap();
    assert_eq!((count().await, nodes[0].ask("CLUSTER KEYSLOT b")), (1, "3300".into()));
    let [from, to] = [0, 1].map(|at| nodes[at].ask("CLUSTER MYID"));
    nodes[1].ask(&format!("CLUSTER SETSLOT 3300 IMPORTING {from}"));
    nodes[0].ask(&format!("CLUSTER SETSLOT 3300 MIGRATING {to}"));
    assert_eq!(nodes[0].ask(&format!("MIGRATE 127.0.0.1 {} b 0 5000", nodes[1].port)), "OK");
    assert_eq!(count().await, 2);
    let take =
        [Op::set("{b}lease", "", None), Op::swap("{b}record", None, Some("mine".into()), None)];
    assert_eq!(
        store.execute(&take).await.unwrap()[1],
        store::Reply::Done(true),
        "as `once` takes a key"
    );
    assert_eq!(store.get_many(["b", "{b}x"]).await.unwrap(), [Some("2".into()), None]);
    for node in [1, 0, 2] {
        nodes[node].ask(&format!("CLUSTER SETSLOT 3300 NODE {to}"));
    }
    store.execute(&[Op::increment("b", 1, None), Op::increment("b", 1, None)]).await.unwrap();
    assert_eq!(nodes[1].ask("GET b"), "4");
}

#[tokio::test]
async fn the_documented_user_is_denied_nothing_and_can_do_with_its_own_keys() {
    let redis = Redis::start("");
    redis.ask("ACL SETUSER memo resetkeys ~memo:* ~memo-once:* ~memo-lock:*");
    let [here, there] = [(); 2].map(|()| open(&format!("{}/2", redis.url())));
    assert_hears(&rows(&here, "1h"), &rows(&there, "1h"), 1).await;
    assert_eq!(charge(&charges(&here), 1, 7).await, Ok(7));
    here.invalidate_tag("tag").await.unwrap();
    assert!(here.lock("job").try_acquire().await.unwrap().is_some());
    // The client also tries to tell the server its name, and does without.
    let log = redis.ask("ACL LOG");
    let denied = log.split("object\n").skip(1).filter(|rest| !rest.starts_with("client"));
    assert_eq!(denied.count(), 0, "{log}");
}

#[tokio::test]
async fn a_database_parameter_a_socket_and_quotes_all_lead_to_the_same_key() {
    let folder = tempfile::tempdir().unwrap();
    let socket = format!("{}/redis.sock", folder.path().display());
    let redis = Redis::start_in(
        folder,
        &format!("unixsocket {socket}\nuser app on >sesame ~* &* +@all"),
        false,
    );
    open(&format!("{}/2", redis.url())).set("key", "two", None).await.unwrap();
    for url in [
        format!("{}?db=2", redis.url()),
        format!("\"{}/2?db=2\"\r\n", redis.url()),
        format!("'{}/2'", redis.url()),
        format!("redis+unix://app:sesame@{socket}?db=2"),
        format!("unix:{socket}?db=2&user=app&pass=sesame"),
    ] {
        assert_eq!(open(&url).get("key").await, Ok(Some("two".into())), "{url}");
    }
}

#[tokio::test]
async fn passwords_users_and_databases() {
    let redis = Redis::start("requirepass p@ss/word\nuser app on >sesame ~app:* &memo:* +@all");
    let at = |login: &str, database| {
        open(&format!("redis://{login}127.0.0.1:{}/{database}", redis.port))
    };
    at(":p%40ss%2Fword@", 3).set("app:key", "three", None).await.unwrap();
    assert_eq!(at("app:sesame@", 3).namespace("app").get("key").await, Ok(Some("three".into())));
    assert_eq!(at("app:sesame@", 0).get("app:key").await, Ok(None));
    for login in ["", ":hunter2@", "app:hunter2@", "app:sesame@"] {
        let error = at(login, 0).get("hunter2").await.unwrap_err();
        assert!(
            error.kind() == ErrorKind::Refused && !format!("{error} {error:?}").contains("hunter2"),
            "{login}: {error:?}"
        );
    }
}

#[test]
fn a_bad_url_names_its_cause_and_never_its_password() {
    for (url, cause) in [
        ("hunter2@host", "known scheme"),
        ("user:hunter2@host:6379", "known scheme"),
        ("redis:hunter2@host", "needs `//`"),
        ("redis://:hunter2@", "host"),
        ("redis://:hunter2@host:99999", "port"),
        ("redis://user:hunter2/x@host", "write `/` as %2F"),
        ("redis://:hunter2@host/one", "database"),
        ("redis://hunter2@host", "user without a password"),
        ("redis://:hunter2%ff@host", "UTF-8"),
        ("redis://host?password=hunter2", "takes none"),
        ("redis://:hunter2@a,b", "several hosts"),
        ("redis+cluster://:hunter2@a,b/1", "only 0"),
        ("redis+sentinel://:hunter2@a", "master's name"),
        ("redis+ring://:hunter2@a", "cluster and sentinel"),
        ("rediss://:hunter2@a?ca_file=/no/such/file", "`ca_file` that cannot be read"),
        ("redis://:hunter2@a/1?db=2", "another in `db`"),
        ("redis://:hunter2@a?insecure=true", "unknown parameter"),
        ("rediss://:hunter2@a?insecure=yes", "true or false"),
        ("redis+unix://:hunter2@redis.sock", "whole path"),
        ("\"redis://:hunter2@a", "quote"),
        ("memory:hunter2", "takes none"),
    ] {
        let error = store::open(url).unwrap_err();
        let shown = format!("{error} {error:?}");
        assert!(
            error.kind() == ErrorKind::InvalidConfig
                && shown.contains(cause)
                && !shown.contains("hunter2"),
            "{url}: {shown}"
        );
    }
    for url in [" REDIS://Host/ \n", "valkey://[::1]:7000/2", "rediss+cluster://u:p@a:1, b:2"] {
        store::open(url).unwrap();
    }
}

#[test]
fn any_runtime_or_none_can_use_a_store_that_another_has_used() {
    static STORE: std::sync::OnceLock<SharedStore> = std::sync::OnceLock::new();
    #[cached(store = STORE.get().unwrap(), local_ttl = "0s", name = "echo", key = (), handle = echoes)]
    async fn echo(n: u8) -> u8 {
        n
    }
    #[cached(store = STORE.get().unwrap(), local_ttl = "0s", name = "echo", key = ())]
    fn echo_blocking(n: u8) -> u8 {
        n
    }
    let redis = Redis::start("");
    STORE.get_or_init(|| open(&redis.url()));
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let idle = runtime();
    assert_eq!(
        [runtime().block_on(echo(1)), idle.block_on(echo(2)), runtime().block_on(echo(3))],
        [1; 3]
    );
    assert_eq!(
        [
            futures::executor::block_on(echo(4)),
            echo_blocking(5),
            idle.block_on(async { echo_blocking(6) })
        ],
        [1; 3]
    );
    assert_eq!(echoes().stats().store_errors, 0);
    drop(idle);
    eventually("connections close with their runtimes", || {
        redis.ask("CLIENT LIST").lines().count() == 2
    });
}

#[tokio::test]
async fn the_first_request_after_a_restart_succeeds() {
    let mut redis = Redis::start("");
    let store = open(&redis.url());
    store.set("key", "old", None).await.unwrap();
    redis.restart();
    assert_eq!(store.get("key").await, Ok(None));
}

#[test]
fn on_remove_may_use_the_store_when_the_bus_removes_a_copy() {
    let redis = Redis::start("");
    let cache =
        |name| memo_runtime::Cache::<u8, u8>::builder().name(name).store(open(&redis.url()));
    let (inner, (sender, heard)) = (cache("inner").build().unwrap(), std::sync::mpsc::channel());
    let hook = move |_: &u8, _: &u8, _| _ = sender.send(inner.blocking().get_or_load(&1, || 2));
    let (listening, other) =
        (cache("outer").on_remove(hook).build().unwrap(), cache("outer").build().unwrap());
    assert_eq!(listening.blocking().get_or_load(&1, || 1), 1);
    other.blocking().invalidate(&1).unwrap();
    assert_eq!(heard.recv_timeout(std::time::Duration::from_secs(60)), Ok(2));
}

#[tokio::test]
async fn a_server_that_may_evict_says_so() {
    use store::{Retention, Store};
    for (config, retention) in [
        ("maxmemory 100mb", Retention::Keeps),
        ("maxmemory 100mb\nmaxmemory-policy volatile-lru", Retention::MayEvict),
    ] {
        let redis = Redis::start(config);
        let client = ::redis::Client::open(redis.url()).unwrap();
        assert_eq!(store::Redis::from_client(client).retention().await, Ok(retention));
    }
}

#[tokio::test]
async fn a_write_after_the_server_has_closed_an_idle_connection_succeeds() {
    let redis = Redis::start("timeout 1");
    let store = open(&redis.url());
    assert_eq!(store.increment("n", 1, None).await, Ok(1));
    eventually("it is closed", || redis.ask("CLIENT LIST").lines().count() == 1);
    let counts = tokio::join!(store.increment("n", 1, None), store.increment("other", 1, None));
    assert_eq!(counts, (Ok(2), Ok(1)));
}

#[tokio::test]
async fn a_cluster_is_followed_to_a_new_master_and_a_lost_one_fails_only_its_share() {
    let (mut nodes, url) = cluster();
    let store = open(&url);
    store.set_many(["a", "b", "c"].map(|key| (key, key)), None).await.unwrap();

    let bus = free_port();
    let new = Redis::start(&format!("cluster-enabled yes\ncluster-port {bus}"));
    nodes[0].ask(&format!("CLUSTER MEET 127.0.0.1 {} {bus}", new.port));
    let [from, to] = [&nodes[0], &new].map(|node| node.ask("CLUSTER MYID"));
    eventually("it has joined", || {
        new.ask("CLUSTER INFO").contains("cluster_state:ok")
            && new.ask(&format!("CLUSTER SETSLOT 3300 IMPORTING {from}")) == "OK"
            && nodes[0].ask(&format!("CLUSTER SETSLOT 3300 MIGRATING {to}")) == "OK"
    });
    assert_eq!((store.increment("{b}new", 1, None).await, new.ask("DBSIZE")), (Ok(1), "1".into()));

    // The last master has "a".
    nodes.iter().for_each(|node| _ = node.ask("CONFIG SET cluster-require-full-coverage no"));
    nodes[2].process.signal("STOP");
    let later = store::open_with(
        &url,
        store::Options::default().timeout(std::time::Duration::from_secs(3)),
    )
    .unwrap();
    assert_eq!(later.get("b").await, Ok(Some("b".into())), "a frozen node stops no connection");
    nodes[2].process.kill();
    let keys: Result<Vec<_>, _> = futures::TryStreamExt::try_collect(open(&url).keys("")).await;
    assert_eq!(keys.map_err(|error| error.kind()), Err(ErrorKind::Unavailable));
}
