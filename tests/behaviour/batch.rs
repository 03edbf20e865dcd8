//! `batch`: each key is cached and claimed by itself.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use memo_runtime::{Cache, cached};

use crate::support::*;

type Rows = Result<BTreeMap<u64, u64>, Failure>;

/// An origin that notes the lists it is asked for. It has no row for an id of 1,000 or more.
#[derive(Clone, Default)]
struct Table(Origin, Arc<Mutex<Vec<Vec<u64>>>>);

impl Table {
    async fn select(&self, ids: &[u64]) -> Rows {
        self.1.lock().unwrap().push(ids.to_vec());
        let load = self.0.load().await?.unwrap();
        Ok(ids.iter().filter(|&&id| id < 1_000).map(|&id| (id, load)).collect())
    }

    fn asked(&self) -> Vec<Vec<u64>> {
        self.1.lock().unwrap().clone()
    }
}

fn table(origin: &Origin) -> Table {
    Table(origin.clone(), Arc::default())
}

fn found<const N: usize>(rows: [(u64, u64); N]) -> Rows {
    Ok(rows.into())
}

#[cached(batch = ids, skip(table), ttl = "100s", refresh_ahead = 0.5, stale_if_error = "1m", negative_ttl = "15s", handle = cache)]
async fn rows(table: Table, ids: Vec<u64>) -> Rows {
    table.select(&ids).await
}

#[tokio::test(start_paused = true)]
async fn the_body_gets_only_the_missing_keys() {
    let (_scope, origin) = world();
    let table = table(&origin);
    rows(table.clone(), (0..100).filter(|id| id % 10 != 0).collect()).await.unwrap();
    let all = rows(table.clone(), (0..100).chain(0..100).collect()).await.unwrap();
    assert_eq!(all, (0..100).map(|id| (id, if id % 10 == 0 { 2 } else { 1 })).collect());
    assert_eq!(rows(table.clone(), vec![]).await, found([]));
    assert_eq!(table.asked()[1..], [(0..100).step_by(10).collect::<Vec<_>>()]);
}

#[tokio::test(start_paused = true)]
async fn keys_left_out_are_negative() {
    let (scope, origin) = world();
    let table = table(&origin);
    for seconds in [14, 1, 0] {
        assert_eq!(rows(table.clone(), vec![1, 1_000]).await, found([(1, 1)]));
        scope.advance(secs(seconds));
    }
    assert_eq!(table.asked(), [vec![1, 1_000], vec![1_000]]);
}

#[tokio::test(start_paused = true)]
async fn a_failed_batch_records_nothing_and_fails_its_waiters() {
    let (_scope, origin) = held_world();
    let calls =
        [start(rows(table(&origin), vec![1, 2])).await, start(rows(table(&origin), vec![2])).await];
    origin.release(1, Reply::Down).await;
    for call in calls {
        assert_eq!(call.answer().await, Err(Failure::Down(1)));
    }
    assert!(cache().is_empty());
}

#[tokio::test(start_paused = true)]
async fn overlapping_batches_share_loads_in_any_order() {
    let (_scope, origin) = held_world();
    let table = table(&origin);
    let first = start(rows(table.clone(), vec![1, 2, 3])).await;
    let second = start(rows(table.clone(), vec![5, 4, 3, 2])).await;
    let third = start(rows(table.clone(), vec![4, 1])).await;
    origin.release(2, Reply::Value).await;
    origin.release(1, Reply::Value).await;
    assert_eq!(first.answer().await, found([(1, 1), (2, 1), (3, 1)]));
    assert_eq!(second.answer().await, found([(2, 1), (3, 1), (4, 2), (5, 2)]));
    assert_eq!(third.answer().await, found([(1, 1), (4, 2)]));
    assert_eq!(table.asked(), [vec![1, 2, 3], vec![5, 4]]);
}

#[tokio::test(start_paused = true)]
async fn a_batch_takes_over_the_keys_of_one_that_is_cancelled_or_panics() {
    for panics in [false, true] {
        let (_scope, origin) = held_world();
        let table = table(&origin);
        let first = start(rows(table.clone(), vec![1, 2, 3])).await;
        origin.replies(Reply::Value);
        let second = start(rows(table.clone(), vec![2, 3, 4])).await;
        if panics {
            origin.release(1, Reply::Panic).await
        } else {
            first.cancel().await
        }
        assert_eq!(second.answer().await, found([(2, 3), (3, 3), (4, 2)]));
    }
}

