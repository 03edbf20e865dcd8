use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

use memo_runtime::snapshot::Snapshot;
use memo_runtime::snapshot::SnapshotErrorKind::*;
use memo_runtime::{
    Cache, CacheBuilder, cached, invalidate_tag_blocking, shutdown_blocking, store,
};
use serde::{Deserialize, Serialize};

use crate::support::*;

fn file() -> (tempfile::TempDir, PathBuf, Snapshot) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("rows.snapshot");
    (folder, path.clone(), Snapshot::new(path))
}

fn rows() -> CacheBuilder<u64, u64> {
    Cache::builder().name("rows")
}

fn call(cache: &Cache<u64, u64>, keys: impl IntoIterator<Item = u64>) {
    keys.into_iter().for_each(|key| assert_eq!(cache.blocking().get_or_load(&key, || key), key));
}

fn keys(cache: &Cache<u64, u64>) -> BTreeSet<u64> {
    cache.iter().map(|(key, _)| key).collect()
}

#[test]
fn deadlines_run_on_during_the_downtime_and_a_shorter_ttl_applies() {
    let ((scope, _), (_folder, _, snapshot)) = (world(), file());
    let old = rows().ttl("100s").build().unwrap();
    for key in [1, 2, 3] {
        call(&old, [key]);
        scope.advance(secs(20));
    }
    assert_eq!(snapshot.save(&old).unwrap().entries, 3);
    scope.advance(secs(40));

    let [same, longer, shorter] = ["100s", "1h", "70s"].map(|ttl| rows().ttl(ttl).build().unwrap());
    let loaded = [&same, &longer, &shorter]
        .map(|cache| snapshot.load(cache).map(|moved| (moved.entries, moved.skipped)));
    assert_eq!(loaded, [Ok((2, 1)), Ok((2, 1)), Ok((1, 2))]);
    scope.advance(secs(20) - Duration::from_nanos(1));
    assert_eq!([&same, &longer, &shorter].map(keys), [[2, 3].into(), [2, 3].into(), [].into()]);
    scope.advance(Duration::from_nanos(1));
    assert_eq!([&same, &longer].map(keys), [[3].into(), [3].into()]);
}

#[test]
fn a_date_set_back_or_an_unknown_age_adds_no_time() {
    let (_folder, _, snapshot) = file();
    let (scope, _) = world();
    scope.advance(secs(10_000));
    let [timed, timeless] = [rows().ttl("100s"), rows()].map(|builder| builder.build().unwrap());
    call(&timed, [1]);
    call(&timeless, [1]);
    scope.advance(secs(90));
    snapshot.save(&timed).unwrap();

    let (scope, _) = world();
    let new = rows().ttl("100s").build().unwrap();
    assert_eq!(snapshot.load(&new).unwrap().entries, 1);
    scope.advance(secs(10));
    assert_eq!(keys(&new), [].into());
    assert_eq!(
        snapshot.load(&rows().ttl_from(|_| Duration::ZERO).build().unwrap()).unwrap().entries,
        0
    );
    snapshot.save(&timeless).unwrap();
    assert_eq!(snapshot.load(&new).unwrap().entries, 0);
}

#[test]
fn a_smaller_cache_takes_the_hottest_and_keeps_them_through_a_scan() {
    let (_scope, (_folder, _, snapshot)) = (world(), file());
    let hot: BTreeSet<u64> = (0..20_000).step_by(200).collect();
    for (eviction, capacity) in [("lru", 100), ("adaptive", 100), ("adaptive", 1_000)] {
        let old = rows().eviction(eviction).capacity(20_000).build().unwrap();
        call(&old, (0..20_000).chain(hot.clone()));
        snapshot.save(&old).unwrap();
        let new = rows().eviction(eviction).capacity(capacity).build().unwrap();
        assert_eq!(snapshot.load(&new).unwrap().entries, capacity);
        assert_eq!((new.stats().evictions, keys(&new).is_superset(&hot)), (0, true), "{eviction}");
        if capacity == 1_000 {
            // Each is called twice, which is enough to displace an entry that has no past.
            call(&new, (50_000..53_000).flat_map(|key| [key, key - 20, key - 20]));
            assert!(keys(&new).is_superset(&hot));
        }
    }
}

