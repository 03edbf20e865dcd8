//! Unequal keys that serialize to the same bytes.

use std::collections::HashMap;
use std::fmt::Debug;
use std::hash::{Hash, Hasher};
use std::path::PathBuf;

use memo_runtime::{Once, OnceError, OnceState, QueryKey, cached, store};
use serde::{Serialize, Serializer};

use super::formats::restored;
use super::*;

#[derive(Debug, Clone, Hash, PartialEq, Eq, Serialize)]
struct Query {
    #[serde(skip)]
    tenant: u32,
    id: u32,
}

const FIRST: Query = Query { tenant: 1, id: 7 };
const SECOND: Query = Query { tenant: 2, id: 7 };

trait Key: Debug + Clone + Hash + Eq + Serialize + Send + Sync + 'static {}
impl<K: Debug + Clone + Hash + Eq + Serialize + Send + Sync + 'static> Key for K {}

fn named<K: Key>(store: &SharedStore, name: &str) -> CacheBuilder<K, String> {
    Cache::builder().name(name).store(store)
}

/// A new process's cache.
fn cache_on<K: Key>(mock: &Mock) -> Cache<K, String> {
    named(&SharedStore::new(mock.clone()), "alike").negative_ttl("1h").build().unwrap()
}

async fn call<K: Key>(cache: &Cache<K, String>, key: &K, origin: &str) -> String {
    cache.get_or_load(key, || async { origin.to_owned() }).await
}

async fn assert_apart<K: Key>(one: K, other: K) {
    assert_eq!(QueryKey::new("", "", &one), QueryKey::new("", "", &other));
    for (one, other) in [(&one, &other), (&other, &one)] {
        let mock = Mock::new();
        assert_eq!(call(&cache_on(&mock), one, "one").await, "one");
        assert_eq!(call(&cache_on(&mock), one, "unused").await, "one", "{one:?} is shared");
        assert_eq!(cache_on(&mock).get(other).await, None, "{other:?}");
        assert_eq!(call(&cache_on(&mock), other, "other").await, "other");
        cache_on(&mock).set(one, "set".to_owned()).await.unwrap();
        assert_eq!(cache_on(&mock).get(one).await.as_deref(), Some("set"));
        assert_eq!(cache_on(&mock).get(other).await, None, "{other:?}");
    }
}

#[tokio::test]
async fn whatever_serde_loses_each_key_gets_its_own_value() {
    #[derive(Debug, Clone, Hash, PartialEq, Eq, Serialize)]
    #[serde(untagged)]
    enum Untagged {
        User(u32),
        Group(u32),
    }
    #[derive(Debug, Clone, Hash, PartialEq, Eq, Serialize)]
    enum Renamed {
        #[serde(rename = "any")]
        Admin,
        #[serde(rename = "any")]
        Guest,
    }
    #[derive(Debug, Clone, Hash, PartialEq, Eq)]
    struct Lowered(&'static str);
    impl Serialize for Lowered {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            self.0.to_lowercase().serialize(serializer)
        }
    }
    #[derive(Debug, Clone, Hash, PartialEq, Eq)]
    struct Pairs([(u8, u8); 2]);
    impl Serialize for Pairs {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            serializer.collect_map(self.0)
        }
    }
    let flow = |label| std::net::SocketAddrV6::new(std::net::Ipv6Addr::LOCALHOST, 80, label, 0);

    assert_apart(FIRST, SECOND).await;
    assert_apart((1, vec![Some(FIRST)]), (1, vec![Some(SECOND)])).await;
    assert_apart(Untagged::User(1), Untagged::Group(1)).await;
    assert_apart(Renamed::Admin, Renamed::Guest).await;
    assert_apart(Lowered("ada"), Lowered("Ada")).await;
    assert_apart(Pairs([(1, 1), (2, 2)]), Pairs([(2, 2), (1, 1)])).await;
    assert_apart(flow(1), flow(2)).await;
}

