//! What a release has stored must open in every later one. The files in `tests/golden` are
//! never rewritten: a new format gets new files.

use std::fmt::Debug;

use memo_runtime::QueryKey;
use memo_runtime::codec::{AesGcm, Bincode, Codec, Json, MessagePack, Protobuf, Raw, Zstd};
use memo_runtime::store;
use memo_runtime::test_util::Scope;
use serde::{Deserialize, Serialize};

use super::*;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct User {
    name: String,
    age: Option<u8>,
}

#[derive(Serialize)]
enum Shape {
    Dot,
    Line(u8),
    Box { wide: bool },
}

/// The digests come from a second implementation, written from `docs/formats.md`.
#[test]
fn query_keys_match_their_vectors() {
    fn key(arguments: impl Serialize) -> String {
        QueryKey::new("app::users", "v 1", &arguments).unwrap().into()
    }
    let keys = [
        key(()),
        key(42u64),
        key((0u8, -300i32, u128::MAX)),
        key(("é", 'é', true)),
        key((1.5f32, -0.0f64)),
        key(vec![None, Some(None), Some(Some(1))]),
        key(std::collections::HashMap::from([("b", 2), ("aa", 1)])),
        key(User { name: "Ada".into(), age: None }),
        key([Shape::Dot, Shape::Line(1), Shape::Box { wide: false }]),
    ];
    assert_eq!(keys[..], include_str!("../../golden/query-keys-1.txt").lines().collect::<Vec<_>>());
}

fn bytes_of(hex: &str) -> Vec<u8> {
    (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect()
}

/// A message that was not understood would drop every copy.
#[tokio::test]
async fn bus_messages_of_format_1_drop_the_copies_that_they_name() {
    let (_scope, origin) = world();
    let (mock, [a]) = fleet(&origin, |builder| builder);
    for id in 1..=4 {
        a.row(id).await.unwrap();
    }
    let mut copies = Vec::new();
    for message in include_str!("../../golden/bus-1.txt").lines() {
        store::Store::publish(&mock, bytes_of(message).into()).await.unwrap();
        copies.push(a.cache.len());
    }
    assert_eq!(copies, [4, 4, 3, 2, 0]);
}

/// A store that holds the keys of a file: on each line a key, a tab and its value in hexadecimal.
pub async fn restored(file: &str) -> SharedStore {
    let store = store::open("memory:").unwrap();
    for (key, hex) in file.lines().map(|line| line.split_once('\t').unwrap()) {
        store.set(key, bytes_of(hex), None).await.unwrap();
    }
    store
}

async fn assert_holds<V: Clone + PartialEq + Debug + Send + Sync + 'static>(
    store: &SharedStore,
    name: &str,
    codec: impl Codec<V>,
    value: Option<V>,
) {
    let builder = Cache::<u64, V>::builder()
        .name(name)
        .version(1)
        .negative_ttl(std::time::Duration::MAX)
        .tags(|_| ["tag"]);
    let cache = builder.store_with_codec(store, codec).build().unwrap();
    assert_eq!(
        cache.get_or_load(&7, || async { panic!("{name} did not open") as Option<V> }).await,
        value
    );
}

#[tokio::test]
async fn entries_of_format_1_open() {
    let store = restored(include_str!("../../golden/entries-1.tsv")).await;
    let user = || Some(User { name: "Ada".repeat(20), age: Some(36) });
    assert_holds(&store, "message-pack", MessagePack, user()).await;
    assert_holds(&store, "absent", MessagePack, None::<User>).await;
    assert_holds(&store, "bincode", Bincode, user()).await;
    assert_holds(&store, "json", Json, user()).await;
    assert_holds(&store, "raw", Raw, Some(String::from("Ada"))).await;
    assert_holds(&store, "protobuf", Protobuf, Some(String::from("Ada"))).await;
    assert_holds(
        &store,
        "sealed",
        AesGcm::new(Zstd::new(MessagePack).threshold(0), 5, &[9; 32]),
        user(),
    )
    .await;
}

/// A page that follows a row, a row that is not found, and a list with `tags_from`.
const LINKED: &str = include_str!("../../golden/entries-2.tsv");

fn linked(store: &SharedStore, name: &str) -> CacheBuilder<u64, String> {
    Cache::builder().name(name).version(1).store(store).local_ttl("0s")
}

async fn stored_page(store: &SharedStore) -> Option<String> {
    linked(store, "page").follow(true).build().unwrap().get(&7).await
}

#[tokio::test]
async fn entries_of_format_2_open() {
    let (_scope, store) = (Scope::new().enter(), restored(LINKED).await);
    let lists = linked(&store, "list").tags_from(|list| [list.clone()]).build().unwrap();
    assert_eq!(lists.get(&7).await.as_deref(), Some("item"));
    assert_eq!(stored_page(&store).await.as_deref(), Some("Ada, item"));
}

#[tokio::test]
async fn an_entry_of_format_2_needs_every_key_that_it_links_to() {
    let _scope = Scope::new().enter();
    for (key, _) in LINKED.lines().map(|line| line.split_once('\t').unwrap()) {
        let store = restored(LINKED).await;
        store.delete(key).await.unwrap();
        assert_eq!(stored_page(&store).await, None, "without {key}");
    }
}

#[tokio::test]
async fn a_placeholder_is_a_miss_and_outlasts_another_outcome_that_is_not_cached() {
    let (_scope, store) = (Scope::new().enter(), restored(LINKED).await);
    let key = QueryKey::new("row", "1", &404).unwrap().to_string();
    let placeholder = store.get(&key).await.unwrap().unwrap();
    assert_eq!((&placeholder[..4], &placeholder[20..56]), (&b"me\x01\x02"[..], &[0; 36][..]));

    let rows = linked(&store, "row").tags(|_| ["tag"]).build().unwrap();
    assert_eq!(rows.get_or_load(&404, || async { None }).await, None);
    assert!(stored_page(&store).await.is_some());
    assert!(rows.get_or_load(&404, || async { Some("found".to_owned()) }).await.is_some());
}