#[test]
fn a_function_keeps_its_outcomes_tags_and_stale_values() {
    #[cached(skip(origin), ttl = "10s", stale_if_error = "1h", negative_ttl = "1m", tags = [org], handle = members)]
    fn member(origin: &Origin, org: &str, _score: f64) -> Row {
        origin.load_blocking()
    }
    let ((scope, origin), (_folder, _, snapshot)) = (world(), file());
    assert_eq!([member(&origin, "a", 0.5), member(&origin, "b", 0.5)], [Ok(Some(1)), Ok(Some(2))]);
    members().set(("a", 1.0), Ok(None)).unwrap();
    scope.advance(secs(30));
    snapshot.save(&members()).unwrap();
    members().invalidate_all().unwrap();
    assert_eq!(snapshot.load(&members()).unwrap().entries, 3);

    origin.replies(Reply::Down);
    invalidate_tag_blocking("b").unwrap();
    let outcomes =
        [("a", 1.0), ("a", 0.5), ("b", 0.5)].map(|(org, score)| member(&origin, org, score));
    assert_eq!(outcomes, [Ok(None), Ok(Some(1)), Err(Failure::Down(4))]);
}

#[test]
fn a_later_deploy_gets_stale_values_and_no_entry_that_escapes_its_options() {
    #[cached(name = "rows", tags = [format!("row:{id}")], handle = tagged)]
    fn with_tags(id: u64) -> u64 {
        id
    }
    let (_folder, _, snapshot) = file();
    let stale = || rows().ttl("1s").stale_while_revalidate("forever").build().unwrap();
    let (scope, old) = (world().0, stale());
    call(&old, [1]);
    scope.advance(secs(1_000_000));
    snapshot.save(&old).unwrap();

    // A clock that has just started.
    let _scope = world();
    assert_eq!(snapshot.load(&stale()).unwrap().entries, 1);
    let timeless = rows().build().unwrap();
    call(&timeless, [with_tags(1)]);
    snapshot.save(&timeless).unwrap();
    assert_eq!(snapshot.load(&rows().ttl_from(|_| secs(5)).build().unwrap()).unwrap().entries, 0);
    assert_eq!(snapshot.load(&tagged()).unwrap_err().kind(), Mismatch);
}

#[test]
fn loading_replaces_nothing_and_counts_weight() {
    let (_scope, (_folder, _, snapshot)) = (world(), file());
    let old = rows().eviction("lru").build().unwrap();
    call(&old, [2, 50, 5, 1]);
    snapshot.save(&old).unwrap();
    let new = rows().capacity(10).weigher(|&value| value).build().unwrap();
    new.blocking().set(&1, 3).unwrap();
    snapshot.load(&new).unwrap();
    assert_eq!(new.iter().collect::<BTreeSet<_>>(), [(1, 3), (2, 2), (5, 5)].into());
}

