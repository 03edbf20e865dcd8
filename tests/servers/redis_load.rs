//! What Redis is asked to do for many calls at once.

use futures::future::join_all;
use memo_runtime::QueryKey;
use memo_runtime::store::{Op, Reply};

use crate::caches::*;
use memo_test_support::open;
use memo_test_support::redis::{LOGIN, Redis};

async fn call_all(rows: &Rows, origin: &str) -> Vec<String> {
    let origins: Vec<_> = (0..64).map(|key| format!("{origin} {key}")).collect();
    join_all((0..).zip(&origins).map(|(key, origin)| row(rows, key, origin))).await
}

#[tokio::test]
async fn hits_that_wait_together_share_an_mget_with_each_token_once() {
    let redis = Redis::start("");
    let rows = rows(&open(&redis.url()), "0s");
    let stored = call_all(&rows, "stored").await;
    redis.ask("CONFIG RESETSTAT");
    assert_eq!(call_all(&rows, "loaded").await, stored);
    // A batch closes after some milliseconds, so a slow machine makes a few.
    let batches = redis.calls("mget");
    assert!((1..16).contains(&batches) && redis.calls("get") + redis.calls("set") == 0);
    assert_eq!(redis.figure("keyspace_hits"), 64 + batches);
}

#[tokio::test]
async fn the_hits_of_several_caches_share_an_mget_too() {
    let redis = Redis::start("");
    let store = open(&redis.url());
    let caches = ["a", "b", "c", "d", "e", "f"].map(|name| rows(&store.namespace(name), "0s"));
    let call_each = async |origin| join_all(caches.iter().map(|rows| row(rows, 1, origin))).await;
    call_each("stored").await;
    let before = redis.calls("mget");
    for _ in 0..20 {
        assert_eq!(call_each("loaded").await, ["stored"; 6]);
    }
    assert!(redis.calls("mget") - before < 3 * 20);
}

#[tokio::test]
async fn of_writes_that_go_together_only_those_that_were_overtaken_are_lost() {
    let redis = Redis::start("");
    let cache = || {
        let builder =
            memo_runtime::Cache::<u64, String>::builder().name("rows").ttl("1h").local_ttl("0s");
        builder.tags(|key| [format!("row:{key}")]).store(open(&redis.url())).build().unwrap()
    };
    let (here, there, barrier) = (cache(), cache(), tokio::sync::Barrier::new(13));
    let load = async || {
        barrier.wait().await;
        barrier.wait().await;
        "old".to_owned()
    };
    let keys = Vec::from_iter(0..12);
    let overtake = async {
        barrier.wait().await;
        there.invalidate(&1).await.unwrap();
        open(&redis.url()).invalidate_tag("row:2").await.unwrap();
        barrier.wait().await;
    };
    tokio::join!(join_all(keys.iter().map(|key| here.get_or_load(key, load))), overtake);
    let key = QueryKey::new("rows", "", &2).unwrap();
    until("the entry without its token is gone", async || {
        redis.ask(&format!("EXISTS {key}")) == "0"
    })
    .await;
    assert_eq!(
        join_all((0..4).map(|key| row(&there, key, "new"))).await,
        ["old", "new", "new", "old"]
    );
}

#[tokio::test]
async fn two_processes_that_miss_many_keys_at_once_load_each_once() {
    let redis = Redis::start("");
    let [a, b] = [(); 2].map(|()| rows(&open(&redis.url()), "0s"));
    tokio::join!(row(&a, 100, "connected"), row(&b, 101, "connected"));
    let (of_a, of_b) = tokio::join!(call_all(&a, "a"), call_all(&b, "b"));
    assert_eq!((of_a, a.stats().loads + b.stats().loads), (of_b, 64 + 2));
}

#[tokio::test]
async fn a_call_that_is_dropped_gives_back_the_lease_that_its_batch_got_for_it() {
    let redis = Redis::start("");
    let rows = rows(&open(&redis.url()), "0s");
    let (mut first, mut dropped) =
        (Box::pin(row(&rows, 1, "value")), Box::pin(row(&rows, 2, "unused")));
    assert!(futures::poll!(&mut first).is_pending() && futures::poll!(&mut dropped).is_pending());
    drop(dropped);
    first.await;
    until("it has given one back", async || redis.calls("del") == 1).await;
    // The other entry and the token stay. A lease that was renewed would too.
    until("the lease is gone", async || redis.ask("DBSIZE") == "2").await;
    assert_eq!(redis.figure("expired_keys"), 0);
}

