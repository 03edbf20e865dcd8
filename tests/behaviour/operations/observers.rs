use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use memo_runtime::observe::{self, Event, EventKind, KeyDigest};
use memo_runtime::store::{Fault, Mock, SharedStore};
use memo_runtime::{Cache, ErrorKind, cached};

use crate::support::*;

type Told = (String, Option<KeyDigest>);

#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<Told>>>);

impl Log {
    /// Of the cache with this name alone, as outside a scope other tests have caches too.
    fn of(name: &'static str) -> (Self, observe::Installed) {
        let log = Self::default();
        let events = log.clone();
        let installed = observe::add(move |event: &Event<'_>| {
            let flag = |is_set: bool, word: &'static str| if is_set { word } else { "" };
            let text = match event.kind {
                EventKind::Hit { store, stale, negative, .. } => [
                    "hit",
                    flag(store, " store"),
                    flag(stale, " stale"),
                    flag(negative, " negative"),
                ]
                .concat(),
                EventKind::Miss { coalesced, .. } => {
                    ["miss", flag(coalesced, " coalesced")].concat()
                }
                EventKind::Load { refresh, failed, .. } => {
                    ["load", flag(refresh, " refresh"), flag(failed, " failed")].concat()
                }
                EventKind::Removal(cause) => format!("{cause:?}"),
                EventKind::StoreError(error) => format!("{:?}", error.kind()),
                _ => unreachable!(),
            };
            assert!(!format!("{event:?}").contains("secret"));
            events.0.lock().unwrap().extend((event.cache == name).then_some((text, event.key)));
        });
        (log, installed)
    }

    fn take(&self) -> Vec<String> {
        self.0.lock().unwrap().drain(..).map(|(text, _)| text).collect()
    }
}

#[tokio::test(start_paused = true)]
async fn an_observer_hears_of_each_step_by_a_digest_of_the_key() {
    #[cached(name = "rows", skip(origin), ttl = "10s", stale_while_revalidate = "1m", negative_ttl = "1m", capacity = 1, handle = rows)]
    async fn row(origin: Origin, key: &str) -> Row {
        let _ = key;
        origin.load().await
    }
    let (scope, origin) = held_world();
    let (log, _) = Log::of("rows");
    let calls =
        [start(row(origin.clone(), "secret")).await, start(row(origin.clone(), "secret")).await];
    origin.release(1, Reply::Value).await;
    drop(calls);
    scope.advance(secs(11));
    assert_eq!(row(origin.clone(), "secret").await, Ok(Some(1)));
    origin.release(2, Reply::Panic).await;
    let digest = log.0.lock().unwrap()[0].1;
    assert!(digest.is_some() && log.0.lock().unwrap().iter().all(|(_, key)| *key == digest));
    assert_eq!(log.take(), ["miss", "miss coalesced", "load", "hit stale", "load refresh failed"]);

    origin.replies(Reply::Absent);
    for _ in 0..2 {
        assert_eq!(row(origin.clone(), "other").await, Ok(None));
    }
    rows().invalidate_all().await.unwrap();
    let is_first: Vec<_> = log.0.lock().unwrap().iter().map(|(_, key)| *key == digest).collect();
    assert_eq!(is_first, [false, false, true, false, false]);
    assert_eq!(log.take(), ["miss", "load", "Evicted", "hit negative", "Invalidated"]);
}

/// Outside a scope, where hits take the fast path.
#[test]
fn an_observer_reaches_a_cache_that_is_already_running_until_it_is_removed() {
    #[cached(name = "already running")]
    fn unit() {}
    unit();
    let (log, installed) = Log::of("already running");
    unit();
    installed.remove();
    unit();
    assert_eq!(log.take(), ["hit"]);
}

#[tokio::test(start_paused = true)]
async fn with_a_store_a_call_is_a_hit_or_a_miss_once_that_has_answered() {
    let _scope = world();
    let (mock, (log, _)) = (Mock::new(), Log::of("rows"));
    let cache: Cache<u8, u8> = Cache::builder()
        .name("rows")
        .store(SharedStore::new(mock.clone()))
        .local_ttl("0s")
        .build()
        .unwrap();
    for fault in [None, None, Some(Fault::Fail(ErrorKind::Unavailable))] {
        mock.next([fault]);
        cache.get_or_load(&1, || async { 1 }).await;
    }
    assert_eq!(log.take(), ["miss", "load", "hit store", "Unavailable", "miss", "load"]);
}

#[test]
fn each_key_of_a_batch_has_its_events() {
    #[cached(name = "many", batch = ids, handle = all)]
    fn many(ids: &[u8]) -> HashMap<u8, u8> {
        ids.iter().map(|&id| (id, id)).collect()
    }
    let _scope = world();
    many(&[1]);
    let (log, _) = Log::of("many");
    many(&[1, 2, 3]);
    assert_eq!(log.take(), ["hit", "miss", "miss", "load", "load"]);
    assert_eq!(all().stats().completed_loads, 3);
}

#[test]
fn an_observer_that_panics_or_calls_the_function_harms_no_call() {
    #[cached(name = "rows")]
    fn double(n: u64) -> u64 {
        2 * n
    }
    without_hanging(|| {
        let _scope = world();
        observe::add(|_: &Event<'_>| panic!("in an observer"));
        let answers = Arc::new(Mutex::new(Vec::new()));
        let seen = Arc::clone(&answers);
        observe::add(move |_: &Event<'_>| seen.lock().unwrap().push(double(1)));
        assert_eq!([double(1), double(1)], [2, 2]);
        assert_eq!(*answers.lock().unwrap(), [2, 2, 2]);
    });
}
