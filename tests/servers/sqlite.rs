//! The SQLite store.

use memo_runtime::store::conformance;
use memo_runtime::{ErrorKind, Once, OnceError};
use tempfile::TempDir;

use crate::caches::{row, rows};
use crate::process::Fleet;
use memo_test_support::{alone, open};

fn url_in(folder: &TempDir, parameters: &str) -> String {
    format!("sqlite:{}/cache.db{parameters}", folder.path().display())
}

#[tokio::test]
async fn it_conforms() {
    let folder = tempfile::tempdir().unwrap();
    assert_eq!(conformance::check(&open(&url_in(&folder, ""))).await, Ok(vec!["bus"]));
}

#[tokio::test]
async fn the_size_limit_evicts_old_entries_and_no_records() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(&url_in(&folder, "?max_size=100KiB"));
    let once = Once::builder().name("charge").store(&store).build().unwrap();
    let charge = |value| once.run(1, (), async move { Ok::<u8, OnceError>(value) });
    charge(1).await.unwrap();
    for key in 0..50 {
        store.set(&key.to_string(), vec![0; 10_000], None).await.unwrap();
    }
    let kept = store.get_many((0..50).map(|key| key.to_string())).await.unwrap();
    assert_eq!(
        kept.iter().map(Option::is_some).collect::<Vec<_>>(),
        (0..50).map(|key| key >= 40).collect::<Vec<_>>()
    );
    assert_eq!(
        store.set("big", vec![0; 200_000], None).await.unwrap_err().kind(),
        ErrorKind::TooLarge
    );
    assert_eq!(charge(2).await, Ok(1));
}

#[tokio::test]
async fn a_file_of_format_1_opens_and_another_file_is_left_alone() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("cache.db");
    std::fs::write(&path, "not a database, but somebody's notes").unwrap();
    assert_eq!(open(&url_in(&folder, "")).ping().await.unwrap_err().kind(), ErrorKind::InvalidData);
    assert_eq!(std::fs::read_to_string(&path).unwrap(), "not a database, but somebody's notes");

    std::fs::write(&path, include_bytes!("../golden/sqlite-1.db")).unwrap();
    let store = open(&url_in(&folder, ""));
    assert_eq!(
        store.get_many(["kept", "later", "expired"]).await,
        Ok(vec![Some("1".into()), Some("2".into()), None])
    );
}

#[test]
fn processes_share_a_sync_functions_values_with_or_without_tokio() {
    let (_alone, folder) = (alone(), tempfile::tempdir().unwrap());
    let fleet = Fleet::new(&url_in(&folder, ""));
    let members = [(); 8].map(|()| fleet.start());
    members.iter().for_each(|member| member.send("build a"));
    let answers = members.map(|member| member.answer());
    let later = fleet.start().ask("build_in_tokio a");
    assert_eq!((answers, fleet.loads("a")), ([(); 8].map(|()| later.clone()), 1));
}

#[tokio::test]
async fn the_applications_connection_conforms_and_waits_out_another_writer() {
    use memo_runtime::store::{SharedStore, Sqlite};
    let folder = tempfile::tempdir().unwrap();
    let connect = || rusqlite::Connection::open(folder.path().join("app.db")).unwrap();
    let store = SharedStore::new(Sqlite::from_connection(connect()));
    assert_eq!(conformance::check(&store).await, Ok(vec!["bus"]));
    let writer = connect();
    writer.execute_batch("BEGIN IMMEDIATE").unwrap();
    std::thread::spawn(move || {
        (std::thread::sleep(std::time::Duration::from_millis(1_500)), drop(writer))
    });
    assert_eq!(store.set("key", "value", None).await, Ok(()));
}

#[tokio::test]
async fn a_hit_gets_past_a_write_that_waits_for_another_process() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(&url_in(&folder, ""));
    let rows = rows(&store, "0s");
    row(&rows, 1, "stored").await;
    let other = rusqlite::Connection::open(folder.path().join("cache.db")).unwrap();
    // So that the hit is due to note its use.
    other.execute_batch("UPDATE memo_store SET used = 0; BEGIN IMMEDIATE").unwrap();
    let mut write = Box::pin(store.set("key", "value", None));
    assert!(futures::poll!(&mut write).is_pending());
    assert_eq!(row(&rows, 1, "loaded").await, "stored");
    drop(other);
    assert_eq!(write.await, Ok(()));
}
