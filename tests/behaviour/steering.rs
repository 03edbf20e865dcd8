//! Changing a running cache: `set_capacity`, `set_bypass` and `set_with_ttl`.

use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use memo_runtime::{Cache, ErrorKind, RemovalCause, cached, invalidate_tag, registry};

use crate::fronts::*;
use crate::support::*;

type Numbers = Cache<u64, u64>;

fn with_capacity(capacity: impl memo_runtime::IntoCapacity) -> Numbers {
    Cache::builder().capacity(capacity).build().unwrap()
}

/// Calls for each key, and tells how many were loaded.
fn call(cache: &Numbers, keys: Range<u64>) -> u64 {
    let before = cache.stats().loads;
    keys.for_each(|key| assert_eq!(cache.blocking().get_or_load(&key, || key), key));
    cache.stats().loads - before
}

fn keys(cache: &Numbers) -> Vec<u64> {
    let mut keys: Vec<_> = cache.iter().map(|(key, _)| key).collect();
    keys.sort_unstable();
    keys
}

#[test]
fn growing_keeps_every_entry_and_makes_room() {
    let cache = with_capacity(100);
    call(&cache, 0..100);
    cache.set_capacity(5_000).unwrap();
    assert_eq!((call(&cache, 0..5_000), call(&cache, 0..5_000)), (4_900, 0));
    call(&cache, 5_000..5_100);
    assert_eq!((cache.len(), cache.stats().evictions), (5_000, 100));
}

#[test]
fn shrinking_keeps_the_hottest_of_all_shards() {
    for cache in [with_capacity(2_000), with_capacity(100_000), with_capacity("unbounded")] {
        for round in 0..4 {
            call(&cache, round * 500..(round + 1) * 500);
            call(&cache, 200..250);
        }
        cache.set_capacity(50).unwrap();
        assert_eq!(keys(&cache), Vec::from_iter(200..250));
    }
}

#[test]
fn shrinking_follows_lru_and_fifo_and_tells_the_listener() {
    for (policy, gone) in [("lru", [2, 3, 4]), ("fifo", [0, 1, 2])] {
        let (removed, builder) = (Arc::new(Mutex::new(Vec::new())), Cache::builder());
        let listener = Arc::clone(&removed);
        let builder =
            builder.on_remove(move |&key, _, why| listener.lock().unwrap().push((key, why)));
        let cache = builder.capacity(6).eviction(policy).build().unwrap();
        call(&cache, 0..6);
        call(&cache, 0..2);
        cache.set_capacity(3).unwrap();
        assert_eq!(*removed.lock().unwrap(), gone.map(|key| (key, RemovalCause::Evicted)));
        assert_eq!((cache.len(), cache.stats().evictions), (3, 3));
    }
}

#[test]
fn a_limit_can_be_lifted_and_set_again() {
    for cache in [with_capacity("unbounded"), with_capacity(100)] {
        for round in 0..3 {
            cache.set_capacity("unbounded").unwrap();
            let (before, first) = (cache.len(), round * 2_000);
            call(&cache, first..first + 1_000);
            cache.blocking().invalidate(&first).unwrap();
            assert_eq!(cache.len(), before + 999);
            cache.set_capacity(300).unwrap();
            assert_eq!(cache.len(), 300);
            call(&cache, first + 1_000..first + 2_000);
            assert_eq!(cache.len(), 300);
        }
    }
}

#[test]
fn a_large_cache_that_was_made_tiny_still_caches_every_key() {
    for capacity in [1, 2, 10, 100] {
        let cache = with_capacity(1_000_000);
        call(&cache, 0..500);
        cache.set_capacity(capacity).unwrap();
        for key in 500..1_000 {
            assert_eq!((call(&cache, key..key + 1), call(&cache, key..key + 1)), (1, 0));
            assert_eq!(cache.len(), capacity);
        }
    }
}

#[test]
fn with_a_weigher_the_new_capacity_is_a_weight() {
    for start in [Some(1_000), None] {
        let builder = Cache::builder().weigher(|&value| value);
        let builder = match start {
            Some(capacity) => builder.capacity(capacity),
            None => builder.capacity("unbounded"),
        };
        let cache: Numbers = builder.build().unwrap();
        call(&cache, 10..40);
        cache.set_capacity(100).unwrap();
        assert!((61..=100).contains(&cache.stats().weight), "{:?}", cache.stats());
        assert_eq!((call(&cache, 101..102), call(&cache, 101..102)), (1, 1));
        for key in (10..100).cycle().take(500) {
            assert_eq!((call(&cache, key..key + 1) <= 1, call(&cache, key..key + 1)), (true, 0));
            assert!(cache.stats().weight <= 100);
        }
        cache.set_capacity(10_000).unwrap();
        assert_eq!((call(&cache, 101..102), call(&cache, 101..102)), (1, 0));
    }
}

