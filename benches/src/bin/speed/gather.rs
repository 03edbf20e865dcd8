//! 1,000 tasks that each ask Postgres for one row, through `gather` and through async-graphql's
//! `DataLoader`. Both wait up to 2 ms for a batch of at most 100, and both cache what they load.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use async_graphql::dataloader::{DataLoader, HashMapCache, Loader};
use deadpool_postgres::tokio_postgres::NoTls;
use deadpool_postgres::{Manager, Pool};
use memo_benches::{header, median, row_with_ratios};
use memo_runtime::cached;
use memo_test_support::postgres::Postgres;

const TASKS: i64 = 1_000;
const ROUNDS: i64 = 41;

type Names = Result<HashMap<i64, Arc<str>>, Arc<anyhow::Error>>;

#[derive(Clone)]
struct Database {
    pool: Pool,
    queries: Arc<AtomicU64>,
}

impl Database {
    async fn names(&self, ids: &[i64]) -> Result<HashMap<i64, Arc<str>>> {
        self.queries.fetch_add(1, Relaxed);
        let client = self.pool.get().await?;
        let select = client.prepare_cached("SELECT id, name FROM users WHERE id = ANY($1)").await?;
        let rows = client.query(&select, &[&ids]).await?;
        Ok(rows.iter().map(|row| (row.get(0), row.get::<_, &str>(1).into())).collect())
    }
}

impl Loader<i64> for Database {
    type Value = Arc<str>;
    type Error = Arc<anyhow::Error>;

    async fn load(&self, ids: &[i64]) -> Names {
        self.names(ids).await.map_err(Arc::new)
    }
}

#[cached(ttl = "5m", capacity = 100_000, skip(database), batch = ids, gather = "2ms", max_batch = 100)]
async fn names(database: &Database, ids: &[i64]) -> Names {
    database.load(ids).await
}

/// Spawns a task for each id. Returns the median of the microseconds from the first spawn to each
/// task's answer.
async fn burst<F>(first: i64, ask: impl Fn(i64) -> F) -> Result<f64>
where
    F: Future<Output = bool> + Send + 'static,
{
    let start = Instant::now();
    let spawn = |id| {
        let answer = ask(id);
        tokio::spawn(async move { (answer.await, start.elapsed()) })
    };
    let (tasks, mut micros): (Vec<_>, Vec<_>) =
        ((first..first + TASKS).map(spawn).collect(), Vec::new());
    for task in tasks {
        let (is_found, took) = task.await?;
        ensure!(is_found, "a row was not found");
        micros.push(took.as_secs_f64() * 1e6);
    }
    Ok(median(&micros))
}

async fn compare(database: Database) -> Result<()> {
    let loader = DataLoader::with_cache(database.clone(), tokio::spawn, HashMapCache::default());
    let loader = Arc::new(loader.delay(Duration::from_millis(2)).max_batch_size(100));
    let database = Arc::new(database);
    // For the queries, the cold latency and the warm latency, each contender's samples.
    let mut samples: [[Vec<f64>; 2]; 3] = Default::default();
    for (round, turn) in (0..ROUNDS).flat_map(|round| [(round, 0), (round, 1)]) {
        let (at, before) = ((round + turn) as usize % 2, database.queries.load(Relaxed));
        for latencies in &mut samples[1..] {
            let first = round * TASKS;
            latencies[at].push(match at {
                0 => {
                    burst(first, |id| {
                        let loader = Arc::clone(&loader);
                        async move { matches!(loader.load_one(id).await, Ok(Some(_))) }
                    })
                    .await?
                }
                _ => burst(first, |id| {
                    let database = Arc::clone(&database);
                    async move { names(&database, &[id]).await.is_ok_and(|names| names.len() == 1) }
                })
                .await?,
            });
        }
        samples[0][at].push((database.queries.load(Relaxed) - before) as f64);
    }
    header("1,000 tasks, one row each (times the first)", &["`DataLoader`", "memo"]);
    for (label, samples) in
        ["Queries", "Median µs to the answer, from cold", "The same, as hits"].iter().zip(&samples)
    {
        row_with_ratios(label, samples);
    }
    Ok(())
}

pub fn report() -> Result<()> {
    let postgres = Postgres::start();
    postgres.ask(&format!(
        "CREATE TABLE users AS SELECT id::bigint, md5(id::text) AS name FROM generate_series(0, {}) id; ALTER TABLE users ADD PRIMARY KEY (id); ANALYZE users",
        ROUNDS * TASKS
    ));
    let pool =
        Pool::builder(Manager::new(postgres.url("").parse()?, NoTls)).max_size(10).build()?;
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build()?;
    runtime.block_on(compare(Database { pool, queries: Arc::default() }))
}
