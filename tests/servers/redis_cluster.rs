//! A Redis Cluster whose slots move and whose nodes fail.

use futures::future::join_all;
use memo_runtime::BreakerState;
use memo_runtime::store::{self, Op, Reply, SharedStore, conformance};

use crate::caches::*;
use memo_test_support::redis::{Redis, cluster, cluster_node, cluster_with};
use memo_test_support::{eventually, open};

fn through_the_applications_client(nodes: &[Redis]) -> SharedStore {
    let client = redis::cluster::ClusterClient::builder(nodes.iter().map(Redis::url)).retries(0);
    let nodes = nodes.iter().map(|node| redis::Client::open(node.url()).unwrap()).collect();
    let patient = store::Options::default().timeout(std::time::Duration::from_secs(20));
    SharedStore::with_options(store::Redis::from_cluster(client.build().unwrap(), nodes), patient)
}

/// Counts on two keys of one slot, before, while and after the slot moves.
async fn assert_follows_a_slot(nodes: &[Redis; 3], store: &SharedStore) {
    let count = async |expected| {
        let ops = ["{b}stays", "{b}moves", "{b}stays"].map(|key| Op::increment(key, 1, None));
        let counts = [2 * expected - 1, expected, 2 * expected].map(Reply::Count);
        assert_eq!(store.execute(&ops).await.as_deref(), Ok(&counts[..]));
    };
    let migrate = |key| {
        assert_eq!(nodes[0].ask(&format!("MIGRATE 127.0.0.1 {} {key} 0 5000", nodes[1].port)), "OK")
    };
    count(1).await;
    let [from, to] = [0, 1].map(|at| nodes[at].ask("CLUSTER MYID"));
    nodes[1].ask(&format!("CLUSTER SETSLOT 3300 IMPORTING {from}"));
    nodes[0].ask(&format!("CLUSTER SETSLOT 3300 MIGRATING {to}"));
    migrate("{b}moves");
    count(2).await;
    migrate("{b}stays");
    for node in [1, 0, 2] {
        nodes[node].ask(&format!("CLUSTER SETSLOT 3300 NODE {to}"));
    }
    count(3).await;
}

#[tokio::test]
async fn no_increment_is_repeated_or_lost_while_a_slot_moves_even_if_no_host_is_named() {
    for config in ["", "cluster-preferred-endpoint-type unknown-endpoint"] {
        let (nodes, url) = cluster_with(config);
        assert_follows_a_slot(&nodes, &open(&url)).await;
    }
}

#[tokio::test]
async fn the_applications_client_follows_a_slot_and_conforms() {
    let (nodes, _) = cluster();
    let store = through_the_applications_client(&nodes);
    assert_follows_a_slot(&nodes, &store).await;
    assert_eq!(conformance::check(&store).await, Ok(vec![]));
}

#[tokio::test]
async fn a_dead_or_frozen_node_costs_the_others_neither_connections_nor_the_breaker() {
    for signal in ["KILL", "STOP"] {
        let (nodes, url) = cluster_with("cluster-require-full-coverage no");
        let store = open_impatiently(&url);
        store.set_many(["a", "b", "c"].map(|key| (key, key)), None).await.unwrap();
        store.get_many(["a", "b", "c"]).await.unwrap();
        let before = nodes[0].figure("total_connections_received");

        nodes[2].process.signal(signal);
        for _ in 0..2 {
            assert!(join_all((0..5).map(|_| store.get("a"))).await.iter().all(Result::is_err));
            assert_eq!(store.breaker(), BreakerState::Closed);
            assert_eq!(store.get("b").await, Ok(Some("b".into())), "{signal}");
        }
        assert!(store.delete_many(["a", "b"]).await.is_err());
        assert_eq!(store.get("b").await, Ok(None), "a batch does what it can");
        assert_eq!(nodes[0].figure("total_connections_received"), before + 1, "{signal}");
    }
}

#[tokio::test]
async fn a_replica_that_takes_over_is_found() {
    let (mut nodes, url) = cluster_with("repl-diskless-sync-delay 0");
    let (replica, bus) = cluster_node("");
    nodes[0].ask(&format!("CLUSTER MEET 127.0.0.1 {} {bus}", replica.port));
    let (master, id) = (nodes[0].ask("CLUSTER MYID"), replica.ask("CLUSTER MYID"));
    eventually("it replicates", || replica.ask(&format!("CLUSTER REPLICATE {master}")) == "OK");
    let store = open(&url);
    store.set("b", "kept", None).await.unwrap();
    eventually("it has caught up and is known", || {
        replica.ask("DBSIZE") == "1"
            && nodes
                .iter()
                .all(|node| node.ask(&format!("CLUSTER REPLICAS {master}")).contains(&id))
    });
    nodes[0].process.kill();
    until("the key is back", async || store.get("b").await == Ok(Some("kept".into()))).await;
}
