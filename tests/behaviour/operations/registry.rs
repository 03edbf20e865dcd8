use std::time::Duration;

use memo_runtime::store::{Fault, Mock, SharedStore};
use memo_runtime::{BreakerState, Cache, ErrorKind, Stats, cached, registry};

use crate::support::*;

fn names() -> Vec<String> {
    registry::caches().iter().map(|cache| cache.name().to_owned()).collect()
}

#[tokio::test]
async fn it_lists_the_caches_that_are_alive_and_can_empty_them() {
    #[cached(name = "b", skip(origin), capacity = 5)]
    fn row(origin: &Origin) -> Row {
        origin.load_blocking()
    }
    let (_scope, origin) = world();
    assert_eq!(row(&origin), Ok(Some(1)));
    let own = Cache::<u8, u8>::builder().name("a").capacity("unbounded").build().unwrap();
    assert_eq!(names(), ["a", "b"]);
    assert_eq!(
        registry::caches().iter().map(|cache| cache.capacity()).collect::<Vec<_>>(),
        [None, Some(5)]
    );
    drop(own);
    assert_eq!(names(), ["b"]);
    registry::caches()[0].invalidate_all().await.unwrap();
    assert_eq!(row(&origin), Ok(Some(2)));
}

#[tokio::test(start_paused = true)]
async fn loads_are_timed_and_failed_refreshes_counted_with_and_without_a_store() {
    for store in [None, Some(Mock::new())] {
        let (scope, origin) = world();
        let builder =
            Cache::<u8, u64, Failure>::builder().name("rows").ttl("100s").refresh_ahead(0.5);
        let cache = store
            .into_iter()
            .fold(builder, |builder, mock| builder.store(SharedStore::new(mock)))
            .build()
            .unwrap();
        let call = async |seconds| {
            let load = |origin: Origin| async move {
                tokio::time::sleep(secs(seconds)).await;
                origin.load().await
            };
            assert_eq!(cache.get_or_spawn(&1, || load(origin.clone())).await, Ok(Some(1)));
        };
        call(3).await;
        scope.advance(secs(60));
        origin.replies(Reply::Down);
        call(1).await;
        tokio::time::sleep(secs(2)).await;
        let stats = cache.stats();
        assert_eq!((stats.completed_loads, stats.load_failures, stats.refresh_failures), (2, 1, 1));
        let times = [stats.load_time, stats.max_load_time, stats.mean_load_time()];
        assert_eq!(times.map(|time: Duration| time.as_secs()), [4, 3, 2]);
    }
}

#[tokio::test(start_paused = true)]
async fn namespaces_sum_their_caches_and_show_the_breaker() {
    let (scope, _) = world();
    let mock = Mock::new();
    let store = SharedStore::new(mock.clone());
    let on = |name, store: SharedStore| {
        Cache::<u8, u8>::builder().name(name).store(store).local_ttl("0s").build().unwrap()
    };
    let eu = store.namespace("eu west").namespace("1");
    let caches = [on("a", eu.clone()), on("b", eu), on("a", store.clone())];
    for cache in caches.iter().chain(&caches) {
        cache.get_or_load(&1, || async { 1 }).await;
    }
    let sums = registry::namespaces();
    let figures = |stats: &Stats| (stats.store_hits, stats.memory_hits(), stats.misses);
    assert_eq!(
        (sums.len(), figures(&sums["eu west:1"]), figures(&sums[""])),
        (2, (2, 0, 2), (1, 0, 1))
    );

    mock.always(Some(Fault::Fail(ErrorKind::Unavailable)));
    for _ in 0..3 {
        caches[0].get_or_load(&1, || async { 1 }).await;
    }
    let all: Stats = registry::caches().iter().map(|cache| cache.stats()).sum();
    assert_eq!((all.breaker, all.store_errors), (BreakerState::Open, 3));
    scope.advance(secs(2));
    assert_eq!(store.breaker(), BreakerState::HalfOpen);
    mock.always(None);
    store.ping().await.unwrap();
    assert_eq!(caches[0].stats().breaker, BreakerState::Closed);
}
