//! Callers that ask for one key each, as those of a `DataLoader` do.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use futures::FutureExt;
use futures::future::BoxFuture;
use memo_runtime::CacheBuilder;

use super::*;
use crate::fronts::pass;
use crate::keys::Colliding;

#[derive(Clone)]
struct Plain {
    cache: Cache<u64, u64, Failure>,
    db: Db,
}

type Builder = CacheBuilder<u64, u64, Failure>;

impl Plain {
    fn new(origin: &Origin) -> Self {
        Self::with(origin, |builder| builder)
    }

    fn with(origin: &Origin, configure: impl FnOnce(Builder) -> Builder) -> Self {
        let builder = Cache::builder().gather("20ms").max_batch(4).share_error(Failure::clone);
        Self { cache: configure(builder).build().unwrap(), db: Db::on(origin) }
    }

    fn row(&self, id: u64) -> impl Future<Output = Row> + use<> {
        let rows = many(&self.cache, &self.db, vec![id]);
        async move { Ok(rows.await?.get(&id).copied()) }
    }

    async fn rows<const N: usize>(&self, ids: [u64; N]) -> Vec<Row> {
        join_all(ids.map(|id| self.row(id))).await
    }

    fn queried(&self) -> Vec<Vec<u64>> {
        self.db.queries().into_iter().map(|(_, ids)| ids).collect()
    }
}

fn found<const N: usize>(rows: [u64; N]) -> [Row; N] {
    rows.map(|row| Ok(Some(row)))
}

#[tokio::test(start_paused = true)]
async fn each_caller_gets_its_own_row_and_a_full_run_goes_at_once() {
    let ((_scope, origin), began) = (world(), Instant::now());
    let plain = Plain::new(&origin);
    for _ in 0..2 {
        assert_eq!(plain.rows([4, 3, 2, 1]).await, found([1_004, 1_003, 1_002, 1_001]));
    }
    let stats = plain.cache.stats();
    assert_eq!((origin.loads(), began.elapsed()), (1, Duration::ZERO));
    assert_eq!((stats.hits, stats.misses, stats.coalesced), (4, 4, 0));
}

#[tokio::test(start_paused = true)]
async fn callers_of_one_key_share_its_outcome_and_its_place_in_the_run() {
    let ((_scope, origin), began) = (world(), Instant::now());
    let plain = Plain::new(&origin);
    let rows = plain.rows([1, 0, 1, 0, 2, 2, 0, 3]).await;
    let expected = [1_001, 0, 1_001, 0, 1_002, 1_002, 0, 1_003];
    assert_eq!(rows, expected.map(|row| Ok(Some(row).filter(|&row| row > 0))));
    assert_eq!((plain.queried(), began.elapsed()), (vec![vec![1, 0, 2, 3]], Duration::ZERO));
    assert_eq!((plain.cache.stats().misses, plain.cache.stats().coalesced), (8, 4));
}

#[tokio::test(start_paused = true)]
async fn a_key_that_is_being_loaded_does_not_wait_for_the_next_run() {
    let (_scope, origin) = held_world();
    let plain = Plain::new(&origin);
    let _first = start(plain.row(0)).await;
    gathered().await;
    let (_leader, again) = (start(plain.row(1)).await, start(plain.row(0)).await);
    origin.release(1, Reply::Value).await;
    assert_eq!(again.answer().await, Ok(None));
}

#[tokio::test(start_paused = true)]
async fn a_key_that_is_set_before_the_run_is_not_loaded() {
    let (_scope, origin) = world();
    let plain = Plain::new(&origin);
    let calls = start(join_all([1, 2, 3].map(|id| plain.row(id)))).await;
    plain.cache.set(&2, Ok(7)).await.unwrap();
    gathered().await;
    assert_eq!(calls.answer().await, found([1_001, 7, 1_003]));
    assert_eq!((plain.queried(), plain.cache.stats().misses), (vec![vec![1, 3]], 3));
}

