//! `gather` and `max_batch`: how many keys one run of a batch's body gets, and whose.

mod single_keys;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::future::join_all;
use memo_runtime::store::{Mock, SharedStore};
use memo_runtime::{Cache, cached, invalidate_tag};
use tokio::time::{Instant, sleep};

use crate::support::*;

/// The organisation and the ids.
type Query = (u64, Vec<u64>);
type Rows = Result<HashMap<u64, u64>, Failure>;

/// Notes each query. A row is its id plus 1,000 times the number of its query, and 0 has none.
#[derive(Clone, Default)]
struct Db {
    origin: Origin,
    queries: Arc<Mutex<Vec<Query>>>,
}

impl Db {
    fn on(origin: &Origin) -> Self {
        Self { origin: origin.clone(), ..Self::default() }
    }

    async fn query(&self, org: u64, ids: &[u64]) -> Rows {
        self.queries.lock().unwrap().push((org, ids.to_vec()));
        let query = self.origin.load().await?.unwrap();
        Ok(ids.iter().filter(|&&id| id > 0).map(|&id| (id, query * 1_000 + id)).collect())
    }

    fn queries(&self) -> Vec<Query> {
        self.queries.lock().unwrap().clone()
    }

    fn sizes(&self) -> Vec<usize> {
        self.queries().iter().map(|(_, ids)| ids.len()).collect()
    }
}

#[cached(skip(db), batch = ids, gather = "20ms", max_batch = 100, tags = [format!("row:{ids}")], handle = row_cache)]
async fn rows(db: &Db, org: u64, ids: &[u64]) -> Rows {
    db.query(org, ids).await
}

fn row(db: &Db, org: u64, id: u64) -> impl Future<Output = Row> + use<> {
    let db = db.clone();
    async move {
        rows(&db, org, &[id]).await.map(|rows| {
            assert!(rows.keys().all(|&key| key == id));
            rows.get(&id).copied()
        })
    }
}

async fn gathered() {
    sleep(Duration::from_millis(20)).await;
}

#[tokio::test(start_paused = true)]
async fn a_thousand_callers_make_ten_queries_at_once_and_a_hit_never_waits() {
    let ((_scope, origin), began) = (world(), Instant::now());
    let db = Db::on(&origin);
    let calls = join_all((1..=1_000).map(|id| tokio::spawn(row(&db, 1, id)))).await;
    for (id, call) in (1..).zip(calls) {
        assert_eq!(call.unwrap().unwrap().unwrap() % 1_000, id % 1_000);
    }
    row(&db, 1, 5).await.unwrap();
    assert_eq!((db.sizes(), began.elapsed()), (vec![100; 10], Duration::ZERO));
}

#[test]
fn a_call_of_a_batch_has_no_room_for_its_body() {
    #[cached(batch = ids, gather = "20ms")]
    async fn large(ids: &[u64]) -> HashMap<u64, u8> {
        let buffer = [0; 10_000];
        gathered().await;
        ids.iter().copied().zip(buffer).collect()
    }
    assert!(size_of_val(&large(&[1])) < 128);
}

#[tokio::test(start_paused = true)]
async fn only_callers_with_the_same_other_arguments_share_a_run() {
    let ((_scope, origin), began) = (world(), Instant::now());
    let db = Db::on(&origin);
    let answers =
        join_all([(1, 1), (2, 2), (1, 0), (2, 1), (1, 1)].map(|(org, id)| row(&db, org, id))).await;
    assert_eq!(db.queries(), [(1, vec![1, 0]), (2, vec![2, 1])]);
    assert_eq!(answers, [Some(1_001), Some(2_002), None, Some(2_001), Some(1_001)].map(Ok));
    assert_eq!(began.elapsed(), Duration::from_millis(20));
}

