//! A failover behind one address, which leaves connections with the former master.

use memo_runtime::store::SharedStore;

use crate::caches::*;
use memo_test_support::open;
use memo_test_support::redis::{LOGIN, Redis, sentinel, url_at};
use memo_test_support::relay::Relay;

/// The former master becomes a replica that never catches up.
struct Pair {
    old: Redis,
    new: Redis,
    relay: Relay,
}

impl Pair {
    fn start() -> Self {
        let [old, new] = [(); 2].map(|()| Redis::start("repl-diskless-sync-delay 600"));
        Self { relay: Relay::to(old.port), old, new }
    }

    fn open(&self) -> SharedStore {
        open(&url_at(self.relay.port))
    }

    fn demote(&self) {
        assert_eq!(self.old.ask(&format!("REPLICAOF 127.0.0.1 {}", self.new.port)), "OK");
    }

    fn fail_over(&self) {
        self.demote();
        self.relay.switch_to(self.new.port);
    }
}

#[tokio::test]
async fn a_duplicate_gets_the_value_that_the_new_master_has() {
    let pair = Pair::start();
    let [here, there] = [(); 2].map(|()| charges(&pair.open()));
    assert_eq!(charge(&here, 0, 0).await, Ok(0));
    pair.fail_over();
    assert_eq!((charge(&there, 1, 1).await, charge(&here, 1, 2).await), (Ok(1), Ok(1)));
}

#[tokio::test]
async fn a_hit_is_never_the_former_masters() {
    let pair = Pair::start();
    let [here, there] = [(); 2].map(|()| rows(&pair.open(), "0s"));
    assert_eq!(row(&here, 1, "old").await, "old");
    pair.demote();
    assert_eq!(row(&here, 1, "loaded").await, "loaded", "while the address still leads there");
    pair.relay.switch_to(pair.new.port);
    there.set(&1, "new".to_owned()).await.unwrap();
    assert_eq!(row(&here, 1, "loaded").await, "new");
}

#[tokio::test]
async fn one_readonly_retires_every_connection_and_the_bus() {
    let pair = Pair::start();
    let store = pair.open();
    let (listening, charges) = (rows(&store, "1h"), charges(&store));
    row(&listening, 1, "old").await;
    charge(&charges, 1, 1).await.unwrap();
    pair.fail_over();
    store.set("key", "value", None).await.unwrap();
    assert_eq!(pair.new.ask("GET key"), "value");
    until("only the question is connected", async || pair.old.figure("connected_clients") == 1)
        .await;
    until("its copies go", async || listening.is_empty()).await;
    assert_hears(&listening, &rows(&pair.open(), "1h"), 2).await;
}

#[tokio::test]
async fn a_replica_can_still_be_read_on_purpose() {
    let pair = Pair::start();
    pair.old.ask("SET key value");
    pair.demote();
    let store = pair.open();
    assert_eq!(
        [store.get("key").await, store.get("key").await],
        [(); 2].map(|()| Ok(Some("value".into())))
    );
    assert!(store.set("key", "", None).await.unwrap_err().to_string().contains("READONLY"));
}

#[tokio::test]
async fn a_sentinel_user_needs_one_command() {
    let ([.., sentinel], url) = &sentinel();
    let rights = "-@all +sentinel|get-master-addr-by-name";
    assert_eq!(sentinel.ask(&format!("ACL SETUSER asker on >word {rights}")), "OK");
    let store = open(&format!("{url}?sentinel_user=asker&sentinel_password=word"));
    assert_eq!(charge(&charges(&store), 1, 7).await, Ok(7));
}

#[tokio::test]
async fn a_replica_gives_no_hit_however_it_says_what_it_is() {
    // `ROLE` and `INFO` say "slave", as `HELLO` does on some compatible servers.
    let without_hello = "rename-command HELLO \"\"\nuser all on >all ~* &* +@all";
    for (config, login) in [("", LOGIN), (without_hello, "all:all@"), (without_hello, LOGIN)] {
        let redis = Redis::start(config);
        let rows = rows(&open(&redis.url().replace(LOGIN, login)), "0s");
        row(&rows, 1, "old").await;
        assert_eq!(rows.get(&1).await.as_deref(), Some("old"));
        redis.ask(&format!("REPLICAOF 127.0.0.1 {}", memo_test_support::free_port()));
        assert_eq!((rows.get(&1).await, &*row(&rows, 1, "new").await), (None, "new"), "{login}");
    }
}

#[tokio::test]
async fn a_task_sees_its_own_invalidation_while_both_servers_are_masters() {
    let pair = Pair::start();
    let [here, there] = [(); 2].map(|()| rows(&pair.open(), "0s"));
    row(&there, 1, "old").await;
    assert_eq!(row(&here, 1, "unused").await, "old");
    tokio::time::sleep(std::time::Duration::from_millis(100)).await;
    pair.relay.switch_to(pair.new.port);
    here.invalidate(&1).await.unwrap();
    assert_eq!(row(&here, 1, "new").await, "new");
}

#[tokio::test]
async fn a_replica_is_not_logged_in_to_for_every_miss() {
    let pair = Pair::start();
    pair.demote();
    let rows = rows(&open_impatiently(&pair.old.url()), "0s");
    for key in 0..100 {
        row(&rows, key, "value").await;
    }
    assert!(pair.old.figure("total_connections_received") < 60);
}