#[test]
fn a_bad_file_is_an_error_that_leaves_the_cache_as_it_was() {
    let (_scope, (_folder, path, snapshot)) = (world(), file());
    let [old, new] = [(); 2].map(|()| rows().build().unwrap());
    call(&old, [1, 2, 300]);
    call(&new, [9]);
    let kind = |snapshot: &Snapshot| snapshot.load(&new).unwrap_err().kind();
    assert_eq!(kind(&snapshot), Missing);
    snapshot.save(&old).unwrap();
    let good = std::fs::read(&path).unwrap();

    let error = snapshot.clone().version("2").load(&new).unwrap_err();
    assert_eq!(
        error.to_string(),
        format!(r#"the snapshot {path:?} is of the version "", not "2""#)
    );
    assert_eq!(snapshot.load(&rows().name("other").build().unwrap()).unwrap_err().kind(), Mismatch);
    let narrow: Cache<u8, u8> = Cache::builder().name("rows").build().unwrap();
    assert_eq!((snapshot.load(&narrow).unwrap_err().kind(), narrow.len()), (Mismatch, 0));

    let with = |bytes: &[u8]| {
        std::fs::write(&path, bytes).unwrap();
        kind(&snapshot)
    };
    for at in 0..good.len() {
        assert_eq!(with(&good[..at]), Damaged);
        let mut altered = good.clone();
        altered[at] ^= 2;
        assert_eq!(with(&altered), if at < 15 { Foreign } else { Damaged });
    }
    assert_eq!([with(&[&good[..], b"\n"].concat()), with(b"{}")], [Damaged, Foreign]);
    assert_eq!(keys(&new), [9].into());
}

#[test]
fn what_would_come_back_different_is_left_out_and_unfit_caches_are_refused() {
    #[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
    struct Lossy(#[serde(skip)] u8, u8);
    #[derive(Clone)]
    struct Opaque;
    #[cached(handle = lossies)]
    fn lossy(_key: Lossy, value: u8) -> Lossy {
        Lossy(value, 0)
    }
    #[cached(handle = opaques)]
    fn opaque() -> Opaque {
        Opaque
    }
    let (_scope, (_folder, _, snapshot)) = (world(), file());
    let _ = (lossy(Lossy(0, 0), 0), lossy(Lossy(1, 0), 0), lossy(Lossy(0, 0), 1), opaque());
    assert_eq!(snapshot.save(&lossies()).map(|moved| (moved.entries, moved.skipped)), Ok((1, 2)));
    assert!(
        snapshot.save(&opaques()).unwrap_err().to_string().contains("Opaque` must both derive")
    );
    assert_eq!(
        snapshot.save(&rows().store(store::open("memory:")).build().unwrap()).unwrap_err().kind(),
        InvalidConfig
    );
}

#[test]
fn checkpoints_replace_the_file_whole_and_shutdown_makes_the_last() {
    let (_scope, (folder, _, snapshot)) = (world(), file());
    let cache = rows().build().unwrap();
    let saved = || snapshot.load(&rows().build().unwrap()).unwrap().entries;
    let checkpoints = snapshot.checkpoint(&cache, "1ms").unwrap();
    for round in 1..=20 {
        call(&cache, 0..round * 20);
        eventually(|| saved() == round * 20);
    }
    drop(checkpoints);
    assert_eq!(folder.path().read_dir().unwrap().count(), 1);

    let _checkpoints = snapshot.checkpoint(&cache, Duration::MAX).unwrap();
    call(&cache, [9_999]);
    assert_eq!((saved(), shutdown_blocking(secs(30)), saved()), (400, Ok(()), 401));

    std::fs::remove_dir_all(&folder).unwrap();
    assert_eq!(shutdown_blocking(secs(30)).unwrap_err().writes, 1, "the last checkpoint failed");

    assert_eq!(snapshot.checkpoint(&cache, "5").unwrap_err().kind(), InvalidConfig);
    assert_eq!(
        Snapshot::new(folder.path().join("no/such")).checkpoint(&cache, "5s").unwrap_err().kind(),
        Io
    );
}

/// The file was written from `docs/formats.md` by a second implementation, and is never rewritten.
#[test]
fn format_1_opens() {
    let _scope = world();
    let snapshot =
        Snapshot::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/golden/snapshot-1.bin"))
            .version("v 1");
    let builder =
        Cache::<(String, u8), Vec<u16>>::builder().name("app::users").negative_ttl(Duration::MAX);
    let cache = builder.build().unwrap();
    assert_eq!(snapshot.load(&cache).map(|moved| (moved.entries, moved.skipped)), Ok((3, 1)));
    let get = |id| cache.blocking().get_or_load(&("acme".to_owned(), id), || Some(Vec::new()));
    assert_eq!([1, 2, 3, 4].map(get), [Some(vec![1, 300]), None, Some(vec![3]), Some(Vec::new())]);
    invalidate_tag_blocking("org:acme").unwrap();
    assert_eq!([1, 3].map(get), [Some(Vec::new()), Some(vec![3])]);
}