#[test]
fn resizing_while_other_threads_load_loses_no_room() {
    let cache = with_capacity(50_000);
    on_threads(3, |thread| {
        for round in 0..40 {
            match (thread, round % 4) {
                (0, 0) => cache.set_capacity("unbounded").unwrap(),
                (0, size) => cache.set_capacity(7_u64.pow(size as u32)).unwrap(),
                _ => {}
            }
            let first = (round * 3 + thread) * 100;
            call(&cache, first..first + 150);
        }
    });
    assert!(cache.len() <= 343, "{}", cache.len());
    call(&cache, 20_000..21_000);
    assert_eq!(cache.len(), 343);
}

#[tokio::test]
async fn handles_and_the_registry_resize_and_refuse_bad_values() {
    #[cached(name = "sized", capacity = 10, handle = blocking)]
    fn same(n: u64) -> u64 {
        n
    }
    #[cached(handle = later)]
    async fn same_later(n: u64) -> u64 {
        n
    }
    let _scope = world();
    for n in 0..10 {
        assert_eq!(same(n), same_later(n).await);
    }
    let listed = registry::caches().into_iter().find(|cache| cache.name() == "sized").unwrap();
    let errors = [blocking().set_capacity(0), later().set_capacity(-1), listed.set_capacity("big")];
    for error in errors {
        assert!(error.unwrap_err().to_string().contains("`capacity`"));
    }
    assert_eq!((listed.capacity(), blocking().len(), later().len()), (Some(10), 10, 10));
    blocking().set_capacity(4).unwrap();
    later().set_capacity(5).unwrap();
    assert_eq!((listed.capacity(), blocking().len(), later().len()), (Some(4), 4, 5));
    listed.set_capacity("unbounded").unwrap();
    assert_eq!(listed.capacity(), None);
}

#[tokio::test(start_paused = true)]
async fn a_bypassed_cache_runs_every_body_and_reads_and_keeps_nothing() {
    for (_scope, front) in fronts(|builder| builder) {
        front.fill(1).await.unwrap();
        let round_trips = || front.mock.as_ref().map(|mock| mock.round_trips());
        let before = round_trips();
        front.cache.set_bypass(true);
        let calls = front.start([1, 1, 2]).await;
        for load in 2..=4 {
            front.origin.release(load, Reply::Value).await;
        }
        assert_eq!(answers(calls).await, [2, 3, 4].map(|load| Ok(Some(load))));
        assert_eq!(front.row_blocking(1, || Err(Failure::Gone)), Err(Failure::Gone));
        let stats = front.stats();
        assert_eq!((stats.hits, stats.misses, stats.loads, round_trips()), (0, 5, 5, before));
        front.cache.set_bypass(false);
        assert_eq!((front.fill(1).await, front.fill(2).await), (Ok(Some(1)), Ok(Some(5))));
    }
}

/// Outside a scope, where hits take their shortest path.
#[tokio::test]
async fn handles_switch_plain_hits_off_and_on() {
    #[cached(key = (), handle = blocking)]
    fn first(n: u64) -> u64 {
        n
    }
    #[cached(key = (), handle = later)]
    async fn first_later(n: u64) -> u64 {
        n
    }
    for (bypass, n, expected) in [(false, 1, 1), (false, 2, 1), (true, 3, 3), (false, 4, 1)] {
        blocking().set_bypass(bypass);
        later().set_bypass(bypass);
        assert_eq!((first(n), first_later(n).await), (expected, expected));
    }
}