#[tokio::test]
async fn the_script_goes_by_its_hash_and_comes_back_in_order_after_a_flush() {
    let redis = Redis::start("");
    let store = open(&redis.url());
    for count in 1..=10 {
        assert_eq!(store.increment("n", 1, None).await, Ok(count));
    }
    assert_eq!((redis.calls("eval"), redis.calls("evalsha")), (1, 9));
    redis.ask("SCRIPT FLUSH");
    assert_eq!(store.increment("n", 1, None).await, Ok(11));
    redis.ask("SCRIPT FLUSH");
    let replies = store.execute(&[Op::increment("n", 1, None), Op::get("n")]).await;
    assert_eq!(replies, Ok(vec![Reply::Count(12), Reply::Value(Some("12".into()))]));
}

#[tokio::test]
async fn a_server_that_denies_mget_evalsha_or_one_key_still_serves_the_rest() {
    let redis =
        Redis::start("user few on >few ~* +@all -mget -evalsha\nuser own on >own ~own:* +@all");
    let as_user = |user| open(&redis.url().replace(LOGIN, &format!("{user}:{user}@")));
    let few = rows(&as_user("few"), "0s");
    assert_eq!(
        (call_all(&few, "stored").await, few.stats().store_errors),
        (call_all(&few, "loaded").await, 0)
    );

    let store = as_user("own");
    let [allowed, denied] = ["own", "other"].map(|name| rows(&store.namespace(name), "0s"));
    row(&allowed, 1, "stored").await;
    let both = tokio::join!(row(&allowed, 1, "loaded"), row(&denied, 1, "loaded"));
    assert_eq!(both, ("stored".into(), "loaded".into()));
}

#[tokio::test]
async fn a_token_that_writes_share_lasts_as_long_as_the_longest_of_them() {
    let redis = Redis::start("");
    let builder =
        memo_runtime::Cache::<u64, u64>::builder().name("hours").store(open(&redis.url()));
    let cache =
        builder.ttl_from(|&hours| std::time::Duration::from_secs(hours * 3_600)).build().unwrap();
    cache.get_or_load(&0, || async { 1 }).await;
    join_all([2, 3, 4, 5, 9, 6].map(|hours| {
        let cache = &cache;
        async move { cache.get_or_load(&hours, || async { hours }).await }
    }))
    .await;
    assert!(redis.ask("TTL memo:hours::all").parse::<u64>().unwrap() > 8 * 3_600);
}

#[tokio::test]
async fn entries_that_are_written_together_each_get_their_own_ttl() {
    let redis = Redis::start("");
    let builder =
        memo_runtime::Cache::<u64, u64>::builder().name("hours").store(open(&redis.url()));
    let cache =
        builder.ttl_from(|&hours| std::time::Duration::from_secs(hours * 3_600)).build().unwrap();
    let (same, different) = ([5; 16], std::array::from_fn(|at| at as u64 + 1));
    for (first, all_hours) in [(0, same), (100, different)] {
        let (cache, barrier) = (&cache, &tokio::sync::Barrier::new(all_hours.len()));
        let load = async |hours| (barrier.wait().await, hours).1;
        let entries = || (first..).zip(all_hours);
        redis.ask("CONFIG RESETSTAT");
        join_all(entries().map(async |(key, hours)| cache.get_or_load(&key, || load(hours)).await))
            .await;
        assert!(redis.calls("eval") + redis.calls("evalsha") < 12, "they share a script");
        for (key, hours) in entries() {
            let key = QueryKey::new("hours", "", &key).unwrap();
            let seconds: u64 = redis.ask(&format!("TTL {key}")).parse().unwrap();
            assert_eq!(seconds.div_ceil(3_600), hours);
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_call_that_blocks_the_thread_of_its_own_batch_still_ends() {
    let redis = Redis::start("");
    let rows = rows(&open_impatiently(&redis.url()), "0s");
    // The first goes alone, and the second starts a batch. Such a task never gets a new budget.
    let both = async move { futures::join!(row(&rows, 1, "value"), row(&rows, 2, "value")) };
    let both = tokio::task::unconstrained(both);
    let call = tokio::spawn(async move { futures::executor::block_on(both) });
    until("it ends", async || call.is_finished()).await;
}
