use std::collections::HashMap;

use memo_runtime::{cached, explain, invalidate_tag};

use super::*;

#[tokio::test(start_paused = true)]
async fn every_change_of_a_row_reaches_the_page_whether_it_was_a_hit_or_a_miss() {
    for (way, warmed) in WAYS.flat_map(|way| (0..3).map(move |warmed| (way, warmed))) {
        let (_scope, db) = (world().0, Db::with([(1, 10), (2, 20)]));
        let site = Site::new(&db, as_it_is);
        match warmed {
            1 => drop(site.row(1).await),
            2 => drop(site.list(1).await),
            _ => {}
        }
        assert_eq!((site.page(1).await, site.page(2).await, site.page(1).await), (10, 20, 10));
        assert_eq!(db.loads("page"), 2);
        site.change(way, 1, 11).await;
        assert_eq!((site.page(1).await, site.page(2).await), (11, 20), "way {way}");
        let dropped = if way == 2 { 2 } else { 1 };
        assert_eq!(db.loads("page"), 2 + dropped, "way {way}");
        assert_eq!(site.pages.stats().dependency_invalidations, dropped);
    }
}

#[tokio::test(start_paused = true)]
async fn a_dependency_outlives_the_inner_entries_and_needs_none() {
    for way in WAYS {
        let (_scope, db) = (world().0, Db::with((2..50).map(|id| (id, id))));
        let site = Site::new(&db, |name, builder| {
            if name == "pages" { builder } else { builder.capacity(1).eviction("fifo") }
        });
        for id in 1..50 {
            site.page(id).await;
        }
        assert_eq!((site.page(1).await, site.page(2).await, db.loads("page")), (0, 2, 49));
        site.change(way, 1, 7).await;
        site.change(way, 2, 8).await;
        assert_eq!((site.page(1).await, site.page(2).await), (7, 8), "way {way}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_forced_refresh_of_an_evicted_row_without_tags_reaches_the_page() {
    let (_scope, db) = (world().0, Db::with([(1, 10), (2, 20)]));
    let rows = Cache::builder().capacity(1).eviction("fifo").build().unwrap();
    let site = Site { rows, ..Site::new(&db, as_it_is) };
    assert_eq!((site.page(1).await, site.page(2).await), (10, 20));
    site.change(4, 1, 11).await;
    assert_eq!(site.page(1).await, 11);
}

#[tokio::test(start_paused = true)]
async fn a_joined_load_is_a_dependency_with_all_that_it_follows() {
    let (_scope, origin) = held_world();
    let db = Db::with([(1, 10)]);
    let site = Site::new(&db, as_it_is);
    let (other, pause) = (site.clone(), origin.clone());
    let list = start(async move {
        let load = || async { (other.row(1).await, pause.load().await).0 };
        other.lists.get_or_load(&1, load).await
    })
    .await;
    let page = start(site.page_with(1, Origin::default())).await;
    origin.release(1, Reply::Value).await;
    assert_eq!((list.answer().await, page.answer().await), (Ok(Some(10)), 10));
    assert_eq!((site.page(1).await, db.loads("page"), db.loads("list")), (10, 1, 0));
    site.change(3, 1, 11).await;
    assert_eq!(site.page(1).await, 11);
}

#[tokio::test(start_paused = true)]
async fn a_load_that_an_invalidation_overtakes_is_neither_joined_nor_stored() {
    for (way, with_later_call) in WAYS.flat_map(|way| [(way, false), (way, true)]) {
        let (_scope, origin) = held_world();
        let db = Db::with([(1, 10)]);
        let site = Site::new(&db, as_it_is);
        let first = start(site.page_with(1, origin.clone())).await;
        site.change(way, 1, 11).await;
        if with_later_call {
            assert_eq!(start(site.page_with(1, Origin::default())).await.answer().await, 11);
        }
        origin.release(1, Reply::Value).await;
        assert_eq!((first.answer().await, site.page(1).await), (10, 11), "way {way}");
    }
}

#[tokio::test(start_paused = true)]
async fn unrelated_invalidations_do_not_keep_a_load_from_being_stored() {
    let (_scope, db) = (world().0, Db::with((0..1_000).map(|id| (id, id))));
    let site = Site::new(&db, as_it_is);
    for id in 0..20 {
        let origin = Origin::holding();
        let page = start(site.page_with(id, origin.clone())).await;
        for other in 0..50 {
            site.change([0, 1, 3][other as usize % 3], 500 + other, 1).await;
        }
        origin.release(1, Reply::Value).await;
        page.answer().await;
    }
    assert_eq!(site.pages.len(), 20);
}

#[tokio::test(start_paused = true)]
async fn a_load_that_outlasts_the_marks_is_not_stored() {
    let (_scope, origin) = held_world();
    let site = Site::new(&Db::with([(1, 10)]), as_it_is);
    let page = start(site.page_with(1, origin.clone())).await;
    site.change(0, 1, 11).await;
    for id in 2..120_000 {
        site.rows.invalidate(&id).await.unwrap();
    }
    origin.release(1, Reply::Value).await;
    assert_eq!((page.answer().await, site.page(1).await), (10, 11));
}

#[tokio::test(start_paused = true)]
async fn the_outer_value_expires_with_the_inner_one() {
    let (scope, db) = (world().0, Db::with([(1, 10)]));
    let site =
        Site::new(&db, |name, builder| builder.ttl(if name == "rows" { "100s" } else { "1h" }));
    site.row(1).await.unwrap();
    scope.advance(secs(60));
    assert_eq!(explain(site.page(1)).await.1.expires_in(), Some(secs(40)));
    db.write(1, 11);
    scope.advance(secs(39));
    assert_eq!(site.page(1).await, 10);
    scope.advance(secs(1));
    assert_eq!(site.page(1).await, 11);
}

#[cached(skip(origin), ttl = "10s", stale_while_revalidate = "1h")]
async fn rate(origin: Origin) -> Row {
    origin.load().await
}

#[cached(skip(origin), ttl = "1h", follow, handle = quotes)]
async fn quote(origin: Origin) -> Row {
    rate(origin).await
}

#[cached(skip(origin), ttl = "1h", stale_while_revalidate = "1h", follow)]
async fn patient_quote(origin: Origin) -> Row {
    rate(origin).await
}

#[tokio::test(start_paused = true)]
async fn a_value_built_from_a_stale_one_is_kept_only_as_stale() {
    let (scope, origin) = world();
    rate(origin.clone()).await.unwrap();
    origin.replies(Reply::Hold);
    scope.advance(secs(11));
    assert_eq!((quote(origin.clone()).await, quotes().len()), (Ok(Some(1)), 0));
    assert_eq!(patient_quote(origin.clone()).await, Ok(Some(1)));
    origin.release(2, Reply::Value).await;
    let (old, explanation) = explain(patient_quote(origin.clone())).await;
    assert_eq!((old, explanation.is_stale()), (Ok(Some(1)), true));
    idle().await;
    assert_eq!(patient_quote(origin.clone()).await, Ok(Some(2)));
}

#[cached(skip(db), batch = ids, handle = cells)]
fn cell(db: &Db, ids: &[u64]) -> HashMap<u64, u64> {
    ids.iter().filter_map(|&id| Some((id, db.read(id)?))).collect()
}

#[cached(skip(db), follow, handle = sums)]
fn sum(db: &Db, count: u64) -> u64 {
    db.count("sum");
    cell(db, &(0..count).collect::<Vec<_>>()).values().sum()
}

#[cached(skip(db), batch = counts, follow)]
fn sums_of(db: &Db, counts: &[u64]) -> HashMap<u64, u64> {
    counts.iter().map(|&count| (count, sum(db, count))).collect()
}

#[test]
fn batches_follow_and_are_followed_in_sync_code() {
    let (_scope, db) = (world().0, Db::with([(0, 1), (1, 2)]));
    assert_eq!(sums_of(&db, &[1, 3]), HashMap::from([(1, 1), (3, 3)]));
    db.write(2, 4);
    cells().invalidate(2).unwrap();
    assert_eq!(sums_of(&db, &[1, 3]), HashMap::from([(1, 1), (3, 7)]));
    assert_eq!(db.loads("sum"), 3);
}

#[test]
fn a_value_with_too_many_dependencies_is_returned_and_not_kept() {
    let (_scope, db) = (world().0, Db::with([(0, 1)]));
    assert_eq!([10_000, 10_000, 10_001, 10_001].map(|count| sum(&db, count)), [1; 4]);
    assert_eq!((db.loads("sum"), sums().stats().too_many_dependencies), (3, 2));
}

#[cached(skip(db), when = id > 0, tags = [format!("n:{id}")], handle = numbers)]
fn number(db: &Db, id: u64) -> u64 {
    db.read(id).unwrap()
}

#[cached(skip(db))]
fn unfollowing(db: &Db, id: u64) -> u64 {
    number(db, id)
}

#[cached(skip(db), follow)]
fn report(db: &Db, id: u64, directly: bool) -> u64 {
    if directly { number(db, id) } else { unfollowing(db, id) }
}

#[test]
fn only_the_bodys_own_calls_count_whether_or_not_they_use_their_cache() {
    let (_scope, db) = (world().0, Db::with([(0, 1), (1, 1)]));
    assert_eq!((report(&db, 0, true), report(&db, 1, false)), (1, 1));
    db.write(0, 2);
    db.write(1, 2);
    numbers().invalidate(1).unwrap();
    assert_eq!((report(&db, 0, true), report(&db, 1, false)), (2, 1));

    numbers().set_bypass(true);
    assert_eq!(report(&db, 1, true), 2);
    db.write(1, 3);
    memo_runtime::invalidate_tag_blocking("n:1").unwrap();
    assert_eq!(report(&db, 1, true), 3);
}

#[tokio::test(start_paused = true)]
async fn get_is_a_dependency_even_where_it_finds_nothing() {
    let (_scope, db) = (world().0, Db::default());
    let site = Site::new(&db, as_it_is);
    let page = || {
        site.pages
            .get_or_load(&1, || async { Ok::<u64, Failure>(site.rows.get(&1).await.unwrap_or(0)) })
    };
    assert_eq!(page().await, Ok(0));
    site.change(1, 1, 5).await;
    assert_eq!(page().await, Ok(5));
    invalidate_tag("row:1").await.unwrap();
    assert_eq!(page().await, Ok(0));
}

#[cached(skip(db), handle = prices)]
async fn price(db: Db) -> u64 {
    db.read(1).unwrap()
}

#[cached(skip(db), follow, detach, ttl = "100s", refresh_ahead = 0.5)]
async fn total(db: Db) -> u64 {
    db.count("total");
    price(db).await
}

#[tokio::test(start_paused = true)]
async fn detached_loads_and_refreshes_follow_too() {
    let (scope, db) = (world().0, Db::with([(1, 1)]));
    for value in 1..3 {
        assert_eq!(total(db.clone()).await, value);
        scope.advance(secs(60));
        total(db.clone()).await;
        idle().await;
        db.write(1, value + 1);
        prices().invalidate(()).await.unwrap();
    }
    assert_eq!((total(db.clone()).await, db.loads("total")), (3, 5));
}

/// Outside a scope, where a hit takes its shortest path.
#[test]
fn a_plain_hit_is_a_dependency() {
    let (inner, outer): (Cache<u64, u64>, Cache<u64, u64>) =
        (Cache::builder().build().unwrap(), Cache::builder().follow(true).build().unwrap());
    let get = || outer.blocking().get_or_load(&1, || inner.blocking().get_or_load(&1, || 0));
    assert_eq!([1, 2, 3].map(|n| inner.blocking().get_or_load(&1, || n)), [1; 3]);
    assert_eq!(get(), 1);
    inner.blocking().set(&1, 2).unwrap();
    assert_eq!(get(), 2);
}

#[cached(follow, handle = doubles)]
fn double(n: u64) -> u64 {
    n * 2
}

#[test]
fn a_snapshot_leaves_out_what_follows() {
    let (_scope, file) = (world().0, tempfile::NamedTempFile::new().unwrap());
    double(1);
    let snapshot = memo_runtime::snapshot::Snapshot::new(file.path());
    snapshot.save(&doubles()).unwrap();
    doubles().invalidate_all().unwrap();
    snapshot.load(&doubles()).unwrap();
    assert_eq!(doubles().len(), 0);
}
