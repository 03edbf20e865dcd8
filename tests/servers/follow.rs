//! `follow` and `tags_from` on each real store.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use futures::future::{join, join_all, select};
use memo_runtime::Cache;
use memo_runtime::store::SharedStore;

use crate::caches::until;
use crate::line::Line;
use crate::memcached;
use memo_test_support::postgres::Postgres;
use memo_test_support::redis::{Redis, cluster, url_at};
use memo_test_support::{alone, open};

/// The id of a row that is not found, which is not cached.
const MISSING: u64 = 404;

/// The id of a list that has no lifetime.
const FLEETING: u64 = 503;

/// One process's caches: a page follows a section, which follows a row and a list.
struct Site {
    /// Its names and tags start with this, as all tests share a context.
    name: &'static str,
    store: SharedStore,
    rows: Cache<u64, String>,
    /// Only its value tells its tag.
    lists: Cache<u64, (u64, String)>,
    sections: Cache<u64, String>,
    pages: Cache<u64, String>,
}

impl Site {
    fn new(name: &'static str, url: &str, local_ttl: &'static str) -> Self {
        let store = open(url);
        let cache = |part| {
            let builder = Cache::builder().name(format!("{name}-{part}"));
            builder.store(&store).ttl("1h").local_ttl(local_ttl)
        };
        let lists = Cache::builder().name(format!("{name}-lists")).store(&store).ttl("1h");
        let lists = lists.ttl_from(|&(id, _): &(u64, _)| {
            Duration::from_secs(if id == FLEETING { 0 } else { 3_600 })
        });
        let item = move |(id, _): &(u64, String)| [format!("{name}-item:{id}")];
        Self {
            name,
            rows: cache("rows").tags(move |id| [format!("{name}-row:{id}")]).build().unwrap(),
            lists: lists.local_ttl(local_ttl).tags_from(item).build().unwrap(),
            sections: cache("sections").follow(true).build().unwrap(),
            pages: cache("pages").follow(true).build().unwrap(),
            store,
        }
    }

    /// `origin` is what a load would give now. `meanwhile` runs in the load of the list.
    async fn page_with(&self, id: u64, origin: &str, meanwhile: impl Future) -> String {
        let row = || async { (id != MISSING).then(|| origin.to_owned()) };
        let list = || async {
            meanwhile.await;
            (id, origin.to_owned())
        };
        let section = || async {
            let row = self.rows.get_or_load(&id, row).await.unwrap_or(format!("no {origin}"));
            format!("{row} {}", self.lists.get_or_load(&id, list).await.1)
        };
        Box::pin(self.pages.get_or_load(&id, || self.sections.get_or_load(&id, section))).await
    }

    async fn page(&self, id: u64, origin: &str) -> String {
        self.page_with(id, origin, async {}).await
    }

    /// Only in the store, so that no cache of this process is told directly.
    async fn invalidate_tag(&self, kind: &str, id: u64) {
        self.store.invalidate_tag(&format!("{}-{kind}:{id}", self.name)).await.unwrap();
    }
}

async fn assert_invalidation_follows_the_data(name: &'static str, url: &str) {
    let [a, b] = [(); 2].map(|()| Site::new(name, url, "0s"));
    let assert_loads = async |id, origin, page| {
        assert_eq!(a.page(id, origin).await, page);
        assert_eq!(b.pages.get(&id).await.as_deref(), Some(page), "it is stored");
    };
    assert_loads(1, "1", "1 1").await;
    b.rows.invalidate(&2).await.unwrap();
    b.invalidate_tag("row", 2).await;
    b.invalidate_tag("item", 2).await;
    assert_eq!(a.pages.get(&1).await.as_deref(), Some("1 1"), "those were of other rows");

    b.rows.invalidate(&1).await.unwrap();
    assert_loads(1, "2", "2 1").await;
    b.rows.invalidate_all().await.unwrap();
    assert_loads(1, "3", "3 1").await;
    b.invalidate_tag("row", 1).await;
    assert_loads(1, "4", "4 1").await;
    b.invalidate_tag("item", 1).await;
    assert_loads(1, "5", "4 5").await;
    b.rows.set(&1, "set".to_owned()).await.unwrap();
    assert_loads(1, "6", "set 5").await;

    assert_loads(MISSING, "1", "no 1 1").await;
    b.rows.invalidate(&MISSING).await.unwrap();
    assert_loads(MISSING, "2", "no 2 1").await;

    assert_eq!(a.page(FLEETING, "1").await, "1 1");
    b.invalidate_tag("item", FLEETING).await;
    assert_eq!(a.page(FLEETING, "2").await, "1 2");

    assert_eq!(a.page_with(3, "1", b.invalidate_tag("item", 3)).await, "1 1");
    assert_eq!((b.lists.get(&3).await, b.pages.get(&3).await), (None, None));
    assert_loads(3, "2", "1 2").await;
}

#[tokio::test]
async fn invalidation_follows_the_data_on_redis_and_every_key_expires() {
    let redis = Redis::start("");
    assert_invalidation_follows_the_data("redis", &redis.url()).await;

    let keys = redis.ask("KEYS *");
    assert!(keys.contains("memo:mark:epoch") && keys.contains("memo:mark:{"), "{keys}");
    for key in keys.lines() {
        assert_ne!(redis.ask(&format!("TTL {key}")), "-1", "{key}");
    }
}

