//! One process of a fleet: `fleet-member URL FOLDER`. It takes a command on each line of its
//! input, and answers each with a line.
//!
//! The folder is the origin. Its file `version` is the data, and each load adds a line to `ledger`.

use std::collections::BTreeSet;
use std::io::Write;
use std::path::PathBuf;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use memo_runtime::store::{self, SharedStore};
use memo_runtime::{cached, invalidate_tag};

fn argument(at: usize) -> String {
    std::env::args().nth(at).expect("a URL and a folder")
}

static STORE: LazyLock<SharedStore> = LazyLock::new(|| store::open(&argument(1)).unwrap());
static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| argument(2).into());

fn note(line: &str) {
    let mut ledger =
        std::fs::File::options().create(true).append(true).open(FOLDER.join("ledger")).unwrap();
    ledger.write_all(format!("{line}\n").as_bytes()).unwrap();
}

/// Local copies last so long that only the bus can explain their going.
#[cached(store = STORE, ttl = "1h", revalidate_window = "1m", local_ttl = "1h", key = key, tags = [format!("tag:{key}")], handle = rows)]
async fn row(key: String, millis: u64) -> String {
    let version = std::fs::read_to_string(FOLDER.join("version")).unwrap_or_default();
    note(&key);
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
        ["copies"] => rows().len().to_string(),
        ["keep_calling"] => {
            CALLS.iter().map(|calls| tokio::spawn(keep_calling(calls))).count().to_string()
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
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
    for line in std::io::stdin().lines() {
        println!("{}", runtime.block_on(answer(&line.unwrap().split(' ').collect::<Vec<_>>())));
    }
}
