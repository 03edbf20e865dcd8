//! A lone caller's hits, with Redis behind the cache.

use std::cell::RefCell;
use std::sync::LazyLock;
use std::time::Duration;

use anyhow::Result;
use memo_benches::{header, zipf};
use memo_runtime::store::{self, SharedStore};
use redis::aio::MultiplexedConnection;

use crate::calls::{Timer, Timing, compare, fill, run, time};
use crate::contenders::{Contender, DbError, load, roomy};
use crate::redis_server::{Server, url};

static STORE: LazyLock<SharedStore> = LazyLock::new(|| store::open(&url()).expect("a valid URL"));

macro_rules! contender {
    ($name:ident, $function:ident, #[$attribute:meta]) => {
        struct $name;

        #[$attribute]
        async fn $function(id: u64) -> Result<Option<u64>, DbError> {
            Ok(Some(load(id)))
        }

        impl Contender for $name {
            async fn get(key: u64) -> u64 {
                $function(key).await.ok().flatten().unwrap_or(0)
            }
        }
    };
}

contender!(Remote, remote, #[memo_runtime::cached(ttl = "5m", revalidate_window = "30s", negative_ttl = "15s", store = STORE, local_ttl = "0s")]);
contender!(Local, local, #[memo_runtime::cached(ttl = "5m", revalidate_window = "30s", negative_ttl = "15s", store = STORE, local_ttl = "2m", capacity = 12_000)]);

struct Cached;

#[cached::macros::concurrent_cached(
    map_error = r##"|_| DbError"##,
    ty = "cached::AsyncRedisCache<u64, u64>",
    create = r##"{ cached::AsyncRedisCache::builder("bench").ttl(Duration::from_secs(300)).connection_string(&url()).build().await.expect("a connection") }"##
)]
async fn with_cached(id: u64) -> Result<u64, DbError> {
    Ok(load(id))
}

impl Contender for Cached {
    async fn get(key: u64) -> u64 {
        with_cached(key).await.unwrap_or(0)
    }
}

thread_local! {
    static CONNECTION: RefCell<Option<MultiplexedConnection>> = const { RefCell::new(None) };
    /// One runtime for all rounds, since `cached` and the bare client keep their connection in it.
    static RUNTIME: tokio::runtime::Runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().expect("a runtime");
}

struct Bare;

impl Contender for Bare {
    async fn get(key: u64) -> u64 {
        let mut connection = CONNECTION.with_borrow(Clone::clone).expect("a connection");
        redis::cmd("GET").arg(format!("bare:{key}")).query_async(&mut connection).await.unwrap_or(0)
    }
}

fn time_here<C: Contender>(lists: &[Vec<u64>]) -> Timing {
    RUNTIME.with(|runtime| runtime.block_on(run::<C>(&lists[0])))
}

pub fn report() -> Result<()> {
    let _server = Server::start()?;
    let values: Vec<_> = (0..1_000u64).map(|key| (format!("bare:{key}"), key ^ 1)).collect();
    let connect = async {
        let mut connection = redis::Client::open(url())?.get_multiplexed_async_connection().await?;
        redis::cmd("MSET").arg(&values).exec_async(&mut connection).await.map(|()| connection)
    };
    CONNECTION.set(Some(RUNTIME.with(|runtime| runtime.block_on(connect))?));

    header(
        "ns per hit in Redis (times a GET's)",
        &["bare GET", "memo, `local_ttl = \"0s\"`", "cached"],
    );
    let timers: [Timer; 3] = [time_here::<Bare>, time_here::<Remote>, time_here::<Cached>];
    fill(timers, 0..1_000);
    compare("1 thread", 61, timers, || vec![(0..1_000).collect()]);

    header("ns per hit in memory (times the first)", &["without a store", "with Redis behind it"]);
    let (timers, keys): ([Timer; 2], _) =
        ([time::<roomy::Memo>, time::<Local>], zipf(10_000, 0.99, 300_000, 0));
    fill(timers, 0..10_000);
    compare("Zipf, 1 thread", 61, timers, || vec![keys.clone()]);
    Ok(())
}