#[tokio::test(start_paused = true)]
async fn repeated_keys_get_their_own_rows_when_others_leave_the_run() {
    let (_scope, origin) = world();
    let plain = Plain::with(&origin, |builder| builder.max_batch(10));
    let calls = start(join_all([1, 2, 3, 4, 5, 5, 4, 3, 2].map(|id| plain.row(id)))).await;
    for id in [2, 4] {
        plain.cache.set(&id, Ok(id)).await.unwrap();
    }
    gathered().await;
    assert_eq!(calls.answer().await, found([1_001, 2, 1_003, 4, 1_005, 1_005, 4, 1_003, 2]));
    assert_eq!(plain.queried(), [[1, 3, 5]]);
}

#[tokio::test(start_paused = true)]
async fn a_caller_that_has_moved_to_another_task_is_woken_there() {
    let (_scope, origin) = world();
    let plain = Plain::new(&origin);
    let (_leader, mut moved) = (start(plain.row(1)).await, Box::pin(plain.row(2)));
    assert!(futures::poll!(&mut moved).is_pending());
    let moved = start(moved).await;
    gathered().await;
    assert_eq!(moved.answer().await, Ok(Some(1_002)));
}

#[tokio::test(start_paused = true)]
async fn a_caller_that_is_not_polled_keeps_no_value_of_those_that_have_left() {
    let cache: Cache<u64, Arc<()>> = Cache::builder().gather("20ms").build().unwrap();
    let values = [(); 4].map(Arc::new);
    let load = async |ids: Vec<u64>| -> HashMap<_, _> {
        ids.into_iter().map(|id| (id, Arc::clone(&values[id as usize]))).collect()
    };
    let mut calls = [0, 1, 2, 3].map(|id| Box::pin(cache.get_or_load_many([id], load)));
    for call in &mut calls {
        assert!(futures::poll!(call).is_pending());
    }
    let [leader, leaves_early, leaves_late, _stays] = calls;
    drop(leaves_early);
    leader.await;
    drop(leaves_late);
    cache.invalidate_all().await.unwrap();
    assert_eq!(values.each_ref().map(Arc::strong_count), [1, 1, 1, 2]);
}

#[tokio::test(start_paused = true)]
async fn a_clone_that_panics_as_a_run_answers_strands_nobody() {
    /// Its second copy fails. The first is the cache's, and the second is for a repeated key.
    #[derive(Default)]
    struct Fragile(Arc<AtomicU64>);
    impl Clone for Fragile {
        fn clone(&self) -> Self {
            assert_ne!(self.0.fetch_add(1, Relaxed), 1, "the second copy");
            Self(Arc::clone(&self.0))
        }
    }
    let cache: Cache<u64, Fragile> = Cache::builder().gather("20ms").build().unwrap();
    let load = |ids: Vec<u64>| async {
        ids.into_iter().map(|id| (id, Fragile::default())).collect::<HashMap<_, _>>()
    };
    let call = |id| {
        let cache = cache.clone();
        tokio::spawn(async move { cache.get_or_load_many([id], load).await.len() })
    };
    let calls = start(join_all([1, 2, 2].map(call))).await;
    gathered().await;
    let ends = calls.answer().await;
    assert_eq!(ends.into_iter().map(Result::ok).collect::<Vec<_>>(), [None, Some(1), Some(1)]);
}

#[tokio::test(start_paused = true)]
async fn an_invalidation_during_the_run_wins() {
    let (_scope, origin) = held_world();
    let plain = Plain::new(&origin);
    let calls = start(join_all([1, 2, 3, 4].map(|id| plain.row(id)))).await;
    plain.cache.invalidate(&2).await.unwrap();
    origin.replies(Reply::Value);
    origin.release(1, Reply::Value).await;
    calls.answer().await;
    assert_eq!(plain.rows([1, 2, 3]).await, found([1_001, 2_002, 1_003]));
}