#[tokio::test(start_paused = true)]
async fn invalidations_and_sets_work_while_bypassed() {
    for (_scope, front) in fronts(|builder| builder.tags(|id| [format!("row:{id}")])) {
        for id in 1..=3 {
            front.fill(id).await.unwrap();
        }
        let early = start(front.row(4)).await;
        front.cache.set_bypass(true);
        front.cache.invalidate(&1).await.unwrap();
        invalidate_tag("row:2").await.unwrap();
        front.cache.set(&3, Ok(30)).await.unwrap();
        front.cache.invalidate(&4).await.unwrap();
        front.origin.release(4, Reply::Value).await;
        assert_eq!(early.answer().await, Ok(Some(4)));
        front.cache.set_bypass(false);
        for (id, value) in [(1, 5), (2, 6), (3, 30), (4, 7)] {
            assert_eq!(front.fill(id).await, Ok(Some(value)));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_forced_refresh_while_bypassed_is_not_forgotten() {
    for (_scope, front) in fronts(|builder| builder) {
        front.fill(1).await.unwrap();
        front.cache.set_bypass(true);
        assert_eq!(front.cache.refresh(&1, async || Ok(Some(7))).await, Ok(Some(7)));
        front.cache.set_bypass(false);
        assert_ne!(front.fill(1).await, Ok(Some(1)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_bypassed_cache_still_protects_its_origin() {
    for (_scope, front) in fronts(|builder| builder.max_loads(2).load_timeout("2s")) {
        front.cache.set_bypass(true);
        let calls = front.start([1; 3]).await;
        assert_eq!(front.origin.running(), [1, 2]);
        pass(5).await;
        assert_eq!(answers(calls).await, vec![Err(Failure::Timeout); 3]);
    }
}

#[tokio::test(start_paused = true)]
async fn set_with_ttl_gives_a_lifetime_that_the_caches_own_caps() {
    let configures: [(Configure, u64); 5] = [
        (|builder| builder, 500),
        (|builder| builder.ttl("100s"), 100),
        (|builder| builder.ttl("100s").jitter(0.5), 100),
        (|builder| builder.ttl("100s").ttl_from(|_| Duration::ZERO), 100),
        (|builder| builder.ttl("100s").capacity(99).weigher(|_| 1), 100),
    ];
    for (configure, longest) in configures {
        for (_scope, front) in fronts(configure) {
            let reader = if front.mock.is_some() { front.peer() } else { front.clone() };
            front.cache.set_with_ttl(&1, Ok(10), "5s").await.unwrap();
            front.cache.blocking().set_with_ttl(&2, Ok(20), secs(500)).unwrap();
            for (seconds, key, value) in
                [(4, 1, Some(10)), (1, 1, None), (longest - 6, 2, Some(20)), (1, 2, None)]
            {
                pass(seconds).await;
                assert_eq!(
                    (front.cache.get(&key).await, reader.cache.get(&key).await),
                    (value, value)
                );
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn set_with_ttl_wins_over_a_running_load_and_zero_only_removes() {
    for (_scope, front) in fronts(|builder| builder.ttl("100s")) {
        let _early = front.start([1, 2]).await;
        front.cache.set_with_ttl(&1, Ok(10), "5s").await.unwrap();
        front.cache.set_with_ttl(&2, Ok(20), "0s").await.unwrap();
        for load in [1, 2] {
            front.origin.release(load, Reply::Value).await;
        }
        let error = front.cache.set_with_ttl(&1, Ok(11), "soon").await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidConfig);
        assert_eq!((front.fill(1).await, front.fill(2).await), (Ok(Some(10)), Ok(Some(3))));
    }
}

#[tokio::test(start_paused = true)]
async fn a_short_lifetime_is_not_slid_to_the_caches_or_refreshed_at_once() {
    let configures: [Configure; 3] = [
        |builder| builder.ttl("100s").sliding(true),
        |builder| builder.ttl("100s").refresh_ahead(0.5),
        |builder| builder.ttl("100s").revalidate_window("50s"),
    ];
    for (_scope, front) in configures.into_iter().flat_map(fronts) {
        front.cache.set_with_ttl(&1, Ok(10), "5s").await.unwrap();
        for _ in 0..10 {
            assert_eq!(front.row(1).await, Ok(Some(10)));
        }
        pass(6).await;
        assert_eq!((front.origin.loads(), front.cache.get(&1).await), (0, None));
    }
}

#[tokio::test(start_paused = true)]
async fn the_stale_window_follows_a_lifetime_that_was_set() {
    for (_scope, front) in fronts(|builder| builder.ttl("100s").stale_if_error("10s")) {
        front.cache.set_with_ttl(&1, Ok(10), "5s").await.unwrap();
        front.origin.replies(Reply::Down);
        pass(13).await;
        assert_eq!(front.row(1).await, Ok(Some(10)));
        pass(2).await;
        assert_eq!(front.row(1).await, Err(Failure::Down(2)));
    }
}

#[tokio::test(start_paused = true)]
async fn handles_set_values_and_negative_outcomes_with_a_lifetime() {
    #[cached(ttl = "100s", negative_ttl = "10s", handle = blocking)]
    fn row(id: u64) -> Option<u64> {
        Some(id)
    }
    #[cached(ttl = "100s", negative_ttl = "10s", handle = later)]
    async fn row_later(id: u64) -> Option<u64> {
        Some(id)
    }
    let _scope = world();
    for (id, outcome, ttl) in [(1, None, "5s"), (2, None, "50s"), (3, Some(30), "50s")] {
        blocking().set_with_ttl(id, outcome, ttl).unwrap();
        later().set_with_ttl(id, outcome, ttl).await.unwrap();
    }
    let steps = [
        (4, 1, None),
        (1, 1, Some(1)),
        (4, 2, None),
        (1, 2, Some(2)),
        (39, 3, Some(30)),
        (1, 3, Some(3)),
    ];
    for (seconds, id, expected) in steps {
        pass(seconds).await;
        assert_eq!((row(id), row_later(id).await), (expected, expected));
    }
}
