use std::collections::HashMap;

use memo_runtime::{Cache, cached};

use crate::support::*;

#[test]
fn counts_keep_the_bounds_of_space_saving() {
    const CALLS: u64 = 30_000;
    for seed in 0..3 {
        let (_scope, mut rng) = (world(), fastrand::Rng::with_seed(seed));
        let cache: Cache<u64, u64> = Cache::builder().hot_keys(true).capacity(10).build().unwrap();
        let mut truth = HashMap::<u64, u64>::new();
        for _ in 0..CALLS {
            let key = 100_000f64.powf(rng.f64()) as u64;
            *truth.entry(key).or_default() += 1;
            cache.blocking().get_or_load(&key, || key);
        }
        let hot = cache.hot_keys();
        assert_eq!(
            (hot.len(), hot.iter().map(|hot| hot.calls).sum::<u64>(), hot[0].key),
            (256, CALLS, 1)
        );
        assert!(hot.is_sorted_by(|a, b| a.calls >= b.calls));
        assert!(
            hot.iter()
                .all(|hot| (hot.calls - hot.overcount..=hot.calls).contains(&truth[&hot.key]))
        );
        let frequent = truth.iter().filter(|(_, calls)| **calls > CALLS / 256);
        assert!(
            frequent
                .map(|(key, _)| hot.iter().filter(|hot| hot.key == *key).count())
                .all(|places| places == 1)
        );
    }
}

#[test]
fn the_hot_key_of_the_past_gives_way() {
    #[cached(hot_keys, handle = lengths)]
    fn length(text: &str) -> usize {
        text.len()
    }
    let (scope, _) = world();
    (0..80).for_each(|_| _ = length("old"));
    scope.advance(secs(180));
    (0..20).for_each(|_| _ = length("new"));
    let hot: Vec<_> = lengths().hot_keys().into_iter().map(|hot| (hot.key, hot.calls)).collect();
    assert_eq!(hot, [("new".to_owned(), 20), ("old".to_owned(), 10)]);
}

/// Outside a scope, where hits take the fast path.
#[test]
fn hits_count_only_with_the_option() {
    for is_on in [false, true] {
        let cache: Cache<u8, u8> = Cache::builder().hot_keys(is_on).build().unwrap();
        (0..64).for_each(|_| _ = cache.blocking().get_or_load(&1, || 1));
        assert_eq!(cache.hot_keys().iter().any(|hot| hot.calls > 2), is_on);
    }
}
