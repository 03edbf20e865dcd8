//! Promise 4: an invalidation that failed is replayed, and until then the store is not believed.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use memo_runtime::observe::Metrics;
use memo_runtime::store::{self, Bytes, ChangeKind, Fault, Op, Options, Store};
use memo_runtime::{Error, ErrorKind, QueryKey, invalidate_tag, shutdown};
use metrics_exporter_prometheus::PrometheusBuilder;

use super::changes::*;
use super::*;

const MAX_OWED: u64 = 10_000;

type Refusal = Box<dyn Fn(&Op) -> bool + Send>;

/// A store that refuses some operations, and cannot list its keys.
#[derive(Clone)]
struct Picky(Mock, Arc<Mutex<Refusal>>);

impl Picky {
    fn new(mock: &Mock) -> Self {
        Self(mock.clone(), Arc::new(Mutex::new(Box::new(|_| false))))
    }

    fn refuse(&self, refusal: impl Fn(&Op) -> bool + Send + 'static) {
        *self.1.lock().unwrap() = Box::new(refusal);
    }

    fn refuse_deletions(&self) {
        self.refuse(|op| matches!(op.action, store::Action::Delete | store::Action::Set { .. }));
    }
}

impl Store for Picky {
    async fn get(&self, key: &str) -> Result<Option<Bytes>, Error> {
        self.0.get(key).await
    }

    async fn set(&self, key: &str, value: Bytes, ttl: Option<Duration>) -> Result<(), Error> {
        self.0.set(key, value, ttl).await
    }

    async fn swap(
        &self,
        key: &str,
        old: Option<Bytes>,
        new: Option<Bytes>,
        ttl: Option<Duration>,
    ) -> Result<bool, Error> {
        self.0.swap(key, old, new, ttl).await
    }

    async fn execute(&self, ops: &[Op]) -> Result<Vec<store::Reply>, Error> {
        if ops.iter().any(&*self.1.lock().unwrap()) {
            return Err(Error::new(ErrorKind::Refused, "not that one"));
        }
        self.0.execute(ops).await
    }
}

/// A process on a [`Picky`] store, and another that sees what the store holds. Rows 1 and 2 are there.
async fn picky_pair(origin: &Origin) -> (Picky, Process, Process) {
    let mock = Mock::new();
    let picky = Picky::new(&mock);
    let a = Process::on(SharedStore::new(picky.clone()), origin, no_copies);
    assert_eq!((a.row(1).await, a.row(2).await), (Ok(Some(1)), Ok(Some(2))));
    (picky, a, elsewhere(|| SharedStore::new(mock), origin, no_copies))
}

