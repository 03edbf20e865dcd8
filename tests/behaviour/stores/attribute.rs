//! `store = ..` on the attribute.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock, Mutex};

use memo_runtime::codec::{Json, Raw};
use memo_runtime::store::{self, Options};
use memo_runtime::{QueryKey, cached};
use serde::{Deserialize, Serialize};

use super::*;

static STORE: LazyLock<SharedStore> = LazyLock::new(|| store::open("memory:").unwrap());

#[tokio::test]
async fn functions_instantiations_and_versions_have_their_own_keys() {
    macro_rules! module {
        ($($name:ident $value:literal $($option:ident = $setting:literal),*;)*) => {$(
            mod $name {
                #[memo_runtime::cached(store = super::STORE, local_ttl = "0s", $($option = $setting),*)]
                pub async fn get<T>(_id: &str) -> usize {
                    $value + size_of::<T>()
                }
            }
        )*};
    }
    module!(a 10; b 20; c 30 name = "x* {y}"; d 40 name = "x* {y}"; e 50 name = "x* {y}", version = 2;);
    let firsts = [
        a::get::<u8>("").await,
        b::get::<u8>("").await,
        c::get::<u8>("").await,
        e::get::<u8>("").await,
    ];
    assert_eq!(firsts, [11, 21, 31, 51]);
    assert_eq!([a::get::<u16>("").await, c::get::<u16>("").await], [12, 32]);
    assert_eq!(d::get::<u8>("").await, 31, "one name is one cache");
    assert!(STORE.has(QueryKey::new("x* {y}<u8>", "2", "").unwrap().as_str()).await.unwrap());
}

#[tokio::test]
async fn a_new_value_type_or_codec_is_a_miss_and_then_overwritten() {
    #[cached(store = STORE, name = "deployed", local_ttl = "0s")]
    async fn before() -> u64 {
        1
    }
    #[cached(store = STORE, name = "deployed", local_ttl = "0s", key = (), handle = afters)]
    async fn after(text: &str) -> String {
        text.to_owned()
    }
    #[cached(store = STORE, name = "deployed", codec = Json, key = ())]
    async fn as_json(text: &str) -> String {
        text.to_owned()
    }
    assert_eq!((before().await, after("a").await, after("b").await), (1, "a".into(), "a".into()));
    assert_eq!((afters().stats().undecodable, as_json("c").await), (1, "c".into()));
}

#[tokio::test]
async fn a_tag_and_a_handle_reach_the_store_of_a_function_that_was_never_called() {
    thread_local!(static MOCK: Mock = Mock::new());
    #[cached(store = SharedStore::new(MOCK.with(Mock::clone)), name = "rows", tags = [format!("row:{id}"), "all"], handle = rows)]
    async fn never_called(id: u64) -> Row {
        unreachable!("{id}")
    }
    let (elsewhere, origin) = world();
    let other = Process::on(SharedStore::new(MOCK.with(Mock::clone)), &origin, |builder| builder);
    assert_eq!((other.row(1).await, other.row(2).await), (Ok(Some(1)), Ok(Some(2))));
    drop(elsewhere);

    let _here = world();
    memo_runtime::invalidate_tag("row:1").await.unwrap();
    assert_eq!((other.row(1).await, other.row(2).await), (Ok(Some(3)), Ok(Some(2))));
    assert_eq!(rows().get(2).await, Some(Ok(Some(2))));
    rows().invalidate(2).await.unwrap();
    assert_eq!((other.row(2).await, never_called(2).await), (Ok(Some(4)), Ok(Some(4))));
}

#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<u8>>>);

impl std::io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

#[tokio::test]
async fn a_value_that_would_change_or_is_too_large_is_returned_with_a_warning_and_not_stored() {
    #[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
    struct Patch {
        name: Option<Option<String>>,
        #[serde(skip)]
        hidden: u8,
    }
    #[cached(store = store::open("memory:"), local_ttl = "0s", handle = patches)]
    async fn patch(_secret_key: &str, name: Option<Option<&str>>, hidden: u8) -> Patch {
        Patch { name: name.map(|name| name.map(str::to_owned)), hidden }
    }
    #[cached(store = store::open_with("memory:", Options::default().max_value_size(100)), codec = Raw, local_ttl = "0s", handle = pages)]
    async fn page(length: usize) -> Vec<u8> {
        vec![0; length]
    }
    let log = Log::default();
    let writer = log.clone();
    let _logging = tracing::subscriber::set_default(
        tracing_subscriber::fmt().with_writer(move || writer.clone()).finish(),
    );
    for (name, hidden, is_stored) in
        [(Some(None), 0, false), (Some(Some("sesame")), 1, false), (Some(Some("sesame")), 0, true)]
    {
        let value = patch("sesame", name, hidden).await;
        assert_eq!(patches().get(("sesame", name, hidden)).await, is_stored.then_some(value));
    }
    assert_eq!((page(100).await.len(), page(101).await.len()), (100, 101));
    assert_eq!((pages().get(100).await.is_some(), pages().get(101).await.is_some()), (true, false));
    assert_eq!((patches().stats().unstorable, pages().stats().unstorable), (2, 1));

    let log = String::from_utf8(log.0.lock().unwrap().clone()).unwrap();
    assert!(
        log.contains("would come back different")
            && log.contains("limit of 100 bytes")
            && !log.contains("sesame"),
        "{log}"
    );
    assert_eq!(log.lines().count(), 2, "each cache warns once in a while");
}

#[test]
fn a_sync_function_uses_a_store_with_or_without_a_runtime() {
    #[cached(store = STORE, local_ttl = "0s", skip(origin), handle = rows)]
    fn row(origin: &Origin, id: u64) -> Row {
        origin.load_blocking()
    }
    #[cached(store = STORE, local_ttl = "0s", skip(origin), batch = ids)]
    fn many(origin: &Origin, ids: &[u64]) -> HashMap<u64, Option<u64>> {
        ids.iter().map(|&id| (id, origin.load_blocking().unwrap())).collect()
    }
    without_hanging(|| {
        let origin = Origin::default();
        let calls = || (row(&origin, 1), many(&origin, &[1]));
        let first = calls();
        assert_eq!(
            tokio::runtime::Builder::new_current_thread()
                .build()
                .unwrap()
                .block_on(async { calls() }),
            first
        );
        rows().invalidate(1).unwrap();
        assert_eq!(row(&origin, 1), Ok(Some(3)));
    });
}

#[test]
fn a_hand_built_cache_needs_a_name_and_a_good_url() {
    let problem = |builder: Builder| builder.build().unwrap_err().to_string();
    assert!(problem(Cache::builder().store(&*STORE)).starts_with("`store` needs a name"));
    assert!(
        problem(Cache::builder().name("rows").store(store::open("nope")))
            .starts_with("`store`: the store's URL does not start")
    );
}