#[tokio::test]
async fn what_a_value_without_a_lifetime_depends_on_expires_too() {
    let redis = Redis::start("");
    let site = Site::new("endless", &redis.url(), "0s");
    let endless: Cache<u64, String> =
        Cache::builder().name("endless").store(&site.store).follow(true).build().unwrap();
    endless.get_or_load(&1, || site.page(MISSING, "1")).await;
    assert!(redis.ask("KEYS memo:endless:*").contains('{'), "it is stored");
    for key in redis.ask("KEYS *").lines() {
        assert_ne!(redis.ask(&format!("TTL {key}")), "-1", "{key}");
    }
}

#[tokio::test]
async fn invalidation_follows_the_data_on_a_redis_cluster() {
    let (_nodes, url) = cluster();
    assert_invalidation_follows_the_data("cluster", &url).await;
}

#[tokio::test]
async fn invalidation_follows_the_data_on_postgres() {
    assert_invalidation_follows_the_data("postgres", &Postgres::start().url("")).await;
}

#[tokio::test]
async fn invalidation_follows_the_data_on_sqlite() {
    let folder = tempfile::tempdir().unwrap();
    let url = format!("sqlite:{}/cache.db", folder.path().display());
    assert_invalidation_follows_the_data("sqlite", &url).await;
}

#[tokio::test]
async fn invalidation_follows_the_data_on_memcached() {
    let (_servers, addresses) = memcached::servers::<3>();
    assert_invalidation_follows_the_data("memcached", &memcached::url(&addresses)).await;
}

#[tokio::test]
async fn a_tag_wins_over_a_load_whose_new_token_postgres_has_not_committed() {
    let postgres = Postgres::start();
    let [a, b] = [(); 2].map(|()| Site::new("commit", &postgres.url(""), "0s"));
    a.page(0, "makes the table").await;
    b.page(0, "connects").await;
    // The first transaction that makes a tag's token pauses as it commits.
    postgres.ask(
        "CREATE SEQUENCE tokens;
         CREATE FUNCTION pause() RETURNS trigger LANGUAGE plpgsql AS
           'BEGIN IF nextval(''tokens'') = 1 THEN PERFORM pg_sleep(1); END IF; RETURN NULL; END';
         CREATE CONSTRAINT TRIGGER pause AFTER INSERT ON memo_store INITIALLY DEFERRED FOR EACH ROW
           WHEN (substring(NEW.key FOR 9) = 'memo:tag:') EXECUTE FUNCTION pause()",
    );
    let list = async |origin: &str| a.lists.get_or_load(&1, || async { (1, origin.into()) }).await;
    let invalidate = async {
        until("it commits", async || postgres.ask("SELECT is_called FROM tokens") == "t").await;
        b.invalidate_tag("item", 1).await;
    };
    join(list("old"), invalidate).await;
    assert_eq!(list("new").await.1, "new");
}

#[tokio::test]
async fn a_store_hit_takes_two_round_trips_however_much_it_follows() {
    let redis = Redis::start("");
    let line = Line::to(redis.port);
    let site = Site::new("trips", &url_at(line.port), "0s");
    let index = || async { join_all((1..=10).map(|id| site.page(id, "1"))).await.concat() };
    let index = site.pages.get_or_load(&0, index).await;

    // The fewest, since a renewal or a ping may be on the line as well.
    let mut fewest = u64::MAX;
    for _ in 0..5 {
        let before = line.round_trips();
        assert_eq!(site.page(0, "it is not loaded").await, index);
        fewest = fewest.min(line.round_trips() - before);
    }
    assert!((1..=2).contains(&fewest), "{fewest}");
}

#[test]
fn unrelated_invalidations_do_not_keep_loads_from_being_stored() {
    const LOADS: u64 = 200;
    let (_alone, redis) = (alone(), Redis::start(""));
    let [site, writer] = [(); 2].map(|()| Site::new("busy", &redis.url(), "1h"));
    let invalidations = AtomicU64::new(0);
    let keep_invalidating = async {
        let mut ticks = tokio::time::interval(Duration::from_millis(4));
        for id in 1_000.. {
            ticks.tick().await;
            let (row, list, ..) = futures::join!(
                writer.rows.invalidate(&id),
                writer.lists.invalidate(&id),
                writer.invalidate_tag("row", id),
                writer.invalidate_tag("item", id),
            );
            row.and(list).unwrap();
            invalidations.fetch_add(4, SeqCst);
        }
    };
    // On a slow machine a load takes longer, so that it still meets as many.
    let slowly = async || {
        let end = invalidations.load(SeqCst) + 50;
        tokio::time::sleep(Duration::from_millis(50)).await;
        until("fifty more are invalidated", async || invalidations.load(SeqCst) >= end).await;
    };
    let load_all = async {
        for first in (0..LOADS).step_by(20) {
            join_all((first..first + 20).map(|id| site.page_with(id, "1", slowly()))).await;
        }
    };
    let stored = tokio::runtime::Runtime::new().unwrap().block_on(async {
        select(Box::pin(load_all), Box::pin(keep_invalidating)).await;
        let reader = Site::new("busy", &redis.url(), "0s");
        join_all((0..LOADS).map(async |id| reader.pages.get(&id).await)).await
    });
    let stored = stored.iter().flatten().count() as u64;
    println!("{stored} of {LOADS} were stored, during {invalidations:?} invalidations");
    assert!(stored * 100 > LOADS * 95);
}
