//! Promise 6: the capacity, and which entries it keeps.

use std::collections::VecDeque;

use memo_runtime::{Cache, CacheBuilder, EntryId, EvictionPolicy, cached};

use crate::support::*;

type Numbers = Cache<u64, u64>;

fn build(builder: CacheBuilder<u64, u64>) -> Numbers {
    builder.build().unwrap()
}

/// The share of the keys that hit.
fn replay(cache: &Numbers, keys: impl IntoIterator<Item = u64>) -> f64 {
    let (mut calls, mut loads) = (0.0, 0.0);
    for key in keys {
        calls += 1.0;
        let load = || {
            loads += 1.0;
            key
        };
        assert_eq!(cache.blocking().get_or_load(&key, load), key);
    }
    1.0 - loads / calls
}

fn keys(cache: &Numbers) -> Vec<u64> {
    let mut keys: Vec<_> = cache.iter().map(|(key, _)| key).collect();
    keys.sort_unstable();
    keys
}

#[test]
fn the_default_capacity_is_ten_thousand_and_all_of_it_is_used() {
    #[cached(handle = ids)]
    fn id(n: u64) -> u64 {
        n
    }
    (0..10_000).for_each(|n| assert_eq!(id(n), n));
    assert_eq!((ids().len(), ids().stats().evictions), (10_000, 0));
    (10_000..30_000).for_each(|n| assert_eq!(id(n), n));
    assert_eq!((ids().iter().count(), ids().stats().evictions), (10_000, 20_000));
}

#[test]
fn unbounded_keeps_everything() {
    let cache = build(Cache::builder().capacity("unbounded"));
    replay(&cache, 0..50_000);
    assert_eq!(replay(&cache, 0..50_000), 1.0);
}

#[test]
fn the_capacity_holds_under_threads_for_every_policy() {
    for (eviction, capacity) in
        [("adaptive", 1), ("adaptive", 3), ("adaptive", 9_000), ("lru", 50), ("fifo", 50)]
    {
        let cache = build(Cache::builder().capacity(capacity).eviction(eviction));
        std::thread::scope(|scope| {
            for seed in 0..4 {
                let (cache, mut rng) = (&cache, fastrand::Rng::with_seed(seed));
                scope.spawn(move || {
                    for _ in 0..20 {
                        replay(cache, (0..1_000).map(|_| rng.u64(..capacity * 3)));
                        cache.blocking().invalidate(&rng.u64(..capacity * 3)).unwrap();
                        assert!(cache.stats().weight <= capacity);
                    }
                });
            }
        });
        replay(&cache, 100_000..100_100);
        let stats = cache.stats();
        assert_eq!(
            (stats.entries, stats.weight, stats.hits + stats.misses),
            (capacity, capacity, 80_100)
        );
    }
}

#[test]
fn hot_keys_outlast_a_scan() {
    let _scope = world();
    let cache = build(Cache::builder().capacity(1_000));
    replay(&cache, (0..10).flat_map(|_| 0..800));
    replay(&cache, 10_000..30_000);
    assert!(replay(&cache, 0..800) > 0.95);
}

#[test]
fn a_loop_larger_than_the_cache_keeps_a_part_in_place() {
    let _scope = world();
    for (length, optimum) in [(1_250, 0.8), (5_000, 0.2)] {
        let cache = build(Cache::builder().capacity(1_000));
        replay(&cache, 100_000..110_000);
        replay(&cache, (0..30).flat_map(|_| 0..length));
        assert!(replay(&cache, 0..length) > optimum * 0.9, "{length}");
    }
}

#[test]
fn the_window_grows_when_only_recency_counts() {
    let _scope = world();
    let cache = build(Cache::builder().capacity(1_000));
    // Each key comes back once, about 300 new keys on, so half the calls can hit.
    let mut rng = fastrand::Rng::with_seed(1);
    let mut uses: Vec<_> =
        (0..50_000).flat_map(|key| [(key, key), (key + rng.u64(300..350), key)]).collect();
    uses.sort_unstable();
    let mut keys = uses.into_iter().map(|(_, key)| key);
    replay(&cache, keys.by_ref().take(80_000));
    assert!(replay(&cache, keys) > 0.48);
}