#[tokio::test(start_paused = true)]
async fn a_long_list_is_split_and_a_list_can_span_two_runs() {
    let (_scope, origin) = world();
    let db = Db::on(&origin);
    let lists: [Vec<_>; 3] = [(1..=250).collect(), (301..=370).collect(), (401..=470).collect()];
    assert_eq!(rows(&db, 1, &lists[0]).await.unwrap().len(), 250);
    let both = tokio::join!(rows(&db, 1, &lists[1]), rows(&db, 1, &lists[2]));
    assert_eq!((both.0.unwrap().len(), both.1.unwrap().len()), (70, 70));
    assert_eq!(db.sizes(), [100, 100, 50, 100, 40]);
}

#[tokio::test(start_paused = true)]
async fn a_waiter_takes_over_from_a_leader_that_is_dropped_or_panics() {
    for fate in 0..3 {
        let (_scope, origin) = held_world();
        let db = Db::on(&origin);
        let (leader, waiters) = (
            start(row(&db, 1, 1)).await,
            [start(row(&db, 1, 2)).await, start(row(&db, 1, 3)).await],
        );
        if fate > 0 {
            gathered().await;
        }
        origin.replies(Reply::Value);
        if fate == 2 {
            origin.release(1, Reply::Panic).await
        } else {
            leader.cancel().await
        }
        gathered().await;
        for (id, waiter) in (2..).zip(waiters) {
            assert_eq!(waiter.answer().await.unwrap().unwrap() % 1_000, id);
        }
        assert_eq!(db.sizes().last(), Some(&2));
    }
}

#[tokio::test(start_paused = true)]
async fn all_callers_of_a_run_get_its_error() {
    let (_scope, origin) = world();
    origin.replies(Reply::Down);
    let db = Db::on(&origin);
    assert_eq!(
        join_all([1, 2, 3].map(|id| row(&db, 1, id))).await,
        [const { Err(Failure::Down(1)) }; 3]
    );
}

#[tokio::test(start_paused = true)]
async fn an_invalidation_during_a_shared_run_wins_for_that_key_alone() {
    let (_scope, origin) = held_world();
    let db = Db::on(&origin);
    let calls = start(join_all([1, 2, 3].map(|id| row(&db, 1, id)))).await;
    gathered().await;
    row_cache().invalidate((1, 2)).await.unwrap();
    invalidate_tag("row:3").await.unwrap();
    origin.replies(Reply::Value);
    origin.release(1, Reply::Value).await;
    calls.answer().await;
    assert_eq!(
        join_all([1, 2, 3].map(|id| row(&db, 1, id))).await,
        [1_001, 2_002, 2_003].map(|row| Ok(Some(row)))
    );
}

#[tokio::test(start_paused = true)]
async fn a_key_that_two_callers_have_claimed_is_asked_for_once_and_answers_both() {
    let (_scope, origin) = world();
    let db = Db::on(&origin);
    let first = start(row(&db, 1, 1)).await;
    row_cache().invalidate((1, 1)).await.unwrap();
    assert_eq!((row(&db, 1, 1).await, first.answer().await), (Ok(Some(1_001)), Ok(Some(1_001))));
    assert_eq!(db.queries(), [(1, vec![1])]);
}

#[cached(skip(db), follow)]
async fn page(db: &Db, id: u64) -> Row {
    row(db, 1, id).await
}

#[tokio::test(start_paused = true)]
async fn each_caller_follows_its_own_key_of_a_shared_run() {
    let (_scope, origin) = world();
    let db = Db::on(&origin);
    join_all([1, 2].map(|id| page(&db, id))).await;
    invalidate_tag("row:2").await.unwrap();
    assert_eq!(join_all([1, 2].map(|id| page(&db, id))).await, [Ok(Some(1_001)), Ok(Some(2_002))]);
}

fn many(
    cache: &Cache<u64, u64, Failure>,
    db: &Db,
    ids: Vec<u64>,
) -> impl Future<Output = Rows> + use<> {
    let (cache, db) = (cache.clone(), db.clone());
    let load = move |ids: Vec<u64>| {
        let db = db.clone();
        async move { db.query(0, &ids).await }
    };
    async move { cache.get_or_spawn_many(ids, load).await }
}

