//! Promise 1: a recursion that ended without the attribute ends with it, in a debug build too.

use memo_runtime::cached;

/// Runs on the stack that tests and tokio's workers have by default. An overflow ends the process.
fn on_default_stack(test: fn()) {
    // The sanitizer pads every frame.
    let size = if option_env!("MEMO_SANITIZED").is_some() { 32 << 20 } else { 2 << 20 };
    std::thread::Builder::new().stack_size(size).spawn(test).unwrap().join().unwrap();
}

#[test]
fn a_sync_function_goes_four_thousand_levels_deep() {
    #[cached]
    fn depth(n: u64) -> u64 {
        if n == 0 { 0 } else { depth(n - 1) + 1 }
    }
    on_default_stack(|| assert_eq!(depth(4_000), 4_000));
}

#[test]
fn an_async_function_goes_a_thousand_levels_deep() {
    #[cached]
    async fn depth(n: u64) -> u64 {
        if n == 0 { 0 } else { Box::pin(depth(n - 1)).await + 1 }
    }
    on_default_stack(|| assert_eq!(futures::executor::block_on(depth(1_000)), 1_000));
}

#[test]
fn a_panic_at_the_bottom_fails_every_level_and_strands_none() {
    #[cached(handle = depths)]
    fn depth(n: u64) -> u64 {
        if n == 0 { std::panic::resume_unwind(Box::new(())) } else { depth(n - 1) + 1 }
    }
    assert!(std::panic::catch_unwind(|| depth(99)).is_err());
    let stats = depths().stats();
    assert_eq!((stats.load_failures, stats.loads_in_flight, stats.entries), (100, 0, 0));
}