#[tokio::test(start_paused = true)]
async fn a_failed_change_returns_its_error_and_is_replayed_with_no_further_call() {
    for change in Change::ALL {
        for request in 0..change.requests() {
            for (fault, kind) in [
                (DOWN, ErrorKind::Unavailable),
                (Fault::LoseReply, ErrorKind::Unavailable),
                (Fault::Hang, ErrorKind::Timeout),
            ] {
                let case = format!("{change:?}, {fault:?} from request {request}");
                let (_scope, origin) = world();
                let (mock, a, b) = pair(&origin).await;
                mock.next(vec![None; request]);
                mock.always(Some(fault));
                assert_eq!(change.by(&a).await.map_err(|error| error.kind()), Err(kind), "{case}");
                tokio::time::sleep(secs(30)).await;
                assert_eq!(a.unreplayed(), 1, "{case}");
                mock.always(None);
                replayed().await;
                let expected = (change.is_set() && request == 2).then_some(SET);
                assert_eq!((b.cache.get(&1).await, a.unreplayed()), (expected, 0), "{case}");
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_store_is_not_believed_about_what_it_has_yet_to_delete() {
    for change in Change::ALL {
        let (_scope, origin) = world();
        let (picky, a, b) = picky_pair(&origin).await;
        picky.refuse_deletions();
        assert_eq!(change.by(&a).await.unwrap_err().kind(), ErrorKind::Refused);
        replayed().await;
        assert_eq!((b.cache.get(&1).await, a.cache.get(&1).await), (Some(1), None), "{change:?}");
        assert_eq!(a.row(1).await, Ok(Some(3)), "{change:?}");

        let load = async |ids: Vec<u64>| Ok(ids.into_iter().map(|id| (id, 9)).collect());
        let rows: Result<BTreeMap<u64, u64>, Failure> =
            a.cache.get_or_load_many([1, 2], load).await;
        let covers_both = matches!(change, Change::InvalidateAll | Change::StoreInvalidateCache);
        assert_eq!(rows, Ok([(1, 9), (2, if covers_both { 9 } else { 2 })].into()), "{change:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_does_not_wait_for_the_replay_to_use_the_store_again() {
    for change in Change::ALL {
        let (_scope, origin) = world();
        let (picky, a, b) = picky_pair(&origin).await;
        picky.refuse_deletions();
        change.by(&a).await.unwrap_err();
        picky.refuse(|_| false);
        assert_eq!(a.row(1).await, Ok(Some(3)));
        replayed().await;
        assert_eq!((b.cache.get(&1).await, a.unreplayed()), (Some(3), 0), "{change:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_replay_only_deletes() {
    let (_scope, origin) = world();
    let (picky, a, b) = picky_pair(&origin).await;
    picky.refuse_deletions();
    Change::Set.by(&a).await.unwrap_err();
    b.cache.set(&1, Ok(8)).await.unwrap();
    picky.refuse(|_| false);
    replayed().await;
    assert_eq!((b.cache.get(&1).await, b.cache.get(&2).await), (None, Some(2)));
}

#[tokio::test(start_paused = true)]
async fn a_later_set_that_succeeds_is_not_deleted_by_the_replay() {
    let (_scope, origin) = world();
    let (mock, a, b) = pair(&origin).await;
    after(&mock, 0, DOWN);
    a.cache.invalidate(&1).await.unwrap_err();
    a.cache.set(&1, Ok(8)).await.unwrap();
    assert_eq!(a.unreplayed(), 0);
    replayed().await;
    assert_eq!(b.cache.get(&1).await, Some(8));
}

#[tokio::test(start_paused = true)]
async fn a_replay_that_is_under_way_does_not_settle_a_later_failure() {
    let (_scope, origin) = world();
    let (mock, a, b) = pair(&origin).await;
    mock.next([Some(DOWN), Some(Fault::Delay(Duration::from_millis(500)))]);
    a.cache.invalidate(&1).await.unwrap_err();
    polled().await;
    b.cache.set(&1, Ok(8)).await.unwrap();
    after(&mock, 0, DOWN);
    a.cache.invalidate(&1).await.unwrap_err();
    replayed().await;
    assert_eq!(b.cache.get(&1).await, None);
}

#[tokio::test(start_paused = true)]
async fn a_key_that_keeps_failing_does_not_hold_up_the_others() {
    let (_scope, origin) = world();
    let (picky, a, b) = picky_pair(&origin).await;
    picky.refuse_deletions();
    for id in 3..500 {
        a.cache.invalidate(&id).await.unwrap_err();
    }
    invalidate_tag("row:1").await.unwrap_err();
    picky.refuse(|op| matches!(op.action, store::Action::Delete) && op.key.contains(":rows:"));
    tokio::time::sleep(secs(30)).await;
    assert_eq!((b.cache.get(&1).await, a.unreplayed()), (None, 497));
}

#[tokio::test(start_paused = true)]
async fn a_bus_that_refuses_is_given_up_on() {
    let (_scope, origin) = world();
    let (mock, a, _) = pair(&origin).await;
    mock.next([None]);
    mock.always(Some(Fault::Fail(ErrorKind::Refused)));
    a.cache.invalidate(&1).await.unwrap_err();
    assert_eq!(shutdown(secs(60)).await, Ok(()));
}

#[tokio::test(start_paused = true)]
async fn too_many_keys_are_widened_to_their_cache() {
    let (_scope, origin) = world();
    let (mock, a, b) = pair(&origin).await;
    let others = Process::on(a.store.clone(), &origin, |builder| no_copies(builder).name("others"));
    assert_eq!((others.row(1).await, others.row(2).await), (Ok(Some(2)), Ok(Some(3))));
    mock.always(Some(DOWN));
    others.cache.invalidate(&1).await.unwrap_err();
    for id in 1..MAX_OWED {
        a.cache.invalidate(&id).await.unwrap_err();
    }
    a.cache.invalidate(&1).await.unwrap_err();
    assert_eq!((a.unreplayed(), others.unreplayed()), (MAX_OWED - 1, 1));
    a.cache.invalidate(&MAX_OWED).await.unwrap_err();
    assert_eq!((a.unreplayed(), others.unreplayed()), (1, 1));
    mock.always(None);
    replayed().await;
    assert_eq!((b.cache.get(&1).await, a.unreplayed()), (None, 0));
    assert_eq!((others.cache.get(&1).await, others.cache.get(&2).await), (None, Some(3)));
}

async fn fail_to_invalidate_too_many_tags(store: &SharedStore) {
    for id in 1..=MAX_OWED + 1 {
        store.invalidate_tag(&format!("row:{id}")).await.unwrap_err();
    }
}

#[tokio::test(start_paused = true)]
async fn too_many_tags_are_widened_to_every_tag() {
    let (_scope, origin) = world();
    let (mock, a, _) = pair(&origin).await;
    let unknown = |builder: Builder| long_copies(builder).name("unknown here");
    let b = elsewhere(|| SharedStore::new(mock.clone()), &origin, unknown);
    assert_eq!((b.row(1).await, b.cache.len()), (Ok(Some(2)), 1));
    let untagged: Cache<u64, u64> =
        Cache::builder().name("untagged").ttl("1h").store(&a.store).build().unwrap();
    untagged.set(&1, 5).await.unwrap();
    mock.always(Some(DOWN));
    fail_to_invalidate_too_many_tags(&a.store).await;
    assert_eq!(a.unreplayed(), 1);
    mock.always(None);
    replayed().await;
    assert_eq!((b.cache.get(&1).await, a.cache.get(&1).await, a.unreplayed()), (None, None, 0));
    assert_eq!(untagged.get(&1).await, Some(5));
}

#[tokio::test(start_paused = true)]
async fn where_keys_cannot_be_listed_too_many_tags_empty_the_known_caches() {
    let (_scope, origin) = world();
    let (picky, a, b) = picky_pair(&origin).await;
    picky.refuse_deletions();
    fail_to_invalidate_too_many_tags(&a.store).await;
    replayed().await;
    assert_eq!((b.cache.get(&1).await, a.cache.get(&1).await), (Some(1), None));
    picky.refuse(|_| false);
    replayed().await;
    assert_eq!((b.cache.get(&1).await, a.unreplayed()), (None, 0));
}

#[tokio::test(start_paused = true)]
async fn each_cache_counts_what_is_owed_for_it_and_the_metrics_show_that() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let ((_scope, origin), _recorder) = (world(), metrics::set_default_local_recorder(&recorder));
    let exporter = Metrics::install_every(Duration::MAX);
    let has_gauge = |owed: u64| {
        exporter.publish();
        let line = format!(r#"memo_unreplayed_invalidations{{cache="rows",namespace=""}} {owed}"#);
        recorder.handle().render().lines().any(|other| other == line)
    };
    let (mock, a, _) = pair(&origin).await;
    let other = Process::on(a.store.clone(), &origin, |builder| builder.name("tag"));
    mock.always(Some(DOWN));
    for id in [1, 2, 2] {
        a.cache.invalidate(&id).await.unwrap_err();
    }
    other.cache.invalidate(&1).await.unwrap_err();
    invalidate_tag("all").await.unwrap_err();
    assert_eq!((a.unreplayed(), other.unreplayed(), has_gauge(3)), (3, 2, true));
    mock.always(None);
    replayed().await;
    assert!(has_gauge(0));
}

#[tokio::test(start_paused = true)]
async fn shutdown_reports_what_is_owed_and_replays_it_without_a_pause() {
    let (_scope, origin) = world();
    let (picky, a, b) = picky_pair(&origin).await;
    picky.refuse_deletions();
    a.cache.invalidate(&1).await.unwrap_err();
    invalidate_tag("row:2").await.unwrap_err();
    let unfinished = shutdown(secs(10)).await.unwrap_err();
    assert_eq!((unfinished.invalidations, unfinished.writes), (2, 0));
    assert!(unfinished.to_string().ends_with("invalidations 2"), "{unfinished}");
    picky.refuse(|_| false);
    assert_eq!(shutdown(Duration::from_millis(5)).await, Ok(()));
    assert_eq!((b.cache.get(&1).await, b.cache.get(&2).await), (None, None));
}

#[tokio::test(start_paused = true)]
async fn a_replay_outlives_its_cache_and_its_handle() {
    let (_scope, origin) = world();
    let (mock, a, b) = pair(&origin).await;
    mock.always(Some(DOWN));
    a.cache.invalidate(&1).await.unwrap_err();
    drop(a);
    assert_eq!(shutdown(secs(10)).await.unwrap_err().invalidations, 1);
    mock.always(None);
    replayed().await;
    assert_eq!(b.cache.get(&1).await, None);
}

#[test]
fn sync_code_without_a_runtime_has_its_invalidations_replayed() {
    let (_scope, origin) = world();
    let (mock, a, b) = futures::executor::block_on(pair(&origin));
    mock.next([Some(DOWN); 2]);
    a.cache.blocking().invalidate(&1).unwrap_err();
    eventually(|| b.cache.is_empty());
    assert_eq!(b.cache.blocking().get(&1), None);
}

#[tokio::test(start_paused = true)]
async fn another_handle_to_the_same_keys_does_not_believe_the_store_either() {
    let (_scope, origin) = world();
    let mock = Mock::new();
    let (picky, store) = (Picky::new(&mock), |store: &SharedStore| store.namespace("shop"));
    let root = SharedStore::new(picky.clone());
    let a = Process::on(store(&root), &origin, no_copies);
    a.row(1).await.unwrap();
    picky.refuse_deletions();
    for _ in 0..20 {
        store(&root).invalidate_tag("row:1").await.unwrap_err();
    }
    assert_eq!((a.cache.get(&1).await, a.unreplayed()), (None, 1));
    picky.refuse(|_| false);
    replayed().await;
    assert_eq!((a.cache.get(&1).await, a.unreplayed()), (None, 0));
}

#[tokio::test(start_paused = true)]
async fn an_invalidation_and_its_replay_pass_the_wrappers_of_their_own_cache() {
    for fault in [None, Some(DOWN)] {
        let (_scope, origin) = world();
        let (mock, [plain]) = fleet(&origin, |builder| builder.name("plain"));
        let (key, is_reported) =
            (QueryKey::new("rows", "", &1u64).unwrap(), AtomicBool::new(false));
        let is_reported = Arc::new(is_reported);
        let report = Arc::clone(&is_reported);
        let stacked = plain.store.behind(&store::open("memory:").unwrap(), secs(3_600));
        let audited = stacked.with_audit(move |change| {
            let is_deletion = change.kind == ChangeKind::Delete && change.confirmed;
            report.fetch_or(is_deletion && change.is_of(key.as_str()), SeqCst);
        });
        let a = Process::on(audited, &origin, no_copies);
        assert_eq!((a.row(1).await, a.row(1).await), (Ok(Some(1)), Ok(Some(1))));
        mock.next([fault]);
        assert_eq!(a.cache.invalidate(&1).await.is_ok(), fault.is_none());
        replayed().await;
        assert_eq!((a.row(1).await, is_reported.load(SeqCst)), (Ok(Some(2)), true), "{fault:?}");
    }
}

#[test]
fn a_listener_that_a_replay_calls_can_wait_for_a_store() {
    let (_scope, origin) = world();
    let (mock, slow, (heard, answers)) = (Mock::new(), Mock::new(), mpsc::channel());
    slow.always(Some(Fault::Delay(Duration::from_millis(1))));
    let slow = SharedStore::new(slow);
    let options = Options::default().circuit_breaker(0, Duration::ZERO);
    let cache: Cache<u64, u64, Failure> = long_copies(Cache::builder())
        .name("rows")
        .store(SharedStore::with_options(mock.clone(), options))
        .on_remove(move |_, _, _| {
            // It waits with a limit, so that a failure does not hang the other tests' stores.
            let (slow, (done, answer)) = (slow.clone(), mpsc::channel());
            std::thread::spawn(move || done.send(futures::executor::block_on(slow.ping())));
            let _ = heard.send(answer.recv_timeout(secs(10)).is_ok());
        })
        .build()
        .unwrap();
    cache.blocking().get_or_load(&2, || Ok(None)).unwrap();
    mock.always(Some(DOWN));
    cache.blocking().invalidate(&1).unwrap_err();
    assert_eq!(cache.blocking().get_or_load(&1, || origin.load_blocking()), Ok(Some(1)));
    mock.always(None);
    assert_eq!(answers.recv_timeout(secs(60)), Ok(true));
}