#[tokio::test(start_paused = true)]
async fn a_cache_gathers_with_a_store_and_runs_no_more_at_once_than_max_loads() {
    let (_scope, origin) = held_world();
    let (db, mock) = (Db::on(&origin), Mock::new());
    let process = || {
        let builder = Cache::builder().name("rows").store(SharedStore::new(mock.clone()));
        builder.gather("20ms").max_batch(2).max_loads(1).detach(true).build().unwrap()
    };
    let (a, b) = (process(), process());
    let calls = start(join_all([1, 2, 3, 4].map(|id| many(&a, &db, vec![id])))).await;
    for query in [1, 2] {
        assert_eq!(origin.running(), [query]);
        origin.release(query, Reply::Value).await;
    }
    assert!(calls.answer().await.iter().all(|rows| rows.as_ref().unwrap().len() == 1));
    assert_eq!((many(&b, &db, vec![1, 2, 3, 4]).await.unwrap().len(), db.sizes()), (4, vec![2, 2]));
}

#[tokio::test(start_paused = true)]
async fn refreshes_are_split_too() {
    let (scope, origin) = world();
    let db = Db::on(&origin);
    let cache =
        Cache::builder().ttl("10s").stale_while_revalidate("1h").max_batch(2).build().unwrap();
    for _ in 0..2 {
        many(&cache, &db, (1..=5).collect()).await.unwrap();
        idle().await;
        scope.advance(secs(11));
    }
    let mut sizes = db.sizes();
    sizes.sort_unstable();
    assert_eq!(sizes, [1, 1, 2, 2, 2, 2]);
}

#[tokio::test(start_paused = true)]
async fn refreshes_of_many_callers_share_runs_and_their_stale_hits_do_not_wait() {
    #[cached(ttl = "10s", stale_while_revalidate = "1h", skip(db), batch = ids, gather = "20ms", max_batch = 100)]
    async fn stale(db: &Db, ids: &[u64]) -> Rows {
        db.query(0, ids).await
    }
    let (scope, origin) = world();
    let db = &Db::on(&origin);
    let all = || join_all((1..=150).map(|id| async move { stale(db, &[id]).await.unwrap()[&id] }));
    let old = all().await;
    scope.advance(secs(11));
    let began = Instant::now();
    assert!(all().await == old && began.elapsed().is_zero());
    sleep(Duration::from_millis(50)).await;
    assert_eq!(db.sizes(), [100, 50, 100, 50]);
    assert!(all().await.into_iter().zip(1..).all(|(row, id)| row > 3_000 && row % 1_000 == id));
}

#[tokio::test(start_paused = true)]
async fn a_cache_gathers_its_refreshes_too() {
    let (scope, origin) = world();
    let builder = Cache::builder().ttl("10s").stale_while_revalidate("1h").gather("20ms");
    let (db, cache) = (Db::on(&origin), builder.build().unwrap());
    for _ in 0..2 {
        join_all((1..=30).map(|id| many(&cache, &db, vec![id]))).await;
        gathered().await;
        scope.advance(secs(11));
    }
    assert_eq!(db.sizes(), [30, 30]);
}

#[cached(cache = cache, skip(cache, db), batch = ids)]
async fn by_org(cache: &Cache<(u64, u64), u64, Failure>, db: &Db, org: u64, ids: &[u64]) -> Rows {
    db.query(org, ids).await
}

#[tokio::test(start_paused = true)]
async fn a_function_on_a_hand_built_cache_gathers_by_its_other_arguments() {
    let (_scope, origin) = world();
    let (db, cache) = (Db::on(&origin), Cache::builder().gather("20ms").build().unwrap());
    join_all([(1, &[1]), (2, &[2]), (1, &[3])].map(|(org, ids)| by_org(&cache, &db, org, ids)))
        .await;
    assert_eq!(db.queries(), [(1, vec![1, 3]), (2, vec![2])]);
}

#[cached(batch = ids, gather = "1h", max_batch = 4)]
fn run_sizes(ids: Vec<u64>) -> HashMap<u64, usize> {
    ids.iter().map(|&id| (id, ids.len())).collect()
}

#[test]
fn threads_gather_without_a_runtime() {
    without_hanging(|| assert_eq!(on_threads(8, |id| run_sizes(vec![id])[&id]), [4; 8]));
}
