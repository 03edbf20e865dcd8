//! Whatever is under an entry's or a record's key, a call does not panic. The checksum and the
//! generations are made to fit, so that the bytes get past them. An entry of version 2 goes to a cache
//! with `follow` or `tags_from`, which reads its links.

#![no_main]

use std::time::Duration;

use futures_executor::block_on;
use memo_runtime::test_util::Scope;
use memo_runtime::{Cache, Once, OnceError, QueryKey, store};
use serde_json::Value;

fn sealed(key: &str, bytes: &[u8]) -> Vec<u8> {
    let Some((fields, payload)) = bytes.split_at_checked(56) else { return bytes.to_vec() };
    let checksum = blake3::hash(
        &[fields, &(key.len() as u64).to_be_bytes(), key.as_bytes(), payload].concat(),
    );
    [fields, &checksum.as_bytes()[..8], payload].concat()
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (_scope, store) = (Scope::new().enter(), store::open("memory:").unwrap());
    let mut bytes = input.to_vec();
    let key = QueryKey::new("n", "", &1).unwrap().to_string();
    if input.starts_with(b"mo") {
        let key = key.replace("memo:n:", "memo-once:n");
        block_on(store.set(&key, sealed(&key, &bytes), None)).unwrap();
        let once: Once<u8, (), Value> =
            Once::builder().name("n").store(&store).wait(Duration::ZERO).build().unwrap();
        let _ = block_on(once.state(&1));
        let _ =
            once.run_blocking(1, (), || -> Result<_, OnceError> { panic!("the key has a record") });
        return;
    }
    // A lease has a call wait for as long as it stands.
    if bytes.get(3) == Some(&3) {
        return;
    }
    if let Some(generation) = bytes.get_mut(40..56) {
        generation.copy_from_slice(&blake3::hash(&[7; 16]).as_bytes()[..16]);
    }
    block_on(store.set_many([("memo:n::all", vec![7; 16]), (&*key, sealed(&key, &bytes))], None))
        .unwrap();
    let builder = Cache::<u8, Value>::builder()
        .name("n")
        .store(&store)
        .ttl("100y")
        .stale_while_revalidate("1h")
        .negative_ttl("1h");
    let (is_linked, slides) = (input.starts_with(b"me\x02"), input.len().is_multiple_of(2));
    let builder = match (is_linked, slides) {
        // `follow` does not go with `sliding`.
        (true, true) => builder.tags_from(|_| ["tag"]),
        _ => builder.follow(is_linked),
    };
    let cache = builder.sliding(slides).build().unwrap();
    let value = cache.blocking().get_or_load(&1, || Some(Value::Bool(true)));
    assert!(cache.stats().hits == 1 || value == Some(Value::Bool(true)));
});
