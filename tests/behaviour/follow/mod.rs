//! `follow` and `tags_from`: invalidation that goes where the data went.

mod memory;
mod stores;
mod tags_from;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use memo_runtime::Cache;

use crate::support::*;

/// Rows that a test can change, and a count of each kind of load.
#[derive(Clone, Default)]
struct Db(Arc<Mutex<(BTreeMap<u64, u64>, Counts)>>);

type Counts = BTreeMap<&'static str, u64>;

impl Db {
    fn with(rows: impl IntoIterator<Item = (u64, u64)>) -> Self {
        let db = Self::default();
        db.0.lock().unwrap().0.extend(rows);
        db
    }

    fn write(&self, id: u64, value: u64) {
        self.0.lock().unwrap().0.insert(id, value);
    }

    fn read(&self, id: u64) -> Option<u64> {
        self.count("row");
        self.0.lock().unwrap().0.get(&id).copied()
    }

    fn count(&self, what: &'static str) {
        *self.0.lock().unwrap().1.entry(what).or_default() += 1;
    }

    fn loads(&self, what: &str) -> u64 {
        self.0.lock().unwrap().1.get(what).copied().unwrap_or(0)
    }
}

/// Three caches, each of which follows the one before. A row is tagged `row:{id}`.
#[derive(Clone)]
struct Site {
    db: Db,
    rows: Cache<u64, u64, Failure>,
    lists: Cache<u64, u64, Failure>,
    pages: Cache<u64, u64, Failure>,
}

type Builder = memo_runtime::CacheBuilder<u64, u64, Failure>;

impl Site {
    /// `configure` is given each cache's name.
    fn new(db: &Db, configure: impl Fn(&str, Builder) -> Builder) -> Self {
        let build = |name, builder: Builder| configure(name, builder.name(name)).build().unwrap();
        Self {
            db: db.clone(),
            rows: build("rows", Cache::builder().tags(|id| [format!("row:{id}")])),
            lists: build("lists", Cache::builder().follow(true)),
            pages: build("pages", Cache::builder().follow(true)),
        }
    }

    async fn row(&self, id: u64) -> Row {
        self.rows.get_or_load(&id, || async { Ok(self.db.read(id)) }).await
    }

    /// The row, or 0.
    async fn list(&self, id: u64) -> u64 {
        let load = || async {
            self.db.count("list");
            Ok::<u64, Failure>(self.row(id).await.ok().flatten().unwrap_or(0))
        };
        self.lists.get_or_load(&id, load).await.unwrap()
    }

    /// The list. `pause` runs after that has been read.
    fn page_with(&self, id: u64, pause: Origin) -> impl Future<Output = u64> + Send + use<> {
        let site = self.clone();
        async move {
            let load = || async {
                site.db.count("page");
                let list = site.list(id).await;
                pause.load().await.map(|_| list)
            };
            site.pages.get_or_load(&id, load).await.unwrap()
        }
    }

    async fn page(&self, id: u64) -> u64 {
        self.page_with(id, Origin::default()).await
    }

    /// Changes a row, and tells the caches in one of five ways.
    async fn change(&self, way: u64, id: u64, value: u64) {
        self.db.write(id, value);
        match way {
            0 => self.rows.invalidate(&id).await.unwrap(),
            1 => self.rows.set(&id, Ok(value)).await.unwrap(),
            2 => self.rows.invalidate_all().await.unwrap(),
            3 => memo_runtime::invalidate_tag(format!("row:{id}")).await.unwrap(),
            _ => {
                drop(self.rows.refresh(&id, || async { Ok::<_, Failure>(self.db.read(id)) }).await)
            }
        }
    }
}

const WAYS: std::ops::Range<u64> = 0..5;

fn as_it_is(_: &str, builder: Builder) -> Builder {
    builder
}
