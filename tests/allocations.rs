//! What is allocated, and what is given back. The allocator counts for the whole process, so
//! this binary has one test.

use std::alloc::System;
use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::FutureExt;
use futures::future::join_all;
use memo_runtime::{Cache, cached};
use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

fn bytes_held(region: &Region<'_, System>) -> isize {
    let change = region.change();
    change.bytes_allocated as isize - change.bytes_deallocated as isize
}

#[track_caller]
fn assert_freed_down_to(limit: isize, region: &Region<'_, System>) {
    let start = Instant::now();
    while bytes_held(region) > limit {
        assert!(start.elapsed() < Duration::from_secs(60), "{} bytes are held", bytes_held(region));
        std::thread::sleep(Duration::from_millis(10));
    }
}

fn a_hit_allocates_nothing() {
    #[derive(Clone, Hash, PartialEq, Eq)]
    struct Id(String);

    #[cached(ttl = "5m", revalidate_window = "30s", negative_ttl = "5m", tags = [name], handle = rows)]
    async fn row(
        name: &str,
        bytes: &[u8],
        path: &Path,
        id: &Id,
        parent: Option<&Id>,
    ) -> Result<Option<Arc<str>>, ()> {
        Ok(parent.map(|_| name.into()))
    }
    #[cached(ttl = "5m", sliding, negative_ttl = "5m", eviction = "lru")]
    fn parse(words: &[&str]) -> Result<u8, std::num::ParseIntError> {
        words[0].parse()
    }
    let id = Id("id".into());
    let calls = || {
        for parent in [None, Some(&id)] {
            assert_eq!(
                row("a", b"b", Path::new("c"), &id, parent)
                    .now_or_never()
                    .unwrap()
                    .unwrap()
                    .is_some(),
                parent.is_some()
            );
        }
        assert_eq!((parse(&["1"]).is_ok(), parse(&["x"]).is_ok()), (true, false));
    };
    calls();
    // Until the housekeeper has started, which allocates on its own thread.
    std::thread::sleep(Duration::from_millis(300));
    let region = Region::new(ALLOCATOR);
    (0..1_000).for_each(|_| calls());
    assert!(region.change().allocations < 10, "{:?}", region.change());
    assert_eq!(rows().stats().hits, 2_000);
}

fn a_batch_of_hits_allocates_only_the_map_that_it_returns() {
    #[cached(batch = ids, gather = "1ms")]
    fn rows(ids: &[u64]) -> HashMap<u64, u64> {
        ids.iter().map(|&id| (id, id)).collect()
    }
    rows(&[1]);
    let region = Region::new(ALLOCATOR);
    (0..1_000).for_each(|_| assert_eq!(rows(&[1]).len(), 1));
    assert!(region.change().allocations < 1_010, "{:?}", region.change());
}

fn the_capacity_is_not_allocated_ahead() {
    let region = Region::new(ALLOCATOR);
    let cache: Cache<u64, u64> = Cache::builder().capacity(1_000_000_000).build().unwrap();
    cache.blocking().set(&1, 1).unwrap();
    assert!(bytes_held(&region) < 100_000, "{}", bytes_held(&region));
}

fn a_million_expired_keys_are_freed_without_a_call() {
    let scope = memo_runtime::test_util::Scope::new().enter();
    let region = Region::new(ALLOCATOR);
    let cache: Cache<u64, u64> = Cache::builder().ttl("1s").capacity("unbounded").build().unwrap();
    (0..1_000_000).for_each(|key| cache.blocking().set(&key, key).unwrap());
    let peak = bytes_held(&region);
    scope.advance(Duration::from_secs(2));
    assert_freed_down_to(peak / 50, &region);
}

fn tags_leave_with_their_entries() {
    let cache: Cache<u64, u64> = Cache::builder()
        .capacity(100)
        .tags(|key| [format!("own:{key}"), "all".into()])
        .build()
        .unwrap();
    let churn = |keys: std::ops::Range<u64>| {
        for key in keys {
            cache.blocking().get_or_load(&key, || key);
            memo_runtime::invalidate_tag_blocking(format!("unused:{key}")).unwrap();
        }
    };
    churn(0..1_000);
    let region = Region::new(ALLOCATOR);
    churn(1_000..30_000);
    assert_freed_down_to(20_000, &region);
}

fn finished_loads_leave_nothing_behind() {
    #[cached]
    async fn failing(id: u64) -> Result<u64, ()> {
        tokio::task::yield_now().await;
        Err(())
    }
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    runtime.block_on(failing(0)).unwrap_err();
    let region = Region::new(ALLOCATOR);
    runtime.block_on(async {
        join_all((0..20_000).map(|id| failing(id / 2))).await;
        assert!(join_all((0..20_000).map(failing)).now_or_never().is_none());
    });
    drop(runtime);
    assert_freed_down_to(40_000, &region);
}

#[test]
fn memory_is_bounded_and_hits_allocate_nothing() {
    a_hit_allocates_nothing();
    a_batch_of_hits_allocates_only_the_map_that_it_returns();
    the_capacity_is_not_allocated_ahead();
    a_million_expired_keys_are_freed_without_a_call();
    tags_leave_with_their_entries();
    finished_loads_leave_nothing_behind();
}