#[tokio::test(start_paused = true)]
async fn an_invalidation_reaches_one_key_of_a_running_batch() {
    let (_scope, origin) = held_world();
    let call = start(rows(table(&origin), vec![1, 2])).await;
    cache().invalidate(1).await.unwrap();
    origin.release(1, Reply::Value).await;
    assert_eq!(call.answer().await, found([(1, 1), (2, 1)]));
    assert_eq!(cache().iter().collect::<Vec<_>>(), [(2, Ok(Some(1)))]);
}

#[tokio::test(start_paused = true)]
async fn keys_that_are_due_are_refreshed_together_in_the_background() {
    let (scope, origin) = world();
    let table = table(&origin);
    rows(table.clone(), vec![1, 2]).await.unwrap();
    scope.advance(secs(50));
    assert_eq!(rows(table.clone(), vec![1, 2, 3]).await, found([(1, 1), (2, 1), (3, 2)]));
    idle().await;
    assert_eq!(rows(table.clone(), vec![1, 2, 3]).await, found([(1, 3), (2, 3), (3, 2)]));
    assert_eq!(cache().refresh(rows(table.clone(), vec![2, 3])).await, found([(2, 4), (3, 4)]));
}

#[tokio::test(start_paused = true)]
async fn old_values_stand_in_for_an_error_only_if_every_key_has_one() {
    let (scope, origin) = world();
    rows(table(&origin), vec![1, 2]).await.unwrap();
    origin.replies(Reply::Down);
    scope.advance(secs(100));
    assert_eq!(rows(table(&origin), vec![1]).await, found([(1, 1)]));
    assert_eq!(rows(table(&origin), vec![2, 3]).await, Err(Failure::Down(3)));
}

#[tokio::test(start_paused = true)]
async fn a_batch_can_be_detached_limited_and_patient() {
    #[cached(batch = ids, skip(table), detach, load_timeout = "9s", ttl = "1m", stale_while_revalidate = "1m", wait_for_refresh = "2s")]
    async fn rows(table: Table, ids: Vec<u64>) -> Rows {
        table.select(&ids).await
    }
    let (scope, origin) = held_world();
    assert_eq!(rows(table(&origin), vec![1, 2]).await, Err(Failure::Timeout));
    start(rows(table(&origin), vec![1, 2])).await.cancel().await;
    origin.release(2, Reply::Value).await;
    scope.advance(secs(60));
    let began = tokio::time::Instant::now();
    assert_eq!(
        (rows(table(&origin), vec![1, 2]).await, began.elapsed()),
        (found([(1, 2), (2, 2)]), secs(2))
    );
}

#[test]
fn threads_with_overlapping_batches_load_each_key_once() {
    without_hanging(|| {
        let cache: Cache<u64, u64> = Cache::builder().build().unwrap();
        let loaded = Mutex::new(Vec::new());
        let load = |ids: Vec<u64>| {
            loaded.lock().unwrap().extend(ids.iter().copied());
            std::thread::yield_now();
            ids.into_iter().map(|id| (id, id)).collect::<BTreeMap<_, _>>()
        };
        std::thread::scope(|scope| {
            for seed in 0..6 {
                let (cache, mut rng) = (&cache, fastrand::Rng::with_seed(seed));
                scope.spawn(move || {
                    for round in 0..300 {
                        let ids: Vec<_> = (0..8).map(|_| round * 10 + rng.u64(..12)).collect();
                        assert_eq!(
                            cache.blocking().get_or_load_many(ids.clone(), load),
                            ids.iter().map(|&id| (id, id)).collect()
                        );
                    }
                });
            }
        });
        assert_eq!(loaded.into_inner().unwrap().len(), cache.len());
    });
}

#[test]
fn a_key_gets_no_value_of_another_that_only_sorts_the_same() {
    #[derive(Clone, Debug, PartialEq, Eq, Hash)]
    struct Name(&'static str);
    impl Ord for Name {
        fn cmp(&self, other: &Self) -> std::cmp::Ordering {
            self.0.to_lowercase().cmp(&other.0.to_lowercase())
        }
    }
    impl PartialOrd for Name {
        fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
            Some(self.cmp(other))
        }
    }
    let cache: Cache<Name, u64> = Cache::builder().build().unwrap();
    let load = |_| BTreeMap::from([(Name("A"), 1)]);
    cache.blocking().get_or_load_many([Name("a"), Name("A")], load);
    let cached = ["a", "A"].map(|name| cache.blocking().get_or_load(&Name(name), || 0));
    assert_eq!(cached, [0, 1]);
}
