//! Many tasks on one Redis: memo without local copies, against plain GET and SETEX.

use std::sync::LazyLock;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use memo_benches::{header, median, row};
use memo_runtime::store::{self, SharedStore};
use redis::aio::MultiplexedConnection;
use redis::io::tcp::TcpSettings;
use redis::{AsyncCommands, Client, IntoConnectionInfo};
use tokio::runtime::{Builder, Runtime};

use crate::contenders::DbError;
use crate::redis_server::{Server, url};

const TASKS: u64 = 64;
const CALLS_PER_TASK: u64 = 200;
const CALLS: u64 = TASKS * CALLS_PER_TASK;
const VALUE_SIZE: usize = 200;
const ROUNDS: u64 = 31;

static STORE: LazyLock<SharedStore> = LazyLock::new(|| store::open(&url()).expect("a valid URL"));

fn load(id: u64) -> String {
    ((b'a' + (id % 26) as u8) as char).to_string().repeat(VALUE_SIZE)
}

#[memo_runtime::cached(name = "rows", ttl = "5m", store = STORE, local_ttl = "0s", handle = rows)]
async fn with_memo(id: u64) -> Result<String, DbError> {
    Ok(load(id))
}

/// The cache that a team writes by hand.
async fn plain(connection: &mut MultiplexedConnection, id: u64) -> Result<String> {
    let key = format!("rows:{id}");
    if let Some(value) = connection.get(&key).await? {
        return Ok(value);
    }
    let value = load(id);
    let () = connection.set_ex(&key, &value, 300).await?;
    Ok(value)
}

/// The seconds of CPU that the server has used.
async fn server_cpu(connection: &mut MultiplexedConnection) -> Result<f64> {
    let info: redis::InfoDict = redis::cmd("INFO").arg("cpu").query_async(connection).await?;
    let parts = ["used_cpu_user", "used_cpu_sys"].map(|name| info.get::<f64>(name));
    parts.into_iter().sum::<Option<f64>>().context("Redis does not tell its CPU time")
}

/// Calls for each key from `first` on, and gives the nanoseconds per call: in all, and of the server's CPU.
async fn measure(
    mut connection: MultiplexedConnection,
    is_memo: bool,
    first: u64,
) -> Result<[f64; 2]> {
    let (cpu, start) = (server_cpu(&mut connection).await?, Instant::now());
    let task = |task: u64| {
        let mut connection = connection.clone();
        tokio::spawn(async move {
            for id in (0..CALLS_PER_TASK).map(|call| first + call * TASKS + task) {
                let value = match is_memo {
                    true => with_memo(id).await.ok().context("a load failed")?,
                    false => plain(&mut connection, id).await?,
                };
                ensure!(value.len() == VALUE_SIZE);
            }
            Ok(())
        })
    };
    for task in (0..TASKS).map(task).collect::<Vec<_>>() {
        task.await??;
    }
    let seconds = [start.elapsed().as_secs_f64(), server_cpu(&mut connection).await? - cpu];
    Ok(seconds.map(|seconds| seconds * 1e9 / CALLS as f64))
}

/// In each round, each contender misses every key and then hits it. They take turns to go first.
fn compare(label: &str, runtime: &Runtime) -> Result<()> {
    let info =
        url().into_connection_info()?.set_tcp_settings(TcpSettings::default().set_nodelay(true));
    let mut connection =
        runtime.block_on(Client::open(info)?.get_multiplexed_async_connection())?;
    // By miss or hit, then by contender.
    let mut samples: [[Vec<[f64; 2]>; 2]; 2] = Default::default();
    for round in 0..ROUNDS {
        runtime.block_on(redis::cmd("FLUSHALL").exec_async(&mut connection))?;
        for (pass, loads) in [CALLS, 0].into_iter().enumerate() {
            let before = rows().stats();
            for is_memo in [round % 2 == 0, round % 2 == 1] {
                let sample =
                    runtime.block_on(measure(connection.clone(), is_memo, round * CALLS))?;
                samples[pass][usize::from(is_memo)].push(sample);
            }
            let after = rows().stats();
            ensure!(after.loads - before.loads == loads && after.store_errors == 0, "{after:?}");
        }
    }
    for (pass, [plain, memo]) in ["Miss", "Hit"].into_iter().zip(&samples).rev() {
        let cells = [0, 1].into_iter().flat_map(|what| {
            let of = |samples: &[[f64; 2]]| {
                samples.iter().map(|sample| sample[what]).collect::<Vec<_>>()
            };
            let ratios: Vec<_> =
                of(memo).iter().zip(of(plain)).map(|(memo, plain)| memo / plain).collect();
            [
                format!("{:.0}", median(&of(plain))),
                format!("{:.0} ({:.2}x)", median(&of(memo)), median(&ratios)),
            ]
        });
        row(&format!("{pass}, {label}"), cells);
    }
    Ok(())
}

pub fn report() -> Result<()> {
    let _server = Server::start()?;
    let columns = ["time, plain", "time, memo", "server's CPU, plain", "server's CPU, memo"];
    header("ns per call, 64 tasks (times plain's)", &columns);
    compare("1 thread", &Builder::new_current_thread().enable_all().build()?)?;
    compare("2 threads", &Builder::new_multi_thread().worker_threads(2).enable_all().build()?)
}
