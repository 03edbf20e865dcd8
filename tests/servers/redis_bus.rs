//! The bus on a Redis that still answers, and no longer hears.

use memo_test_support::redis::{Redis, cluster, cluster_node, cluster_url, url_at};
use memo_test_support::relay::Relay;
use memo_test_support::{eventually, open};

use crate::caches::*;

/// Adds a node without slots to a Cluster.
fn join(nodes: &[Redis]) -> Redis {
    let (new, bus) = cluster_node("");
    nodes[0].ask(&format!("CLUSTER MEET 127.0.0.1 {} {bus}", new.port));
    let id = new.ask("CLUSTER MYID");
    eventually("it has joined", || {
        new.ask("CLUSTER INFO").contains("cluster_state:ok")
            && nodes.iter().all(|node| node.ask("CLUSTER NODES").contains(&id))
    });
    new
}

/// As `redis-cli --cluster del-node` does. The server goes on running.
fn remove(leaving: &Redis, others: &[&Redis]) {
    let forget = format!("CLUSTER FORGET {}", leaving.ask("CLUSTER MYID"));
    others.iter().for_each(|node| _ = node.ask(&forget));
    leaving.ask("FLUSHALL");
    assert_eq!(leaving.ask("CLUSTER RESET SOFT"), "OK");
}

fn listeners(node: &Redis) -> bool {
    !node.ask("PUBSUB CHANNELS").is_empty()
}

#[tokio::test]
async fn it_goes_on_when_the_named_node_leaves_the_cluster_or_stops() {
    for stops in [false, true] {
        let (nodes, url) = cluster();
        let mut named = join(&nodes);
        let listening = rows(&open(&cluster_url(std::slice::from_ref(&named))), "1h");
        let other = rows(&open(&url), "0s");
        assert_hears(&listening, &other, 1).await;
        remove(&named, &nodes.each_ref());
        if stops {
            named.process.kill();
        }
        nodes.iter().for_each(|node| _ = node.ask("CLIENT KILL TYPE pubsub"));
        until("its copies go", async || listening.is_empty()).await;
        assert_hears(&listening, &other, 2).await;
    }
}

#[tokio::test]
async fn it_leaves_a_master_that_is_drained_and_removed() {
    let (nodes, url) = cluster();
    let listening = rows(&open(&url), "1h");
    row(&listening, 1, "old").await;
    let leaving = nodes.iter().find(|node| listeners(node)).unwrap();
    let others: Vec<_> = nodes.iter().filter(|node| node.port != leaving.port).collect();
    remove(leaving, &others);
    for (slots, _) in memo_test_support::redis::SLOTS
        .iter()
        .zip(&nodes)
        .filter(|(_, node)| node.port == leaving.port)
    {
        assert_eq!(others[0].ask(&format!("CLUSTER ADDSLOTSRANGE {slots}")), "OK");
    }
    until("it has moved", async || others.iter().any(|node| listeners(node))).await;
    eventually("the Cluster is whole", || {
        others.iter().all(|node| node.ask("CLUSTER INFO").contains("cluster_state:ok"))
    });
    until("its copies go", async || listening.is_empty()).await;
    assert_hears(&listening, &rows(&open(&url), "0s"), 2).await;
}

#[tokio::test]
async fn it_notices_that_its_messages_go_to_another_server() {
    let [old, new] = [(); 2].map(|()| Redis::start(""));
    let relay = Relay::to(old.port);
    let listening = rows(&open(&url_at(relay.port)), "1h");
    assert_hears(&listening, &rows(&open(&old.url()), "0s"), 1).await;
    // Both are masters, and the subscription stays with the first.
    relay.switch_to(new.port);
    old.ask("CLIENT KILL TYPE normal");
    until("its copies go", async || listening.is_empty()).await;
    assert_hears(&listening, &rows(&open(&new.url()), "0s"), 2).await;
}

#[tokio::test]
async fn probes_that_come_back_cost_no_copy_and_no_connection() {
    let (server, (nodes, cluster)) = (Redis::start(""), cluster());
    for (url, servers) in [(server.url(), std::slice::from_ref(&server)), (cluster, &nodes)] {
        let calls = |command| servers.iter().map(|node| node.calls(command)).sum::<u64>();
        let listening = rows(&open(&url), "1h");
        row(&listening, 1, "kept").await;
        let subscriptions = calls("subscribe");
        until("it has sent three", async || calls("publish") > 3).await;
        assert_eq!((listening.len(), calls("subscribe")), (1, subscriptions));
    }
}
