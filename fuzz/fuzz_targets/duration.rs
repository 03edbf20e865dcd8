//! Any text is a duration that works, or an error that names the option.

#![no_main]

use memo_runtime::Cache;
use memo_runtime::test_util::Scope;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let _scope = Scope::new().enter();
    match Cache::<u8, u8>::builder().ttl(text).stale_if_error(text).build() {
        Ok(cache) => {
            cache.blocking().set(&1, 2).unwrap();
            assert_eq!(cache.blocking().get(&1), Some(2));
        }
        Err(error) => assert_eq!(error.option(), "ttl"),
    }
});
