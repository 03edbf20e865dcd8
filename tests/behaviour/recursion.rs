//! Promise 1: a recursion that ended without the attribute ends with it, in a debug build too.

use std::sync::Barrier;

use futures::future::BoxFuture;
use futures::{FutureExt, poll};
use memo_runtime::{Cache, cached};

use crate::support::*;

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

const DEFAULT_CAPACITY: u64 = 10_000;

/// More keys than the default capacity holds.
const STATES: u64 = 12_000;

/// Reads each of the states from `first` twice, and tells how many loads the second pass made.
fn reloads(cache: &Cache<u64, u64>, first: u64, between: impl FnOnce()) -> u64 {
    let pass = || {
        let mut loads = 0;
        for key in first..first + STATES {
            let load = || {
                loads += 1;
                key
            };
            assert_eq!(cache.blocking().get_or_load(&key, load), key);
        }
        loads
    };
    pass();
    between();
    pass()
}

/// Checks that nothing is left outside the capacity, and that the cache still fills and evicts.
#[track_caller]
fn assert_back_at_default(cache: &Cache<u64, u64>) {
    assert!(cache.stats().entries <= DEFAULT_CAPACITY, "{}", cache.stats().entries);
    for key in 0..STATES {
        cache.blocking().get_or_load(&(u64::MAX - key), || 0);
    }
    assert_eq!(cache.stats().entries, DEFAULT_CAPACITY);
}

#[test]
fn a_recursion_keeps_all_its_states_and_shrinks_when_it_returns() {
    /// A cell is needed by three of the next row, at times that are far apart.
    #[cached(handle = cells)]
    fn cell(row: u64, column: u64) -> u64 {
        match row {
            0 => column,
            _ => {
                [1, 2, 3].map(|step| cell(row - 1, (column * 3 + step) % 1_009)).iter().sum::<u64>()
                    % 97
            }
        }
    }
    without_hanging(|| {
        cell(30, 0);
        let stats = cells().stats();
        assert!(stats.loads > 2 * DEFAULT_CAPACITY && stats.loads < 31 * 1_009, "{}", stats.loads);
        assert_eq!((stats.entries, cells().get((30, 0)).is_some()), (DEFAULT_CAPACITY, true));
    });
}

#[test]
fn a_given_capacity_stays_strict_in_a_recursion() {
    let resized = Cache::builder().build().unwrap();
    resized.set_capacity(DEFAULT_CAPACITY).unwrap();
    for cache in [Cache::builder().capacity(DEFAULT_CAPACITY).build().unwrap(), resized] {
        let is_strict = || assert_eq!(cache.stats().entries, DEFAULT_CAPACITY);
        assert!(cache.blocking().get_or_load(&0, || reloads(&cache, 1, is_strict)) > 0);
    }
}

#[test]
fn the_load_of_another_cache_is_no_recursion() {
    let [outer, inner] = [(); 2].map(|()| Cache::builder().build().unwrap());
    let is_strict = || assert_eq!(inner.stats().entries, DEFAULT_CAPACITY);
    assert!(outer.blocking().get_or_load(&0, || reloads(&inner, 1, is_strict)) > 0);
}

#[test]
fn a_recursion_that_returns_leaves_the_states_of_another_alone() {
    let cache = Cache::builder().build().unwrap();
    reloads(&cache, 9 * STATES, || {});
    let (both_are_large, first_has_returned) = (Barrier::new(2), Barrier::new(2));
    let reloads = on_threads(2, |thread| {
        let between = || {
            both_are_large.wait();
            (thread == 1).then(|| first_has_returned.wait());
        };
        let load = || reloads(&cache, 2 + thread * STATES, between);
        let reloads = cache.blocking().get_or_load(&thread, load);
        (thread == 0).then(|| first_has_returned.wait());
        reloads
    });
    assert_eq!(reloads, [0, 0]);
    assert_back_at_default(&cache);
}