#[tokio::test]
async fn not_found_and_a_stale_value_are_not_shared_either() {
    let (scope, origin) = world();
    let builder = Cache::<Query, u64, Failure>::builder().name("rows").ttl("1s").negative_ttl("1h");
    let cache = builder.stale_if_error("1h").store(store::open("memory:")).build().unwrap();
    let row = async |key, reply| {
        origin.replies(reply);
        cache.get_or_load(&key, || origin.load()).await
    };
    assert_eq!(row(FIRST, Reply::Absent).await, Ok(None));
    assert_eq!(row(SECOND, Reply::Value).await, Ok(Some(2)));
    scope.advance(secs(60));
    assert_eq!(row(FIRST, Reply::Down).await, Err(Failure::Down(3)));
    assert_eq!(row(SECOND, Reply::Down).await, Ok(Some(2)));
}

#[tokio::test]
async fn the_attribute_keeps_them_apart_beside_floats_in_batches_and_under_follow() {
    thread_local!(static STORE: SharedStore = store::open("memory:").unwrap());
    #[cached(store = STORE.with(Clone::clone), local_ttl = "0s")]
    async fn priced(query: Option<&Query>, _rate: f64) -> u32 {
        query.unwrap().tenant
    }
    #[cached(store = STORE.with(Clone::clone), local_ttl = "0s", follow)]
    async fn page(tenant: u32) -> u32 {
        priced(Some(&Query { tenant, id: 7 }), 0.5).await
    }
    #[cached(store = STORE.with(Clone::clone), local_ttl = "0s", batch = queries)]
    async fn many(queries: &[Query]) -> HashMap<Query, u32> {
        queries.iter().map(|query| (query.clone(), query.tenant)).collect()
    }
    let _scope = world();
    for _ in 0..2 {
        assert_eq!(tokio::join!(priced(Some(&FIRST), 0.5), priced(Some(&SECOND), 0.5)), (1, 2));
        assert_eq!((page(1).await, page(2).await), (1, 2));
        assert_eq!(many(&[FIRST, SECOND]).await, HashMap::from([(FIRST, 1), (SECOND, 2)]));
    }
}

#[derive(Debug, Clone, Hash, PartialEq, Eq, Serialize)]
struct Page {
    path: String,
    sizes: Vec<u16>,
    parent: Option<u64>,
}

fn page() -> Page {
    Page { path: "/a".into(), sizes: vec![1, 2], parent: Some(3) }
}

#[tokio::test]
async fn a_key_that_hides_nothing_keeps_the_first_format_and_every_key_keeps_its_store_key() {
    async fn version<K: Key>(key: K) -> u8 {
        let mock = Mock::new();
        call(&cache_on(&mock), &key, "value").await;
        let store_key = QueryKey::new("alike", "", &key).unwrap();
        SharedStore::new(mock).get(store_key.as_str()).await.unwrap().unwrap()[2]
    }
    let standard = ([1u8, 2], PathBuf::from("/a"));
    assert_eq!([version(standard).await, version(page()).await, version(FIRST).await], [1, 1, 3]);
}

/// Entries and a record for keys of the user's own types, from before there were fingerprints.
const WITHOUT_FINGERPRINTS: &str = include_str!("../../golden/own-keys-1.tsv");

