//! One process of a fleet: `fleet-member URL FOLDER`. It takes a command on each line of its
//! input, and answers each with a line.
//!
//! The folder is the origin. Its file `version` is the data, and each load adds a line to `ledger`.
//! Warnings go to `log`.

use std::collections::{BTreeSet, VecDeque};
use std::io::Write;
use std::path::PathBuf;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use memo_runtime::store::{self, SharedStore};
use memo_runtime::{OnceError, cached, invalidate_tag, once};

fn argument(at: usize) -> String {
    std::env::args().nth(at).expect("a URL and a folder")
}

static STORE: LazyLock<SharedStore> = LazyLock::new(|| store::open(&argument(1)).unwrap());
static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| argument(2).into());

fn append_to(file: &str) -> std::fs::File {
    std::fs::File::options().create(true).append(true).open(FOLDER.join(file)).unwrap()
}

fn note(file: &str, line: &str) {
    append_to(file).write_all(format!("{line}\n").as_bytes()).unwrap();
}

/// Local copies last so long that only the bus can explain their going.
#[cached(store = STORE, ttl = "1h", revalidate_window = "1m", local_ttl = "1h", key = key, tags = [format!("tag:{key}")], handle = rows)]
async fn row(key: String, millis: u64) -> String {
    let version = std::fs::read_to_string(FOLDER.join("version")).unwrap_or_default();
    note("ledger", &key);
    tokio::time::sleep(Duration::from_millis(millis)).await;
    format!("{key}={version}")
}

/// Always goes to the store, and soon has to be loaded again.
#[cached(store = STORE, ttl = "300ms", revalidate_window = "100ms", local_ttl = "0s", tags = ["busy"])]
async fn busy(key: u64) -> u64 {
    key * 2
}

/// The calls that each background task has made.
static CALLS: [AtomicU64; 8] = [const { AtomicU64::new(0) }; 8];

async fn keep_calling(calls: &AtomicU64) {
    for key in (0..50).cycle() {
        assert_eq!(busy(key).await, key * 2);
        calls.fetch_add(1, Relaxed);
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

/// Its value is new for each run.
#[once(name = "charge", ttl = "1h", lease = "1s", wait = "0s", store = STORE)]
async fn charge(key: u64) -> Result<String, OnceError> {
    note("ledger", &key.to_string());
    tokio::time::sleep(Duration::from_millis(100)).await;
    Ok(format!("{}-{:?}", std::process::id(), std::time::UNIX_EPOCH.elapsed().unwrap()))
}

/// Asks for each key until it has a value or is abandoned, and notes which in `answers`.
async fn settle(mut keys: VecDeque<u64>) {
    while let Some(key) = keys.pop_front() {
        match charge(key).await {
            Ok(value) => note("answers", &format!("{key} {value}")),
            Err(OnceError::Abandoned) => note("abandoned", &key.to_string()),
            Err(OnceError::InFlight | OnceError::Store(_)) => {
                keys.push_back(key);
                tokio::time::sleep(Duration::from_millis(2)).await;
            }
            Err(error) => panic!("{error}"),
        }
    }
}

/// A command-line tool's disk cache.
#[cached(store = STORE)]
fn built(key: &str) -> u32 {
    note("ledger", key);
    std::process::id()
}

async fn answer(command: &[&str]) -> String {
    match *command {
        ["call", key, callers, millis] => {
            let call = |_| tokio::spawn(row(key.to_owned(), millis.parse().unwrap()));
            let mut answers = BTreeSet::new();
            for task in (0..callers.parse().unwrap()).map(call).collect::<Vec<_>>() {
                answers.insert(task.await.unwrap());
            }
            Vec::from_iter(answers).join(",")
        }
        ["invalidate", key] => {
            format!("{:?}", rows().invalidate(key.to_owned()).await.map_err(drop))
        }
        ["invalidate_tag", tag] => format!("{:?}", invalidate_tag(tag).await.map_err(drop)),
        ["charge", keys] => {
            let keys: Vec<u64> = keys.split(',').map(|key| key.parse().unwrap()).collect();
            for task in keys
                .chunks(keys.len().div_ceil(4))
                .map(|keys| tokio::spawn(settle(keys.to_vec().into())))
                .collect::<Vec<_>>()
            {
                task.await.unwrap();
            }
            "settled".to_owned()
        }
        ["build_in_tokio", key] => built(key).to_string(),
        ["ping"] => {
            let ping = async { store::open(&argument(1))?.ping().await };
            format!("{:?}", ping.await.map_err(|error| error.to_string()))
        }
        ["copies"] => rows().len().to_string(),
        ["keep_calling"] => {
            CALLS.iter().for_each(|calls| drop(tokio::spawn(keep_calling(calls))));
            CALLS.len().to_string()
        }
        ["fewest_calls"] => {
            CALLS.iter().map(|calls| calls.load(Relaxed)).min().unwrap().to_string()
        }
        _ => panic!("unknown command {command:?}"),
    }
}

fn main() {
    // A panic in any task fails the test, which finds this process gone.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::exit(1)
    }));
    tracing_subscriber::fmt().with_writer(|| append_to("log")).init();
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
    for line in std::io::stdin().lines() {
        match line.unwrap().split(' ').collect::<Vec<_>>()[..] {
            ["build", key] => println!("{}", built(key)),
            ref command => println!("{}", runtime.block_on(answer(command))),
        }
    }
}
