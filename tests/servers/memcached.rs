//! The Memcached store.

use std::process::Command;
use std::time::Duration;

use futures::future::join_all;
use memo_runtime::store::{self, Ttl, conformance};
use memo_runtime::{BreakerState, ErrorKind, Once, OnceError};

use crate::caches::{open_impatiently, until};
use crate::process::{Fleet, Member};
use memo_test_support::{Running, alone, eventually, free_port, open};

/// Servers, and their addresses.
pub fn servers<const N: usize>() -> ([Running; N], [String; N]) {
    servers_with(&[])
}

fn servers_with<const N: usize>(options: &[&str]) -> ([Running; N], [String; N]) {
    let ports = [(); N].map(|()| free_port());
    let start = |port: u16| {
        let mut command = Command::new("memcached");
        let running = Running::start(
            command
                .args(["-l", "127.0.0.1", "-u", "nobody", "-p", &port.to_string()])
                .args(options),
            "memcached",
        );
        eventually("Memcached listens", || {
            std::net::TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        running
    };
    (ports.map(start), ports.map(|port| format!("127.0.0.1:{port}")))
}

pub fn url(addresses: &[String]) -> String {
    format!("memcached://{}", addresses.join(","))
}

#[tokio::test]
async fn three_servers_conform_and_a_fourth_takes_only_its_share() {
    let (_servers, addresses) = servers::<4>();
    let three = open(&url(&addresses[..3]));
    assert_eq!(conformance::check(&three).await, Ok(vec!["listing", "bus"]));
    let keys = || (0..1_000).map(|key| key.to_string());
    three.set_many(keys().map(|key| (key, "x")), None).await.unwrap();
    let found = open(&url(&addresses)).get_many(keys()).await.unwrap().iter().flatten().count();
    assert!((650..850).contains(&found), "{found}");
}

#[tokio::test]
async fn its_limits_are_handled_and_once_refuses_it() {
    let (_server, address) = servers::<1>();
    let store = open(&url(&address));
    let (year, long) = (Duration::from_secs(365 * 86_400), "k".repeat(300));
    store.set(&long, vec![1; 1_000_000], Some(year)).await.unwrap();
    assert!(
        matches!(store.ttl(&long).await, Ok(Ttl::Left(left)) if left.abs_diff(year).as_secs() < 60)
    );
    assert_eq!(store.get(&"k".repeat(301)).await, Ok(None));
    assert_eq!(
        store.set("big", vec![1; 2 << 20], None).await.unwrap_err().kind(),
        ErrorKind::TooLarge
    );
    assert_eq!(store.flush().await.unwrap_err().kind(), ErrorKind::Unsupported);

    let once = Once::builder().name("charge").store(&store).build().unwrap();
    let refused = once.run(1, (), async { Ok(1) }).await;
    assert!(
        matches!(refused, Err(OnceError::Store(error)) if error.kind() == ErrorKind::Unsupported)
    );
}

#[test]
fn eight_processes_make_one_load() {
    let (_alone, (_servers, addresses)) = (alone(), servers::<2>());
    let fleet = Fleet::new(&url(&addresses));
    let members = [(); 8].map(|()| fleet.start());
    members.iter().for_each(|member| member.send("call a 100 300"));
    assert_eq!(
        (members.each_ref().map(Member::answer), fleet.loads("a")),
        (["a=1"; 8].map(String::from), 1)
    );
    fleet.set_version(2);
    assert_eq!(
        (fleet.start().ask("invalidate_tag tag:a"), fleet.start().ask("call a 1 0")),
        ("Ok(())".into(), "a=2".into())
    );
}

#[tokio::test]
async fn the_applications_connector_works_and_a_huge_batch_ends() {
    let (_server, address) = servers::<1>();
    let memcached = store::Memcached::with_connector(address, |name| {
        async_memcached::Client::new(format!("tcp://{name}"))
    });
    let store = store::SharedStore::with_options(
        memcached,
        store::Options::default().timeout(Duration::from_secs(60)),
    );
    let key = "k".repeat(250);
    store.set(&key, vec![1; 200], None).await.unwrap();
    assert_eq!(store.get_many(vec![key; 80_000]).await.unwrap().iter().flatten().count(), 80_000);
}

#[tokio::test]
async fn a_server_without_cas_or_without_room_says_so() {
    let (_server, [address]) = servers_with(&["-C", "-c", "40", "-t", "1"]);
    let open = || open(&format!("memcached://{address}"));
    let store = open();
    store.set("key", "1", None).await.unwrap();
    assert!(store.increment("key", 1, None).await.unwrap_err().to_string().contains("-C"));
    let _crowd: Vec<_> = (0..60).map(|_| std::net::TcpStream::connect(&address)).collect();
    let error = open().get("key").await.unwrap_err();
    assert!(
        error.kind() == ErrorKind::Unavailable
            && error.to_string().contains("too many connections"),
        "{error}"
    );
    let sets = join_all((0..50).map(|key| store.set_many([(key.to_string(), "")], None))).await;
    assert_eq!(sets, vec![Ok(()); 50], "they wait for the connection that works");
}

#[tokio::test]
async fn a_dead_or_frozen_server_costs_the_others_neither_connections_nor_the_breaker() {
    for signal in ["KILL", "STOP"] {
        let (servers, addresses) = servers::<2>();
        let (store, first) = (open_impatiently(&url(&addresses)), open(&url(&addresses[..1])));
        let keys: Vec<_> = (0..40).map(|key| key.to_string()).collect();
        store.set_many(keys.iter().map(|key| (key, "x")), None).await.unwrap();
        let on_first = first.get_many(&keys).await.unwrap();
        let [live, lost] = [true, false].map(|is_live| {
            &keys[on_first.iter().position(|value| value.is_some() == is_live).unwrap()]
        });
        let mut admin =
            async_memcached::Client::new(format!("tcp://{}", addresses[0])).await.unwrap();
        let before = admin.stats().await.unwrap()["total_connections"].clone();

        servers[1].signal(signal);
        until("it is gone", async || store.get_many([live, lost]).await.is_err()).await;
        for _ in 0..2 {
            assert!(join_all((0..5).map(|_| store.get(lost))).await.iter().all(Result::is_err));
            assert_eq!(
                (store.breaker(), store.get(live).await),
                (BreakerState::Closed, Ok(Some("x".into())))
            );
        }
        assert_eq!(admin.stats().await.unwrap()["total_connections"], before, "{signal}");
    }
}