#[tokio::test]
async fn an_entry_without_a_fingerprint_opens_unless_it_may_be_another_keys() {
    #[derive(Debug, Clone, Hash, PartialEq, Eq, Serialize)]
    enum Sort {
        _Newest,
        By(String),
    }
    /// As a UUID does.
    #[derive(Debug, Clone, Hash, PartialEq, Eq)]
    struct Id([u8; 2]);
    impl Serialize for Id {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            match serializer.is_human_readable() {
                true => serializer.serialize_str(&format!("{:x?}", self.0)),
                false => serializer.serialize_bytes(&self.0),
            }
        }
    }
    async fn opens<K: Key>(name: &str, key: K) -> bool {
        let store = restored(WITHOUT_FINGERPRINTS).await;
        call(&named(&store, name).build().unwrap(), &key, "loaded").await == "stored"
    }
    assert!(opens("standard", ([1u8, 2], PathBuf::from("/a"))).await);
    assert!(opens("page", page()).await);
    assert!(opens("sort", (1u8, Sort::By("price".into()))).await);
    assert!(opens("id", Id([1, 2])).await);
    assert!(!opens("query", SECOND).await);
}

/// The same, with fingerprints. The record is of another build than any that runs this test.
const WITH_FINGERPRINTS: &str = include_str!("../../golden/entries-3.tsv");

#[tokio::test]
async fn entries_of_format_3_open_for_their_own_key() {
    /// It feeds the same bytes with every compiler and processor.
    #[derive(Debug, Clone, PartialEq, Eq, Serialize)]
    struct Portable {
        #[serde(skip)]
        tenant: u8,
    }
    impl Hash for Portable {
        fn hash<H: Hasher>(&self, hasher: &mut H) {
            hasher.write(&[self.tenant]);
        }
    }
    let store = restored(WITH_FINGERPRINTS).await;
    for (name, follows) in [("plain", false), ("linked", true)] {
        let cache = named(&store, name).follow(follows).build().unwrap();
        assert_eq!(cache.get(&Portable { tenant: 1 }).await.as_deref(), Some("stored"));
        assert_eq!(cache.get(&Portable { tenant: 2 }).await, None);
    }
}

fn payments(store: &SharedStore) -> Once<Query, (), String> {
    Once::builder().name("pay").store(store).build().unwrap()
}

async fn pay(store: &SharedStore, key: Query, receipt: &'static str) -> Result<String, OnceError> {
    payments(store).run(key, (), async move { Ok(receipt.to_owned()) }).await
}

#[tokio::test]
async fn once_neither_replays_nor_shows_nor_clears_the_record_of_another_key() {
    let store = store::open("memory:").unwrap();
    let (inside, mismatch) = (store.clone(), OnceError::Mismatch);
    let body = async move {
        assert_eq!(pay(&inside, SECOND, "early").await, Err(OnceError::Mismatch));
        Ok::<_, OnceError>("first".to_owned())
    };
    payments(&store).run(FIRST, (), body).await.unwrap();
    assert_eq!(pay(&store, SECOND, "second").await, Err(mismatch.clone()));
    assert_eq!(payments(&store).state(&SECOND).await, Err(mismatch.clone()));
    assert_eq!(payments(&store).clear(&SECOND).await, Err(mismatch));
    assert_eq!(pay(&store, FIRST, "again").await.as_deref(), Ok("first"));
    assert_eq!(payments(&store).state(&FIRST).await, Ok(OnceState::Done("first".to_owned())));
    assert_eq!(payments(&store).clear(&FIRST).await, Ok(true));
}

#[tokio::test]
async fn a_true_duplicate_gets_the_value_of_an_earlier_release_and_of_another_build() {
    for file in [WITHOUT_FINGERPRINTS, WITH_FINGERPRINTS] {
        let store = restored(file).await;
        assert_eq!(pay(&store, FIRST, "again").await.as_deref(), Ok("stored"));

        // As after a new compiler, the key now feeds something else.
        #[derive(Clone, Hash, PartialEq, Eq, Serialize)]
        struct Reordered {
            id: u32,
            #[serde(skip)]
            tenant: u64,
        }
        let once = Once::<_, (), String>::builder().name("pay").store(&store).build().unwrap();
        let again = once.run(Reordered { id: 7, tenant: 1 }, (), async { Ok("again".to_owned()) });
        assert_eq!(again.await, Ok::<_, OnceError>("stored".to_owned()));
    }
}
