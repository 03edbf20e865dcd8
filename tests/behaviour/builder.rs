//! `Cache::builder()`, and the attribute on top of such a cache.

use std::collections::BTreeMap;
use std::sync::Arc;

use memo_runtime::{Cache, CacheBuilder, cached};

use crate::support::*;

type Rows = Cache<u64, u64, Failure>;

fn refreshing() -> Rows {
    Cache::builder().ttl("100s").refresh_ahead(0.5).build().unwrap()
}

#[test]
fn mistakes_are_errors_that_name_the_option() {
    let rows = Rows::builder;
    let cases: [(CacheBuilder<_, _, _>, _, _); 7] = [
        (rows().ttl("300"), "ttl", "`ttl`: \"300\" has no unit"),
        (rows().ttl(secs(0)), "ttl", "`ttl` must be longer than zero"),
        (rows().capacity(-5), "capacity", "`capacity` must be at least 1"),
        (rows().eviction("lfu"), "eviction", "`eviction`: \"lfu\" is not a policy"),
        (rows().ttl("1s").jitter(f64::NAN), "jitter", "`jitter` (NaN) is a share"),
        (rows().sliding(true), "sliding", "`sliding` needs values that expire"),
        (
            rows().negative_ttl("1s").negative_if(|_| true),
            "negative_if",
            "`negative_if` caches errors",
        ),
    ];
    for (builder, option, words) in cases {
        let error = builder.build().unwrap_err();
        assert!(error.option() == option && error.to_string().starts_with(words), "{error}");
    }
}

#[test]
#[should_panic(expected = "::late: `revalidate_window` (10m) must be shorter than `ttl` (5m)")]
fn the_attribute_checks_expressions_at_first_use_in_the_same_words() {
    #[cached(ttl = "5m", revalidate_window = secs(600))]
    fn late() {}
    late();
}

#[test]
#[should_panic(expected = "rows: `negative_ttl` caches errors, so it needs a way to copy one")]
fn a_cache_that_cannot_copy_errors_refuses_a_loader_whose_errors_it_would_keep() {
    let cache = Rows::builder().name("rows").negative_ttl("1s").build().unwrap();
    let _ = cache.blocking().get_or_load(&1, || Ok(1));
}

#[tokio::test(start_paused = true)]
async fn a_loader_that_cannot_return_none_is_never_given_it() {
    let cache = Rows::builder().negative_ttl("1m").share_error(Clone::clone).build().unwrap();
    cache.set(&1, Ok(None)).await.unwrap();
    assert_eq!(cache.get_or_load(&1, || async { Ok(Some(5)) }).await, Ok(None));
    assert_eq!(cache.get_or_load(&1, || async { Ok(5) }).await, Ok(5));
    assert_eq!(cache.refresh(&1, || async { Ok(6) }).await, Ok(6));
    assert_eq!(cache.iter().collect::<Vec<_>>(), [(1, 6)]);
}

#[tokio::test(start_paused = true)]
async fn only_a_load_that_owns_its_data_is_refreshed_in_the_background() {
    let (scope, _) = world();
    let cache = refreshing();
    for key in 1..=3 {
        cache.set(&key, Ok(1)).await.unwrap();
    }
    scope.advance(secs(50));
    assert_eq!(cache.get_or_load(&1, || async { Ok(2) }).await, Ok(2));
    assert_eq!(cache.get_or_spawn(&2, || async { Ok(2) }).await, Ok(1));
    let many = cache.get_or_spawn_many([3], |_| async { Ok(BTreeMap::from([(3, 2)])) });
    assert_eq!(many.await, Ok([(3, 1)].into()));
    idle().await;
    assert!(cache.iter().all(|(_, value)| value == 2));
}

#[tokio::test(start_paused = true)]
async fn an_instances_cache_refreshes_in_the_background_if_the_arguments_can_be_copied() {
    struct Repo(Rows, Origin);
    impl Repo {
        #[cached(cache = self.0, skip(self))]
        async fn borrowed(&self, id: u64) -> Row {
            self.1.load().await
        }

        #[cached(cache = self.0, skip(self))]
        async fn shared(self: &Arc<Self>, id: u64) -> Row {
            self.1.load().await
        }
    }
    let (scope, origin) = world();
    let repo = Arc::new(Repo(refreshing(), origin));
    assert_eq!((repo.borrowed(1).await, repo.shared(2).await), (Ok(Some(1)), Ok(Some(2))));
    scope.advance(secs(50));
    assert_eq!((repo.borrowed(1).await, repo.shared(2).await), (Ok(Some(3)), Ok(Some(2))));
    idle().await;
    assert_eq!(repo.0.get(&2).await, Some(4));
}

#[test]
fn builders_and_caches_can_be_handed_to_other_threads() {
    fn is_send<T: Send>(_: &T) {}
    fn is_shared<T: Send + Sync>(_: &T) {}
    let (cache, once) = (Cache::<u8, u8>::builder(), memo_runtime::Once::<u8, u8, u8>::builder());
    is_send(&cache);
    is_shared(&once);
    let (cache, once) = (cache.build().unwrap(), once.build().unwrap());
    is_shared(&(&cache, &once));
    is_send(&cache.get_or_load(&1, || async { 1 }));
    assert!(cache.is_empty());
}
