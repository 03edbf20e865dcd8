use memo_runtime::ErrorKind;
use memo_runtime::store::{Fault, Mock, SharedStore};

use super::*;

/// Each has a scope of its own, so that only the store connects them.
fn process(mock: &Mock, db: &Db, configure: impl Fn(&str, Builder) -> Builder) -> Site {
    let _scope = memo_runtime::test_util::Scope::new().enter();
    let store = SharedStore::new(mock.clone());
    Site::new(db, |name, builder| configure(name, builder.ttl("1h").store(&store)))
}

fn no_copies(_: &str, builder: Builder) -> Builder {
    builder.local_ttl("0s")
}

/// As [`Site::change`], from a process that shares no scope with the test.
async fn change(site: &Site, mock: &Mock, way: u64, id: u64, value: u64) {
    if way == 3 {
        site.db.write(id, value);
        SharedStore::new(mock.clone()).invalidate_tag(&format!("row:{id}")).await.unwrap();
    } else {
        site.change(way, id, value).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_change_in_one_process_reaches_the_pages_of_all() {
    for (way, local_ttl, id) in
        WAYS.flat_map(|way| ["0s", "10m"].map(|ttl| [1, 404].map(|id| (way, ttl, id)))).flatten()
    {
        let (mock, db) = (Mock::new(), Db::with([(1, 10), (2, 20)]));
        let [a, b, c] =
            [(); 3].map(|()| process(&mock, &db, |_, builder| builder.local_ttl(local_ttl)));
        let old = a.page(id).await;
        assert_eq!(
            (a.page(2).await, b.page(id).await, a.page(id).await, db.loads("page")),
            (20, old, old, 2)
        );
        change(&c, &mock, way, id, 11).await;
        assert_eq!(
            (b.page(id).await, a.page(id).await),
            (11, 11),
            "way {way}, {local_ttl}, row {id}"
        );
        assert_eq!((b.page(2).await, db.loads("page")), (20, if way == 2 { 4 } else { 3 }));
        assert!(b.pages.stats().dependency_invalidations > 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_process_that_never_used_the_inner_caches_drops_its_copy() {
    for way in WAYS {
        let (mock, db) = (Mock::new(), Db::with([(1, 10)]));
        let a = process(&mock, &db, as_it_is);
        let pages = process(&mock, &db, as_it_is).pages;
        let page = || pages.get_or_load(&1, || async { Ok::<u64, Failure>(0) });
        assert_eq!((a.page(1).await, page().await, pages.len()), (10, Ok(10), 1));
        change(&a, &mock, way, 1, 11).await;
        assert_eq!(page().await, Ok(0), "way {way}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_outdated_local_copy_does_not_get_into_the_store() {
    for way in WAYS {
        let (mock, db) = (Mock::new(), Db::with([(1, 10)]));
        let unheard = memo_runtime::store::open("memory:").unwrap();
        let store = SharedStore::new(mock.clone()).with_bus(&unheard);
        let deaf = process(&mock, &db, |_, builder| builder.store(&store));
        let other = process(&mock, &db, no_copies);
        deaf.list(1).await;
        change(&other, &mock, way, 1, 11).await;
        assert_eq!((deaf.row(1).await, deaf.list(1).await), (Ok(Some(10)), 10));
        deaf.page(1).await;
        assert_eq!((other.page(1).await, db.loads("page")), (11, 1), "way {way}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_change_elsewhere_during_the_load_keeps_it_out_of_the_store_and_from_later_calls() {
    for way in WAYS {
        let (mock, db, origin) = (Mock::new(), Db::with([(1, 10)]), Origin::holding());
        let [a, b] = [(); 2].map(|()| process(&mock, &db, no_copies));
        let first = start(a.page_with(1, origin.clone())).await;
        change(&b, &mock, way, 1, 11).await;
        let later = start(a.page_with(1, Origin::default())).await;
        origin.release(1, Reply::Value).await;
        assert_eq!(
            (first.answer().await, later.answer().await, b.page(1).await),
            (10, 11, 11),
            "way {way}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_hit_in_the_store_takes_two_round_trips_however_much_it_follows() {
    let (mock, db) = (Mock::new(), Db::with((0..100).map(|id| (id, 1))));
    let site = process(&mock, &db, no_copies);
    let sum = || {
        site.pages.get_or_load(&0, || async {
            Ok::<u64, Failure>(
                futures::future::join_all((0..200).map(|id| site.list(id))).await.iter().sum(),
            )
        })
    };
    assert_eq!(sum().await, Ok(100));
    let before = mock.round_trips();
    assert_eq!((sum().await, mock.round_trips() - before), (Ok(100), 2));
}

#[tokio::test(start_paused = true)]
async fn pages_that_follow_one_uncached_outcome_do_not_displace_each_other() {
    for outcome in [Ok(None), Err(Failure::Down(0))] {
        let (mock, db) = (Mock::new(), Db::default());
        let site = process(&mock, &db, no_copies);
        for id in [1, 2, 1, 2] {
            let load = || async {
                db.count("page");
                let _: Row = site.rows.get_or_load(&404, || async { outcome.clone() }).await;
                Ok::<u64, Failure>(0)
            };
            site.pages.get_or_load(&id, load).await.unwrap();
            // Nor does a call that nothing follows.
            let _: Row = site.rows.get_or_load(&404, || async { outcome.clone() }).await;
        }
        assert_eq!(db.loads("page"), 2, "{outcome:?}");
        site.rows.invalidate(&404).await.unwrap();
        assert_eq!(site.pages.get(&1).await, None);
    }
}

#[tokio::test(start_paused = true)]
async fn a_refresh_of_the_inner_value_is_no_invalidation() {
    let (scope, mock, db) = (world().0, Mock::new(), Db::with([(1, 10)]));
    let store = SharedStore::new(mock);
    let site = Site::new(&db, |name, builder| {
        let builder = builder.store(&store).local_ttl("0s");
        if name == "rows" { builder.ttl("100s").refresh_ahead(0.5) } else { builder.ttl("1h") }
    });
    site.page(1).await;
    db.write(1, 11);
    scope.advance(secs(60));
    assert_eq!((site.row(1).await, site.page(1).await), (Ok(Some(11)), 10));
    scope.advance(secs(40));
    assert_eq!(site.page(1).await, 11);
}

#[tokio::test(start_paused = true)]
async fn a_value_that_follows_a_cache_outside_its_store_stays_in_memory() {
    let (_scope, mock, db) = (world().0, Mock::new(), Db::with([(1, 10)]));
    let log = tempfile::NamedTempFile::new().unwrap();
    let _log = tracing::subscriber::set_default(
        tracing_subscriber::fmt().with_writer(log.reopen().unwrap()).finish(),
    );
    let store = SharedStore::new(mock.clone());
    let site = Site::new(
        &db,
        |name, builder| if name == "rows" { builder } else { builder.store(&store) },
    );
    assert_eq!(
        (site.list(1).await, site.list(1).await, site.list(2).await, db.loads("list")),
        (10, 10, 0, 2)
    );
    assert_eq!(process(&mock, &db, no_copies).lists.get(&1).await, None);
    assert_eq!(site.lists.stats().unstorable, 2);
    let log = std::fs::read_to_string(log.path()).unwrap();
    assert_eq!(log.matches("`lists` follows `rows`").count(), 1, "{log}");
    assert_eq!(site.page(1).await, 10);
    site.change(0, 1, 11).await;
    assert_eq!(site.page(1).await, 11);
}

#[tokio::test(start_paused = true)]
async fn a_value_in_memory_follows_a_cache_in_a_store_for_as_long_as_a_copy_would_last() {
    let (scope, mock, db) = (world().0, Mock::new(), Db::with([(1, 10)]));
    let (store, other) = (SharedStore::new(mock.clone()), process(&mock, &db, no_copies));
    let site = Site::new(
        &db,
        |name, builder| if name == "rows" { builder.store(&store) } else { builder },
    );
    assert_eq!((site.page(1).await, site.page(1).await, db.loads("page")), (10, 10, 1));
    other.change(0, 1, 11).await;
    assert_eq!(site.page(1).await, 11);

    let unheard = store.with_bus(&memo_runtime::store::open("memory:").unwrap());
    Site::new(&db, |_, builder| builder.store(&unheard)).change(0, 1, 12).await;
    scope.advance(secs(10));
    assert_eq!(site.page(1).await, 12);
}

#[tokio::test(start_paused = true)]
async fn an_invalidation_that_has_not_reached_the_store_still_hides_what_follows() {
    let (mock, db) = (Mock::new(), Db::with([(1, 10)]));
    let site = process(&mock, &db, no_copies);
    site.page(1).await;
    db.write(1, 11);
    mock.next([Some(Fault::Fail(ErrorKind::Unavailable))]);
    assert!(site.rows.invalidate(&1).await.is_err());
    assert_eq!(site.page(1).await, 11);
}

#[tokio::test(start_paused = true)]
async fn an_entry_that_was_stored_without_follow_is_a_miss() {
    let (mock, db) = (Mock::new(), Db::with([(1, 10)]));
    process(&mock, &db, |_, builder| builder.follow(false)).page(1).await;
    let site = process(&mock, &db, no_copies);
    site.change(0, 1, 11).await;
    assert_eq!(site.page(1).await, 11);
}
