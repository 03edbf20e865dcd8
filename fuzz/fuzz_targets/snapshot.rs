//! Any file loads within the capacity, or is an error that leaves the cache empty. The checksum is
//! made to fit, so that the bytes get past it.

#![no_main]

use std::sync::LazyLock;

use memo_runtime::Cache;
use memo_runtime::snapshot::Snapshot;
use memo_runtime::test_util::Scope;
use tempfile::NamedTempFile;

static FILE: LazyLock<NamedTempFile> = LazyLock::new(|| NamedTempFile::new().unwrap());

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let _scope = Scope::new().enter();
    let builder = Cache::<(String, u8), serde_json::Value>::builder()
        .name("app::users")
        .capacity(3)
        .negative_ttl("1h");
    let builder = if input.len().is_multiple_of(2) {
        builder.ttl("1h").refresh_ahead(0.5).stale_if_error("forever")
    } else {
        builder
    };
    let cache = builder.build().unwrap();
    std::fs::write(FILE.path(), [input, blake3::hash(input).as_bytes()].concat()).unwrap();
    let loaded =
        Snapshot::new(FILE.path()).version("v 1").load(&cache).map_or(0, |moved| moved.entries);
    assert!(cache.len() as u64 == loaded && loaded <= 3);
    for id in 0..8 {
        cache.blocking().get_or_load(&("acme".to_owned(), id), || Some(id.into()));
    }
});
