use std::sync::mpsc::{Receiver, channel};

use memo_runtime::Cache;
use memo_runtime::store::{Change, ChangeKind, Fault, Mock, SharedStore};

use crate::support::*;

fn audited(mock: &Mock) -> (SharedStore, Receiver<Change>) {
    let (sender, changes) = channel();
    (
        SharedStore::new(mock.clone())
            .with_audit(move |change| sender.send(change.clone()).unwrap()),
        changes,
    )
}

#[tokio::test(start_paused = true)]
async fn every_change_is_reported_and_nothing_else() {
    let (store, changes) = audited(&Mock::new());
    store.set("secret", "hush", Some(secs(5))).await.unwrap();
    store.get("secret").await.unwrap();
    assert_eq!(store.set_if_absent("secret", "x", None).await, Ok(false));
    assert_eq!(store.set_if_equal("secret", "other", "x", None).await, Ok(false));
    assert_eq!(store.set_if_equal("secret", "hush", "1", None).await, Ok(true));
    store.increment("secret", 1, None).await.unwrap();
    store.expire("secret", Some(secs(9))).await.unwrap();
    store.flush().await.unwrap();
    assert_eq!(store.delete("secret").await, Ok(false));
    let changes: Vec<_> = changes.try_iter().collect();
    assert!(
        changes
            .iter()
            .all(|change| change.is_of("secret") && !change.is_of("other") && change.confirmed)
    );
    assert!(!["secret", "hush"].iter().any(|text| format!("{changes:?}").contains(text)));
    use ChangeKind::*;
    assert_eq!(
        changes.iter().map(|change| (change.kind, change.size, change.ttl)).collect::<Vec<_>>(),
        [
            (Set, Some(4), Some(secs(5))),
            (Set, Some(1), None),
            (Increment, None, None),
            (Expire, None, Some(secs(9))),
            (Delete, None, None)
        ]
    );
}

#[tokio::test(start_paused = true)]
async fn a_write_that_fails_or_is_cancelled_is_reported_as_unconfirmed() {
    let mock = Mock::new();
    let (store, changes) = audited(&mock);
    mock.next([Some(Fault::LoseReply), Some(Fault::Delay(secs(60)))]);
    assert!(store.set("a", "1", None).await.is_err());
    assert!(futures::poll!(Box::pin(store.delete("a"))).is_pending());
    assert_eq!(
        changes.try_iter().map(|change| change.confirmed).collect::<Vec<_>>(),
        [false, false]
    );
}

#[tokio::test(start_paused = true)]
async fn a_change_by_a_cache_names_it() {
    let (store, changes) = audited(&Mock::new());
    let cache: Cache<u8, u8> =
        Cache::builder().name("app::rows").store(store.namespace("eu")).build().unwrap();
    cache.get_or_load(&1, || async { 1 }).await;
    cache.invalidate_all().await.unwrap();
    let changes: Vec<_> = changes.try_iter().collect();
    assert!(changes.iter().all(|change| change.name.as_deref() == Some("app::rows")));
    assert!(
        changes.last().is_some_and(
            |last| last.kind == ChangeKind::Delete && last.is_of("eu:memo:app/rows::all")
        )
    );
}
