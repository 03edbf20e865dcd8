//! Each limit that the docs state: at it, just above it, and far above it. Those of Memcached and of
//! SQLite's size are in `tests/servers`.

use std::io::Write;
use std::time::Duration;

use memo_runtime::codec::{Codec, Context, MessagePack, Raw, Zstd};
use memo_runtime::snapshot::{Snapshot, SnapshotErrorKind};
use memo_runtime::store::{self, Ttl};
use memo_runtime::{Cache, ErrorKind, Once, OnceError, QueryKey};
use serde::Serialize;

use crate::support::*;

const MIB: usize = 1 << 20;

#[test]
fn the_default_capacity_and_a_huge_one() {
    let _scope = world();
    let [default, huge] = [Cache::<u64, u64>::builder(), Cache::builder().capacity(u64::MAX - 1)]
        .map(|builder| builder.build().unwrap());
    for (keys, kept) in [(10_000, 10_000), (10_001, 10_000), (60_000, 10_000)] {
        (0..keys).for_each(|key| _ = default.blocking().get_or_load(&key, || key));
        assert_eq!(default.len(), kept);
    }
    assert_eq!((huge.blocking().get_or_load(&1, || 2), huge.len()), (2, 1));
}

#[test]
fn a_weight() {
    let cache: Cache<u64, u64> =
        Cache::builder().capacity(100).weigher(|&value| value).build().unwrap();
    for (weight, kept) in [(100, true), (101, false), (u64::MAX, false)] {
        assert_eq!(cache.blocking().get_or_load(&weight, || weight), weight);
        assert_eq!((cache.blocking().get(&weight).is_some(), cache.stats().weight), (kept, 100));
    }
}

#[tokio::test(start_paused = true)]
async fn a_values_size_in_a_store() {
    let store = store::open("memory:").unwrap();
    let cache: Cache<usize, store::Bytes> =
        Cache::builder().name("n").store_with_codec(&store, Raw).local_ttl("0s").build().unwrap();
    for (size, is_stored) in [(16 * MIB, true), (16 * MIB + 1, false), (512 * MIB, false)] {
        let value = store::Bytes::from(vec![0; size]);
        assert_eq!(cache.get_or_load(&size, || async { value.clone() }).await.len(), size);
        assert_eq!(cache.get(&size).await.is_some(), is_stored);
        assert_eq!(
            store.set_as(&Raw, "raw", &value, None).await.map_err(|error| error.kind()),
            if is_stored { Ok(()) } else { Err(ErrorKind::TooLarge) }
        );
    }
}

#[test]
fn what_bytes_claim_to_hold() {
    let (codec, context) = (Zstd::new(Raw), Context::new("", MIB));
    let frame = |size| codec.encode(&vec![0u8; size], &Context::new("", usize::MAX)).unwrap();
    let decoded =
        |bytes: &[u8]| codec.decode(bytes, &context).map(|value: Vec<u8>| value.len()).ok();
    // 64 GiB, in frames one after another.
    let bomb = [&frame(MIB)[..1], &frame(MIB)[1..].repeat(65_536)].concat();
    assert_eq!(
        [decoded(&frame(MIB)), decoded(&frame(MIB + 1)), decoded(&bomb)],
        [Some(MIB), None, None]
    );
    // A string, bytes, a list and a map, each of 4 billion.
    for marker in [0xdb, 0xc6, 0xdd, 0xdf] {
        assert!(
            Codec::<serde_json::Value>::decode(
                &MessagePack,
                &[marker, 255, 255, 255, 255],
                &context
            )
            .is_err()
        );
    }
}

#[test]
fn the_depth_of_a_key() {
    struct Nested(usize);
    impl Serialize for Nested {
        fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            if self.0 == 0 {
                serializer.serialize_unit()
            } else {
                serializer.collect_seq([Nested(self.0 - 1)])
            }
        }
    }
    assert_eq!(
        [100, 101, usize::MAX].map(|depth| QueryKey::new("n", "", &Nested(depth)).is_ok()),
        [true, false, false]
    );
}

#[tokio::test(start_paused = true)]
async fn lifetimes_and_pauses() {
    let (scope, origin) = world();
    let (store, day) = (store::open("memory:").unwrap(), secs(86_400));
    for (ttl, ends) in [(36_500 * day, true), (36_501 * day, false), (Duration::MAX, false)] {
        store.set("key", "", Some(ttl)).await.unwrap();
        assert_eq!(store.ttl("key").await != Ok(Ttl::Forever), ends);
    }
    for pause in [25 * day, Duration::MAX] {
        let cache: Cache<u8, u64, Failure> = Cache::builder()
            .ttl("1s")
            .stale_if_error("forever")
            .retry_after(pause)
            .build()
            .unwrap();
        cache.set(&1, Ok(0)).await.unwrap();
        origin.replies(Reply::Down);
        for (wait, loads) in [(secs(1), 1), (24 * day, 1), (day, 2)] {
            scope.advance(wait);
            assert_eq!(
                (cache.get_or_load(&1, || origin.load()).await, cache.stats().loads),
                (Ok(Some(0)), loads)
            );
        }
    }
    for text in ["600y", "99999999999999999999999s", &"1s ".repeat(100_000)] {
        let built = Cache::<u8, u8>::builder().ttl(text).build();
        assert!(
            built.is_err()
                || built.is_ok_and(|cache| cache.blocking().set(&1, 1).is_ok() && cache.len() == 1)
        );
    }
}

#[test]
fn the_records_of_once_in_memory() {
    let once: Once<u32, (), ()> = Once::builder().build().unwrap();
    let full = (0..30_000).filter(|&key| {
        once.run_blocking(key, (), || Ok::<_, OnceError>(())) == Err(OnceError::Full)
    });
    assert_eq!(full.collect::<Vec<_>>(), (10_000..30_000).collect::<Vec<_>>());
}

#[test]
fn a_huge_file_that_is_no_snapshot() {
    let cache: Cache<u8, u8> = Cache::builder().build().unwrap();
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(b"something else").unwrap();
    // It is sparse.
    file.as_file().set_len(64 << 30).unwrap();
    assert_eq!(
        Snapshot::new(file.path()).load(&cache).unwrap_err().kind(),
        SnapshotErrorKind::Foreign
    );
}
