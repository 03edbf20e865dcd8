//! `explain` and `when`: asking how a call was answered, and leaving the cache out of one.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use memo_runtime::store::{Mock, SharedStore};
use memo_runtime::{Cache, OnceError, Source, cached, explain, explain_blocking, once};

use crate::support::*;

async fn told(call: impl Future) -> (Source, bool, Option<Duration>) {
    let explanation = explain(call).await.1;
    (explanation.source(), explanation.is_stale(), explanation.expires_in())
}

#[cached(ttl = "100s", stale_while_revalidate = "10s", stale_if_error = "1h", key = id.unwrap(), when = id.is_some(), handle = rows)]
async fn row(origin: Origin, id: Option<u64>) -> Row {
    origin.load().await
}

#[tokio::test(start_paused = true)]
async fn it_tells_the_source_and_the_age() {
    let (scope, origin) = world();
    let call = || told(row(origin.clone(), Some(1)));
    assert_eq!(call().await, (Source::Load, false, Some(secs(100))));
    scope.advance(secs(30));
    assert_eq!(call().await, (Source::Memory, false, Some(secs(70))));
    scope.advance(secs(75));
    origin.replies(Reply::Down);
    assert_eq!(call().await, (Source::Memory, true, Some(Duration::ZERO)));
    idle().await;
    scope.advance(secs(60));
    assert_eq!(call().await, (Source::Load, true, Some(Duration::ZERO)));
    assert_eq!(told(row(origin.clone(), Some(2))).await, (Source::Load, false, None));
    assert_eq!(told(async {}).await, (Source::Bypass, false, None));
    rows().set_bypass(true);
    assert_eq!(call().await, (Source::Bypass, false, None));
}

#[tokio::test(start_paused = true)]
async fn a_waiter_is_told_that_it_joined() {
    let (_scope, origin) = held_world();
    let calls = [
        start(told(row(origin.clone(), Some(1)))).await,
        start(told(row(origin.clone(), Some(1)))).await,
    ];
    origin.release(1, Reply::Value).await;
    for (call, source) in calls.into_iter().zip([Source::Load, Source::Joined]) {
        assert_eq!(call.answer().await, (source, false, Some(secs(100))));
    }
}

#[tokio::test(start_paused = true)]
async fn a_local_copy_has_the_lifetime_of_the_entry_in_the_store() {
    let ((scope, origin), mock) = (world(), Mock::new());
    let [a, b]: [Cache<u64, u64, Failure>; 2] = [(); 2].map(|()| {
        Cache::builder()
            .name("c")
            .ttl("100s")
            .store(SharedStore::new(mock.clone()))
            .build()
            .unwrap()
    });
    assert_eq!(
        told(a.get_or_load(&1, || origin.load())).await,
        (Source::Load, false, Some(secs(100)))
    );
    scope.advance(secs(30));
    for source in [Source::Store, Source::Memory] {
        assert_eq!(
            told(b.get_or_load(&1, || origin.load())).await,
            (source, false, Some(secs(70)))
        );
    }
}

#[cached(ttl = "1m")]
fn inner() -> u64 {
    1
}

#[cached]
fn outer() -> u64 {
    inner() + inner()
}

#[cached(batch = ids, when = ids.len() < 3, handle = square_cache)]
fn squares(ids: &[u64]) -> HashMap<u64, u64> {
    ids.iter().map(|&id| (id, id * id)).collect()
}

/// Outside a scope, where a hit takes its shortest path.
#[test]
fn it_tells_only_of_the_outermost_call() {
    let told = |call: fn() -> u64| {
        let told = explain_blocking(call).1;
        (told.source(), told.expires_in())
    };
    assert_eq!([told(outer), told(outer)], [(Source::Load, None), (Source::Memory, None)]);
    assert_eq!(explain_blocking(inner).1.source(), Source::Memory);
}

#[test]
fn a_batch_is_explained_by_its_dearest_key_and_when_sees_the_whole_list() {
    let _scope = world();
    let source = |ids: &[u64]| {
        let (all, told) = explain_blocking(|| squares(ids));
        assert_eq!(all.len(), ids.len());
        told.source()
    };
    assert_eq!(
        [source(&[1]), source(&[1]), source(&[1, 2]), source(&[1, 2, 3])],
        [Source::Load, Source::Memory, Source::Load, Source::Bypass]
    );
    assert_eq!(square_cache().len(), 2);
}

#[tokio::test(start_paused = true)]
async fn where_when_is_false_the_key_is_not_evaluated_and_nothing_is_shared_or_kept() {
    let (_scope, origin) = held_world();
    let calls = [
        start(explain(row(origin.clone(), None))).await,
        start(explain(row(origin.clone(), None))).await,
    ];
    for (load, call) in (1..).zip(calls) {
        origin.release(load, Reply::Value).await;
        let (row, explanation) = call.answer().await;
        assert_eq!((row, explanation.source()), (Ok(Some(load)), Source::Bypass));
    }
    assert!(rows().is_empty());
}

#[once(key = key, skip(origin), when = key.is_some())]
async fn charge(origin: Origin, key: Option<String>) -> Result<u64, OnceError> {
    Ok(origin.load().await.unwrap().unwrap())
}

#[tokio::test(start_paused = true)]
async fn once_tells_a_replay_from_a_run_and_runs_every_call_without_a_key() {
    let (_scope, origin) = world();
    for (key, expected) in [
        (Some("a"), (1, Source::Load)),
        (Some("a"), (1, Source::Memory)),
        (None, (2, Source::Bypass)),
        (None, (3, Source::Bypass)),
    ] {
        let (receipt, explanation) = explain(charge(origin.clone(), key.map(str::to_owned))).await;
        assert_eq!((receipt.unwrap(), explanation.source()), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_once_body_without_a_key_still_outlives_its_caller() {
    let (_scope, origin) = held_world();
    start(charge(origin.clone(), None)).await.cancel().await;
    assert_eq!(origin.running(), [1]);
}

#[test]
fn a_blank_once_key_keeps_its_behaviour_and_gets_one_warning() {
    static RUNS: AtomicU64 = AtomicU64::new(0);

    #[once(key = (shop, key))]
    fn by_option(shop: u32, key: Option<&str>) -> Result<u64, OnceError> {
        Ok(RUNS.fetch_add(1, SeqCst))
    }

    #[once]
    fn by_text(key: &str) -> Result<usize, OnceError> {
        Ok(key.len())
    }

    #[once]
    fn with_note(id: u64, note: Option<&str>) -> Result<u64, OnceError> {
        Ok(id + note.map_or(0, |_| 1))
    }

    let (_scope, log) = (world(), tempfile::NamedTempFile::new().unwrap());
    let _log = tracing::subscriber::set_default(
        tracing_subscriber::fmt().with_writer(log.reopen().unwrap()).finish(),
    );
    let warnings = || std::fs::read_to_string(log.path()).unwrap().matches("add `when = ").count();
    assert!(by_option(0, Some("k")).is_ok() && by_text("k").is_ok() && with_note(0, None).is_ok());
    assert_eq!(warnings(), 0);
    assert_eq!(by_option(1, None), by_option(1, None));
    assert_eq!((by_text(""), by_text(""), warnings()), (Ok(0), Ok(0), 2));
}

#[cached(capacity = 100, weigher = |word, _| word.len(), when = !word.is_empty())]
fn length(word: &str) -> usize {
    word.len()
}

#[test]
fn a_call_without_a_key_is_not_weighed() {
    let _scope = world();
    assert_eq!(explain_blocking(|| length("")).1.source(), Source::Bypass);
}
