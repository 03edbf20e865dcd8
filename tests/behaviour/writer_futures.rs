//! `#[invalidates]` on a function that returns a future, and on one that is also `#[cached]`.

use std::pin::Pin;
use std::rc::Rc;

use futures::FutureExt;
use futures::future::{BoxFuture, LocalBoxFuture};
use memo_runtime::{cached, invalidates};

use crate::support::*;

#[cached(handle = rows)]
fn row(id: u64) -> u64 {
    id
}

/// Each load of `db` stands for one write.
fn write(db: &Origin) -> BoxFuture<'static, Row> {
    let db = db.clone();
    Box::pin(async move { db.load().await })
}

#[invalidates(rows(id))]
#[expect(clippy::manual_async_fn, reason = "it is the signature under test")]
fn opaque(db: &Origin, id: u64) -> impl Future<Output = Row> + Send + '_ {
    async move { db.load().await }
}

#[invalidates(rows(id))]
fn forwarding(db: &Origin, id: u64) -> impl Future<Output = Row> + Send + use<> {
    write(db)
}

#[invalidates(rows(id))]
fn prepared(db: &Origin, id: u64) -> BoxFuture<'static, Row> {
    let db = db.clone();
    async move { db.load().await }.boxed()
}

type Written<T> = Pin<Box<dyn Future<Output = T> + Send>>;

#[invalidates(rows(id))]
fn one_block(db: Origin, id: u64) -> Written<Row> {
    Box::pin(async move { db.load().await })
}

#[invalidates(rows(id))]
fn returning_early(db: &Origin, id: u64) -> Written<Row> {
    if id > 0 {
        return write(db);
    }
    Box::pin(async { Ok(None) })
}

#[invalidates(rows(id))]
fn with_local_output(db: &Origin, id: u64) -> Written<Rc<Row>> {
    write(db).map(Rc::new).boxed()
}

trait Service {
    type Future;
    fn call(&self, id: u64) -> Self::Future;
}

impl Service for Origin {
    type Future = Written<Row>;

    #[invalidates(rows(id))]
    fn call(&self, id: u64) -> Self::Future {
        write(self)
    }
}

type Writer = fn(&Origin) -> LocalBoxFuture<'_, Row>;

const WRITERS: [Writer; 7] = [
    |db| one_block(db.clone(), 1),
    |db| Box::pin(opaque(db, 1)),
    |db| Box::pin(forwarding(db, 1)),
    |db| prepared(db, 1),
    |db| returning_early(db, 1),
    |db| Box::pin(with_local_output(db, 1).map(Rc::unwrap_or_clone)),
    |db| db.call(1),
];

#[tokio::test(start_paused = true)]
async fn a_value_that_was_read_during_the_write_is_gone_when_the_future_ends() {
    for (number, writer) in WRITERS.into_iter().enumerate() {
        let (_scope, db) = held_world();
        let mut writing = writer(&db);
        assert_eq!((&mut writing).now_or_never(), None);
        row(1);
        db.release(1, Reply::Value).await;
        assert_eq!((writing.await, rows().len()), (Ok(Some(1)), 0), "writer {number}");
        row(1);
        tokio::time::sleep(secs(2)).await;
        assert_eq!(rows().len(), 1, "writer {number} has invalidated again");
    }
}

#[tokio::test(start_paused = true)]
async fn a_future_that_is_dropped_in_its_write_invalidates() {
    for (number, writer) in WRITERS.into_iter().enumerate() {
        let (_scope, db) = held_world();
        let mut writing = writer(&db);
        assert_eq!((&mut writing).now_or_never(), None);
        row(1);
        drop(writing);
        assert!(rows().is_empty(), "writer {number}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_future_that_is_never_polled_invalidates_only_if_statements_ran_before_it() {
    let (_scope, db) = world();
    row(1);
    drop((opaque(&db, 1), one_block(db.clone(), 1)));
    assert_eq!(rows().len(), 1);
    drop(prepared(&db, 1));
    assert!(rows().is_empty());
}

#[cached(skip(db))]
#[invalidates(rows(id))]
async fn cached_above(db: &Origin, id: u64) -> Row {
    db.load().await
}

#[invalidates(rows(id))]
#[cached(skip(db))]
async fn cached_below(db: &Origin, id: u64) -> Row {
    db.load().await
}

#[cached(skip(db))]
#[invalidates(rows(id))]
fn cached_sync(db: &Origin, id: u64) -> Row {
    db.load_blocking()
}

#[cached(skip(db))]
#[invalidates(rows(id))]
fn cached_future(db: &Origin, id: u64) -> BoxFuture<'static, Row> {
    write(db)
}

#[cached(skip(db), detach)]
#[invalidates(rows(id))]
fn cached_task(db: &Origin, id: u64) -> impl Future<Output = Row> + Send {
    db.load()
}

#[tokio::test(start_paused = true)]
async fn a_hit_of_a_cached_writer_invalidates_nothing() {
    let writers: [Writer; 5] = [
        |db| Box::pin(cached_above(db, 1)),
        |db| Box::pin(cached_below(db, 1)),
        |db| Box::pin(async { cached_sync(db, 1) }),
        |db| cached_future(db, 1),
        |db| Box::pin(cached_task(db, 1)),
    ];
    for (number, writer) in writers.into_iter().enumerate() {
        let (_scope, db) = world();
        for left in [0, 1] {
            row(1);
            assert_eq!((writer(&db).await, rows().len()), (Ok(Some(1)), left), "writer {number}");
        }
    }
}