#[test]
fn a_recursion_that_panics_shrinks_too() {
    let cache = Cache::builder().build().unwrap();
    let load = || reloads(&cache, 1, || std::panic::resume_unwind(Box::new(())));
    let call = std::panic::AssertUnwindSafe(|| cache.blocking().get_or_load(&0, load));
    assert!(std::panic::catch_unwind(call).is_err());
    assert_back_at_default(&cache);
}

#[tokio::test]
async fn an_async_recursion_that_is_cancelled_shrinks_too() {
    #[cached(handle = states)]
    async fn state(n: u64) -> u64 {
        if n == 0 {
            for n in 1..=STATES {
                Box::pin(state(n)).await;
            }
            std::future::pending::<()>().await;
        }
        n
    }
    let mut call: BoxFuture<'_, u64> = state(0).boxed();
    assert!(poll!(&mut call).is_pending());
    assert_eq!(states().stats().entries, STATES);
    drop(call);
    assert_eq!(states().stats().entries, DEFAULT_CAPACITY);
}

#[test]
fn a_batch_that_calls_itself_keeps_its_states() {
    #[cached(batch = ids, handle = states)]
    fn state(ids: &[u64]) -> std::collections::HashMap<u64, u64> {
        if ids[0] == 0 {
            state(&Vec::from_iter(2..STATES + 2));
            assert_eq!(states().stats().entries, STATES);
        }
        ids.iter().map(|&id| (id, id)).collect()
    }
    state(&[0, 1]);
    assert_eq!(states().stats().entries, DEFAULT_CAPACITY);
}

#[test]
fn invalidation_reaches_what_a_recursion_keeps() {
    let cache = Cache::builder().build().unwrap();
    let some = || {
        cache.blocking().invalidate(&STATES).unwrap();
        cache.blocking().invalidate(&(STATES - 1)).unwrap();
        cache.blocking().set(&(STATES - 1), STATES - 1).unwrap();
        cache.blocking().set(&(STATES - 2), STATES - 2).unwrap();
        assert_eq!(cache.blocking().get(&STATES), None);
    };
    // A value that is set takes room, and so may evict another.
    assert!((1..=3).contains(&cache.blocking().get_or_load(&0, || reloads(&cache, 1, some))));
    let all = || cache.blocking().invalidate_all().unwrap();
    assert_eq!(cache.blocking().get_or_load(&(2 * STATES), || reloads(&cache, 1, all)), STATES);
    assert_back_at_default(&cache);
}

#[test]
fn a_capacity_that_is_set_during_a_recursion_holds_once_it_has_returned() {
    let cache = Cache::builder().build().unwrap();
    cache.blocking().get_or_load(&0, || reloads(&cache, 1, || cache.set_capacity(100).unwrap()));
    assert_eq!(cache.stats().entries, 100);
}

#[tokio::test]
async fn a_recursion_of_detached_loads_keeps_its_states() {
    #[cached(detach, handle = states)]
    async fn state(n: u64) -> u64 {
        if n > 0 {
            return n;
        }
        for n in 1..=STATES {
            Box::pin(state(n)).await;
        }
        states().stats().entries
    }
    assert_eq!((state(0).await, states().stats().entries), (STATES, DEFAULT_CAPACITY));
}

#[test]
fn a_recursion_with_a_store_keeps_its_states_in_memory() {
    let store = memo_runtime::store::open("memory:");
    let cache = Cache::builder().name("states").store(store).local_ttl("1h").build().unwrap();
    let all_are_kept = || assert_eq!(cache.stats().entries, STATES);
    cache.blocking().get_or_load(&0, || reloads(&cache, 1, all_are_kept));
    assert_eq!(cache.stats().entries, DEFAULT_CAPACITY);
}

#[test]
fn a_recursion_that_refreshes_a_stored_value_shrinks_too() {
    let (scope, _) = world();
    let builder = Cache::builder().name("states").store(memo_runtime::store::open("memory:"));
    let cache = builder.ttl("10s").stale_while_revalidate("1h").build().unwrap();
    cache.blocking().get_or_load(&0, || 7);
    scope.advance(secs(11));
    assert_eq!(cache.blocking().get_or_load(&0, || reloads(&cache, 1, || {})), 0);
    assert!(cache.stats().entries <= DEFAULT_CAPACITY);
}