#[tokio::test(start_paused = true)]
async fn the_others_go_on_when_the_leader_is_dropped_or_panics() {
    for fate in 0..3 {
        let (_scope, origin) = held_world();
        let plain = Plain::new(&origin);
        let leader = start(plain.row(1)).await;
        let others = start(join_all([2, 3, 3].map(|id| plain.row(id)))).await;
        if fate > 0 {
            gathered().await;
        }
        origin.replies(Reply::Value);
        match fate {
            2 => origin.release(1, Reply::Panic).await,
            _ => leader.cancel().await,
        }
        gathered().await;
        let rows = others.answer().await.into_iter().map(|row| row.unwrap().unwrap() % 1_000);
        assert_eq!(rows.collect::<Vec<_>>(), [2, 3, 3]);
        assert_eq!((plain.db.sizes().last(), plain.cache.stats().misses), (Some(&2), 4));
    }
}

#[tokio::test(start_paused = true)]
async fn an_error_or_a_panic_of_the_run_gives_each_caller_its_own_old_value() {
    for reply in [Reply::Down, Reply::Panic] {
        let (_scope, origin) = world();
        let plain = Plain::with(&origin, |builder| {
            builder.ttl("10s").stale_if_error("1h").retry_after("0s")
        });
        plain.row(2).await.unwrap();
        pass(11).await;
        origin.replies(Reply::Hold);
        let (_leader, old) = (start(plain.row(1)).await, start(plain.row(2)).await);
        let new = start(plain.row(3)).await;
        gathered().await;
        origin.release(2, reply).await;
        assert_eq!(old.answer().await, Ok(Some(1_002)));
        if reply == Reply::Down {
            assert_eq!(new.answer().await, Err(Failure::Down(2)));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_waiter_gets_its_row_in_time_although_the_leader_is_not_polled() {
    let (_scope, origin) = world();
    let plain = Plain::with(&origin, |builder| builder.load_timeout("5s"));
    let mut unpolled = Box::pin(plain.row(1));
    assert!(futures::poll!(&mut unpolled).is_pending());
    let waiting = start(plain.row(2)).await;
    pass(5).await;
    assert_eq!(waiting.answer().await, Ok(Some(1_002)));
}

#[tokio::test(start_paused = true)]
async fn a_leader_that_is_no_longer_polled_loses_its_place() {
    let (_scope, origin) = world();
    let plain = Plain::new(&origin);
    let mut unpolled = Box::pin(plain.row(1));
    assert!(futures::poll!(&mut unpolled).is_pending());
    let waiting = start(plain.row(2)).await;
    pass(2).await;
    let next = start(plain.row(3)).await;
    gathered().await;
    assert_eq!([waiting.answer().await, next.answer().await], found([1_002, 1_003]));
    assert_eq!(unpolled.await, Ok(Some(2_001)));
}

#[test]
fn a_patient_caller_hears_of_the_load_that_replaces_a_hung_run() {
    #[tokio::main(flavor = "current_thread", start_paused = true)]
    async fn test() {
        let (_scope, origin) = held_world();
        let plain = Plain::new(&origin);
        let (_hung, patient) = (start(plain.row(1)).await, start(plain.row(2)).await);
        assert!(tokio::time::timeout(secs(3), plain.row(2)).await.is_err());
        origin.replies(Reply::Value);
        assert_eq!(plain.row(2).await, Ok(Some(2_002)));
        assert_eq!(patient.0.await.unwrap(), Ok(Some(2_002)));
    }
    without_hanging(test);
}

#[test]
fn a_hung_run_is_timed_from_its_start() {
    #[tokio::main(flavor = "current_thread", start_paused = true)]
    async fn test() {
        let (_scope, origin) = held_world();
        let plain = Plain::new(&origin);
        let (_hung, caller) = (start(plain.row(1)).await, start(plain.row(2)).await);
        gathered().await;
        pass(3).await;
        caller.cancel().await;
        origin.replies(Reply::Value);
        let again = start(plain.row(2)).await;
        gathered().await;
        assert_eq!(again.answer().await, Ok(Some(2_002)));
    }
    without_hanging(test);
}

#[tokio::test(start_paused = true)]
async fn a_caller_that_times_out_lets_the_next_replace_a_run_that_is_not_polled() {
    let (_scope, origin) = held_world();
    let plain = Plain::with(&origin, |builder| builder.max_batch(2).load_timeout("1s"));
    let mut unpolled = Box::pin(plain.row(1));
    assert!(futures::poll!(&mut unpolled).is_pending());
    let caller = start(plain.row(2)).await;
    assert!(futures::poll!(&mut unpolled).is_pending());
    pass(1).await;
    assert_eq!(caller.answer().await, Err(Failure::Timeout));
    origin.replies(Reply::Value);
    let again = start(plain.row(2)).await;
    gathered().await;
    assert_eq!(again.answer().await, Ok(Some(2_002)));
}

#[tokio::test(start_paused = true)]
async fn a_caller_gives_up_on_its_own_key_though_another_has_its_hash() {
    let (_scope, origin) = held_world();
    let cache: Cache<Colliding, u64> = Cache::builder().gather("20ms").build().unwrap();
    let call = |id| {
        let (cache, origin) = (cache.clone(), origin.clone());
        start(async move {
            let load = async |ids: Vec<Colliding>| -> HashMap<_, _> {
                let run = origin.load().await.unwrap().unwrap();
                ids.into_iter().map(|id| (id, run)).collect()
            };
            cache.get_or_load_many([Colliding(id)], load).await[&Colliding(id)]
        })
    };
    let (_hung, leaves, _stays) = (call(1).await, call(2).await, call(3).await);
    gathered().await;
    leaves.cancel().await;
    pass(3).await;
    origin.replies(Reply::Value);
    let again = call(2).await;
    gathered().await;
    assert_eq!(again.answer().await, 2);
}

#[test]
fn the_drop_of_a_value_may_drop_another_caller_of_its_run() {
    static CALLER: Mutex<Option<BoxFuture<'static, ()>>> = Mutex::new(None);
    #[derive(Clone)]
    struct Dropper;
    impl Drop for Dropper {
        fn drop(&mut self) {
            let caller = CALLER.lock().unwrap().take();
            drop(caller);
        }
    }
    #[cached(batch = ids, gather = "20ms")]
    async fn droppers(ids: Vec<u64>) -> HashMap<u64, Dropper> {
        ids.into_iter().map(|id| (id, Dropper)).collect()
    }
    #[tokio::main(flavor = "current_thread", start_paused = true)]
    async fn test() {
        let leader = start(droppers(vec![1])).await;
        let mut caller = droppers(vec![2]).map(drop).boxed();
        assert!(futures::poll!(&mut caller).is_pending());
        *CALLER.lock().unwrap() = Some(caller);
        let waiter = start(droppers(vec![3, 4])).await;
        gathered().await;
        assert_eq!((leader.answer().await.len(), waiter.answer().await.len()), (1, 2));
    }
    without_hanging(test);
}

#[test]
fn many_threads_get_their_own_rows() {
    #[cached(batch = ids, gather = "1ms", max_batch = 8, capacity = 16)]
    fn doubled(ids: Vec<u64>) -> HashMap<u64, u64> {
        assert!(ids.len() <= 8);
        ids.into_iter().filter(|id| id % 5 > 0).map(|id| (id, id * 2)).collect()
    }
    without_hanging(|| {
        on_threads(16, |thread| {
            for id in (0..200).map(|call| (call * 7 + thread / 2) % 64) {
                let expected = (id % 5 > 0).then_some((id, id * 2));
                assert_eq!(doubled(vec![id]), expected.into_iter().collect());
            }
        });
    });
}