#[test]
fn a_new_working_set_displaces_an_old_one() {
    let _scope = world();
    let cache = build(Cache::builder().capacity(1_000));
    replay(
        &cache,
        (0..50).flat_map(|round| (0..900).chain(10_000 + round * 100..10_100 + round * 100)),
    );
    replay(&cache, (0..12).flat_map(|_| 1_000..1_900));
    assert!(replay(&cache, 1_000..1_900) > 0.95);
}

#[test]
fn lru_is_exact_on_one_thread() {
    let cache = build(Cache::builder().capacity(20).eviction("lru"));
    let (mut rng, mut model) = (fastrand::Rng::with_seed(2), VecDeque::new());
    for step in 0..20_000 {
        // Long runs of hits too, which overflow the log of accesses.
        let key = rng.u64(..if step / 1_000 % 2 == 0 { 40 } else { 15 });
        let was_there =
            model.iter().position(|&own| own == key).and_then(|at| model.remove(at)).is_some();
        model.push_front(key);
        model.truncate(20);
        assert_eq!(replay(&cache, [key]) == 1.0, was_there, "step {step}");
    }
}

#[test]
fn fifo_ignores_hits_and_new_values() {
    let cache = build(Cache::builder().capacity(3).eviction("fifo"));
    replay(&cache, [1, 2, 3, 1]);
    cache.blocking().set(&1, 1).unwrap();
    replay(&cache, [4]);
    assert_eq!(keys(&cache), [2, 3, 4]);
}

#[test]
fn a_users_policy_hears_of_hits_and_picks_the_victim() {
    #[derive(Default)]
    struct LastHit(Option<EntryId>);
    impl EvictionPolicy for LastHit {
        fn inserted(&mut self, _: EntryId, _: u64) {}
        fn accessed(&mut self, entry: EntryId) {
            self.0 = Some(entry);
        }
        fn removed(&mut self, _: EntryId) {}
        fn victim(&mut self) -> Option<EntryId> {
            Some(self.0.take().expect("this policy panics when nothing was hit"))
        }
    }
    let cache = build(Cache::builder().capacity(3).eviction(LastHit::default()));
    replay(&cache, [1, 2, 3, 2, 4]);
    assert_eq!(keys(&cache), [1, 3, 4]);
    replay(&cache, [5]);
    assert_eq!(keys(&cache), [3, 4, 5], "without an answer the oldest leaves");
}

#[test]
fn the_doorkeeper_admits_a_key_the_second_time_once_full() {
    let _scope = world();
    let cache = build(Cache::builder().capacity(2).eviction("fifo").doorkeeper(true));
    replay(&cache, [1, 2, 3, 4]);
    assert_eq!(keys(&cache), [1, 2]);
    replay(&cache, [3]);
    cache.blocking().set(&5, 5).unwrap();
    assert_eq!(keys(&cache), [3, 5]);
}

#[test]
fn weights_add_up_to_the_capacity_at_most() {
    #[cached(capacity = 100, weigher = |page| page.len(), key = id, handle = pages)]
    fn page(id: u64, length: usize) -> Vec<u8> {
        vec![0; length]
    }
    let mut rng = fastrand::Rng::with_seed(3);
    for _ in 0..3_000 {
        let (id, length) = (rng.u64(..30), rng.usize(..60));
        if rng.bool() {
            pages().set(id, vec![0; length]).unwrap();
            assert_eq!(pages().get(id), Some(vec![0; length]));
        } else {
            page(id, length);
        }
        let weight: usize = pages().iter().map(|(_, page)| page.len().max(1)).sum();
        assert!(weight <= 100 && pages().stats().weight == weight as u64);
    }
}

#[test]
fn a_value_heavier_than_the_capacity_is_returned_and_not_kept() {
    let cache = build(Cache::builder().capacity(100).weigher(|&value| value));
    replay(&cache, [10, 20, 101, u64::MAX]);
    assert_eq!(keys(&cache), [10, 20]);
    cache.blocking().set(&10, 101).unwrap();
    assert_eq!(keys(&cache), [20], "the value that it was to replace is gone too");
    replay(&cache, [100]);
    assert_eq!(keys(&cache), [100]);
}
