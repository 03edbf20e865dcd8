//! Promise 4: invalidation wins.

use std::sync::Arc;

use memo_runtime::{Cache, cached, invalidate_tag, invalidate_tag_blocking};

use crate::support::*;

#[cached(skip(origin), ttl = "10s", stale_while_revalidate = "1m", negative_ttl = "9s", tags = ["rows", format!("row:{id}")], handle = rows)]
async fn row(origin: Origin, id: u64) -> Row {
    origin.load().await
}

#[derive(Debug, Clone, Copy)]
enum Way {
    Key,
    All,
    Tag,
    Set,
}

const WAYS: [Way; 4] = [Way::Key, Way::All, Way::Tag, Way::Set];

impl Way {
    /// Changes key 1, and returns what it then holds.
    async fn apply(self) -> Option<Row> {
        match self {
            Self::Key => rows().invalidate(1).await.unwrap(),
            Self::All => rows().invalidate_all().await.unwrap(),
            Self::Tag => invalidate_tag("row:1").await.unwrap(),
            Self::Set => rows().set(1, Ok(Some(99))).await.unwrap(),
        }
        matches!(self, Self::Set).then_some(Ok(Some(99)))
    }
}

#[tokio::test(start_paused = true)]
async fn it_takes_effect_within_the_same_instant() {
    for (way, reply) in WAYS.into_iter().flat_map(|way| [(way, Reply::Value), (way, Reply::Absent)])
    {
        let (_scope, origin) = world();
        origin.replies(reply);
        row(origin.clone(), 1).await.unwrap();
        origin.replies(Reply::Value);
        row(origin.clone(), 2).await.unwrap();
        let expected = way.apply().await.unwrap_or(Ok(Some(3)));
        assert_eq!(rows().get(2).await.is_some(), !matches!(way, Way::All), "{way:?}");
        assert_eq!(row(origin, 1).await, expected, "{way:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_load_answers_its_waiters_and_is_not_stored() {
    for way in WAYS {
        let (_scope, origin) = held_world();
        let calls = [start(row(origin.clone(), 1)).await, start(row(origin.clone(), 1)).await];
        let expected = way.apply().await;
        origin.release(1, Reply::Value).await;
        for call in calls {
            assert_eq!(call.answer().await, Ok(Some(1)));
        }
        assert_eq!(rows().get(1).await, expected, "{way:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_refresh_is_not_stored() {
    for (way, reply) in WAYS.into_iter().flat_map(|way| [(way, Reply::Value), (way, Reply::Absent)])
    {
        let (scope, origin) = world();
        row(origin.clone(), 1).await.unwrap();
        origin.replies(Reply::Hold);
        scope.advance(secs(10));
        assert_eq!(start(row(origin.clone(), 1)).await.answer().await, Ok(Some(1)));
        let expected = way.apply().await;
        origin.release(2, reply).await;
        assert_eq!(rows().get(1).await, expected, "{way:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_old_load_neither_unregisters_nor_overwrites_a_newer_one() {
    for (way, order) in WAYS[..3].iter().flat_map(|way| [(way, [1, 2]), (way, [2, 1])]) {
        let (_scope, origin) = held_world();
        let _old = start(row(origin.clone(), 1)).await;
        way.apply().await;
        let new = start(row(origin.clone(), 1)).await;
        origin.release(order[0], Reply::Value).await;
        let later = start(row(origin.clone(), 1)).await;
        origin.release(order[1], Reply::Value).await;
        assert_eq!(
            [new.answer().await, later.answer().await],
            [Ok(Some(2)), Ok(Some(2))],
            "{way:?}"
        );
        assert_eq!((rows().get(1).await, origin.loads()), (Some(Ok(Some(2))), 2), "{way:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn setting_an_outcome_that_is_not_cached_empties_the_key() {
    let (_scope, origin) = world();
    row(origin, 1).await.unwrap();
    rows().set(1, Err(Failure::Gone)).await.unwrap();
    assert!(rows().is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_tag_reaches_every_cache_and_stays_text() {
    #[cached(tags = [tag], handle = echoes)]
    fn echo(tag: &str) -> String {
        tag.to_owned()
    }
    let (_scope, origin) = world();
    let built: Cache<u64, u64> = Cache::builder().tags(|id| [format!("row:{id}")]).build().unwrap();
    built.set(&1, 1).await.unwrap();
    rows().set(1, Ok(Some(1))).await.unwrap();
    row(origin, 2).await.unwrap();
    let tags = ["row:1", "row:*", "row:_", "row:%", "row:1 ", "row:1\n", "{row:1}", ""];
    assert_eq!(tags.map(echo), tags);

    invalidate_tag_blocking("row:1").unwrap();
    assert_eq!((built.len(), rows().len(), echoes().len()), (0, 1, 7));
    invalidate_tag("row:*").await.unwrap();
    assert_eq!((rows().len(), echoes().len()), (1, 6));
}

#[test]
fn a_value_set_without_the_arguments_of_its_tags_goes_with_any_tag() {
    #[cached(skip(org), tags = [format!("org:{org}")], handle = members)]
    fn member(org: u64, id: u64) -> u64 {
        org + id
    }
    let _scope = world();
    member(8, 1);
    members().set(2, 0).unwrap();
    invalidate_tag_blocking("org:7").unwrap();
    assert_eq!(members().iter().collect::<Vec<_>>(), [(1, 9)]);
}

/// `on_remove` runs between the visits to two caches, which is the moment to get wrong.
#[test]
fn a_cache_cannot_refill_itself_from_one_that_a_tag_has_not_reached_yet() {
    #[cached(tags = ["config"], on_remove = |_, _, _| assert_eq!(outer(2), 1), key = ())]
    fn outer(version: u64) -> u64 {
        if version == 0 { 0 } else { inner(version) }
    }
    #[cached(tags = ["config"], key = ())]
    fn inner(version: u64) -> u64 {
        version
    }
    let _scope = world();
    assert_eq!((outer(0), inner(1)), (0, 1));
    invalidate_tag_blocking("config").unwrap();
    assert_eq!(outer(2), 2);
}

#[test]
fn under_real_threads_no_call_gets_a_value_from_before_an_invalidation() {
    use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
    static VERSION: AtomicU64 = AtomicU64::new(0);
    #[cached(tags = ["real threads"], capacity = 2, handle = versions)]
    fn version(_id: u64) -> Arc<u64> {
        let version = VERSION.load(SeqCst);
        std::thread::yield_now();
        Arc::new(version)
    }
    without_hanging(|| {
        std::thread::scope(|scope| {
            let writer = scope.spawn(|| {
                for round in 1..=3_000 {
                    VERSION.store(round, SeqCst);
                    match round % 3 {
                        0 => versions().invalidate(0).unwrap(),
                        1 => versions().invalidate_all().unwrap(),
                        _ => invalidate_tag_blocking("real threads").unwrap(),
                    }
                    assert_eq!(*version(0), round);
                }
            });
            for _ in 0..3 {
                scope.spawn(|| (0..30_000).for_each(|n| drop(version(n % 3))));
            }
            writer.join().unwrap();
        });
    });
}

#[test]
fn a_change_during_a_plain_miss_wins() {
    type Numbers = memo_runtime::Cache<u8, u8>;
    type Change = fn(&Numbers);
    let changes: [(Change, _); 3] = [
        (|cache| cache.blocking().invalidate(&1).unwrap(), None),
        (|cache| cache.blocking().invalidate_all().unwrap(), None),
        (|cache| cache.blocking().set(&1, 2).unwrap(), Some(2)),
    ];
    for (change, left) in changes {
        let cache = Numbers::builder().build().unwrap();
        assert_eq!(cache.blocking().get_or_load(&1, || (change(&cache), 1).1), 1);
        assert_eq!((cache.blocking().get(&1), cache.len()), (left, left.iter().len()));
    }
}
