//! One process of the soak: `soak-member URL FOLDER NUMBER SECONDS`. It checks every answer, prints
//! its memory, tasks and files each second, and exits with an error at the first fault.
//!
//! The file `versions` is the origin. For each key it has the version, the last version whose
//! invalidation has reached the store, and the last whose invalidation has returned or been dropped.
//! Only one process writes a key.

use std::collections::HashMap;
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::{Duration, Instant, UNIX_EPOCH};

use memo_runtime::snapshot::Snapshot;
use memo_runtime::store::{self, SharedStore};
use memo_runtime::{LoadTimeout, OnceError, cached, invalidate_tag, observe, once, registry};
use tokio::time::{sleep, timeout};

const MEMBERS: u64 = 3;
const KEYS: u64 = 3_000;
const CALLERS: usize = 12;
const HANG: Duration = Duration::from_secs(60);
/// Long enough for a load to give way. It does end, since `shutdown` waits for detached loads.
const HUNG_LOAD: Duration = Duration::from_secs(4);
/// How long a caller waits before it turns to the next call.
const PATIENCE: Duration = Duration::from_millis(300);
const INJECTED: &str = "an injected panic";

fn argument(at: usize) -> String {
    std::env::args().nth(at).expect("a URL, a folder, a number and seconds")
}

static STORE: LazyLock<SharedStore> = LazyLock::new(|| store::open(&argument(1)).unwrap());
static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| argument(2).into());
static NUMBER: LazyLock<u64> = LazyLock::new(|| argument(3).parse().unwrap());
static VERSIONS: LazyLock<File> = LazyLock::new(|| {
    let file = File::options()
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .open(FOLDER.join("versions"))
        .unwrap();
    file.set_len(KEYS * ROW).unwrap();
    file
});

const CURRENT: u64 = 0;
const INVALIDATED: u64 = 8;
const TRIED: u64 = 16;
const ROW: u64 = 24;

/// A read beside a write may be torn, so each half holds the number.
fn version(key: u64, column: u64) -> u32 {
    loop {
        let mut bytes = [0; 8];
        VERSIONS.read_exact_at(&mut bytes, key * ROW + column).unwrap();
        if bytes[..4] == bytes[4..] {
            return u32::from_be_bytes(bytes[..4].try_into().unwrap());
        }
    }
}

fn set_version(key: u64, column: u64, version: u32) {
    VERSIONS.write_all_at(&version.to_be_bytes().repeat(2), key * ROW + column).unwrap();
}

fn millis() -> u64 {
    UNIX_EPOCH.elapsed().unwrap().as_millis() as u64
}

/// The function, the key, its version, and when it was loaded.
type Row = (char, u64, u32, u64);
type Answer = Result<Option<Row>, Down>;

#[derive(Debug, Clone)]
struct Down;

impl From<LoadTimeout> for Down {
    fn from(_: LoadTimeout) -> Self {
        Self
    }
}

fn is_absent(key: u64) -> bool {
    key % 10 == 9
}

fn conclude(function: char, key: u64, version: u32) -> Answer {
    match fastrand::u8(..100) {
        0 => std::panic::panic_any(INJECTED),
        1..5 => Err(Down),
        _ => Ok((!is_absent(key)).then(|| (function, key, version, millis()))),
    }
}

async fn load(function: char, key: u64) -> Answer {
    let version = version(key, CURRENT);
    sleep(match fastrand::u16(..1_000) {
        0 => HUNG_LOAD,
        1..20 => Duration::from_millis(60),
        _ => Duration::from_millis(fastrand::u64(..4)),
    })
    .await;
    conclude(function, key, version)
}

#[cached(store = STORE, ttl = "2s", revalidate_window = "1s", negative_ttl = "1s", local_ttl = "0s", tags = [key], detach, handle = stricts)]
async fn strict(key: u64) -> Answer {
    load('s', key).await
}

#[cached(store = STORE, ttl = "1s", stale_while_revalidate = "2s", wait_for_refresh = "2ms", local_ttl = "500ms", tags = [key], capacity = 500, handle = copies)]
async fn copied(key: u64) -> Answer {
    load('c', key).await
}

#[cached(ttl = "1s", refresh_ahead = 0.5, stale_if_error = "2s", jitter = 0.2, load_timeout = "30ms", tags = [key], capacity = 300, hot_keys, handle = locals)]
async fn local(key: u64) -> Answer {
    load('l', key).await
}

#[cached(store = STORE, ttl = "2s", local_ttl = "0s", batch = keys, tags = [keys], handle = batches)]
async fn batch(keys: &[u64]) -> Result<HashMap<u64, Row>, Down> {
    let versions: Vec<_> = keys.iter().map(|&key| (key, version(key, CURRENT))).collect();
    load('b', 0).await?;
    Ok(versions
        .into_iter()
        .filter(|&(key, _)| !is_absent(key))
        .map(|(key, version)| (key, ('b', key, version, millis())))
        .collect())
}

#[cached(ttl = "2s", eviction = "lru", capacity = 200, tags = [key], handle = blockings)]
fn blocking(key: u64) -> Answer {
    conclude('y', key, version(key, CURRENT))
}

#[once(name = "soak", ttl = "1h", wait = "100ms", store = store::open(&format!("sqlite:{}/once.db", FOLDER.display())))]
async fn charge(key: u64) -> Result<u64, OnceError> {
    let mut ledger = File::options().create(true).append(true).open(FOLDER.join("ledger")).unwrap();
    ledger.write_all(format!("{key}\n").as_bytes()).unwrap();
    conclude('o', key, 0).ok();
    Ok(key)
}

async fn call(key: u64) {
    let is_own = key % MEMBERS == *NUMBER;
    let (floor, began) = (version(key, if is_own { TRIED } else { INVALIDATED }), millis());
    let check = |function: char, answer: Answer| {
        let Ok(row) = answer else { return };
        assert_eq!(row.is_none(), is_absent(key));
        let Some(row @ (_, _, version, loaded)) = row else { return };
        assert_eq!((row.0, row.1), (function, key), "another key's value");
        // Another process's invalidation is sure to reach only what keeps no copies.
        let is_reached = matches!(function, 's' | 'b') || is_own;
        assert!(
            version >= floor || !is_reached,
            "{row:?} came after the invalidation of version {floor}"
        );
        // The longest lifetime and window, and time for the store to answer.
        assert!(began.saturating_sub(loaded) < 3_000 + 5_000, "{row:?} is too old at {began}");
    };
    match fastrand::u8(..51) {
        0..10 => check('s', strict(key).await),
        10..20 => check('c', copied(key).await),
        20..30 => check('l', local(key).await),
        30..40 => check('y', blocking(key)),
        40..50 => check(
            'b',
            batch(&[key, (key + 1) % KEYS, key / 2]).await.map(|rows| rows.get(&key).copied()),
        ),
        _ => assert!(charge(began / 500).await.map_or(true, |value| value == began / 500)),
    }
}

fn any_key() -> u64 {
    (KEYS as f64).powf(fastrand::f64()) as u64 - 1
}

async fn keep_calling(end: Instant) -> u64 {
    let (mut calls, mut slow) = (0, tokio::spawn(async {}));
    while Instant::now() < end {
        let mut task = tokio::spawn(call(any_key()));
        if fastrand::u8(..8) == 0 {
            sleep(Duration::from_millis(fastrand::u64(..3))).await;
            task.abort();
        }
        // Any other panic has ended the process.
        if timeout(PATIENCE, &mut task).await.is_err() {
            // One slow call at a time is watched to its end, and the others are given up on.
            if slow.is_finished() {
                let watch = async { drop(timeout(HANG, task).await.expect("a call hangs")) };
                slow = tokio::spawn(watch);
            } else {
                task.abort();
            }
        }
        calls += 1;
        sleep(Duration::from_millis(1)).await;
    }
    slow.await.unwrap();
    calls
}

/// Its first poll begins the invalidation in every cache.
async fn invalidate(key: u64) -> Result<(), memo_runtime::Error> {
    let (locals, copies, stricts, batches) = (locals(), copies(), stricts(), batches());
    let (sync, (a, b, c, d)) = match fastrand::u8(..100) {
        0 => (
            blockings().invalidate_all(),
            tokio::join!(
                locals.invalidate_all(),
                copies.invalidate_all(),
                stricts.invalidate_all(),
                batches.invalidate_all()
            ),
        ),
        1..50 => (
            blockings().invalidate(key),
            tokio::join!(
                locals.invalidate(key),
                copies.invalidate(key),
                stricts.invalidate(key),
                batches.invalidate(key)
            ),
        ),
        _ => return invalidate_tag(key.to_string()).await,
    };
    sync.and(a).and(b).and(c).and(d)
}

/// Returns how many invalidations succeeded, and how many failed or were dropped and then replayed.
async fn keep_changing(end: Instant) -> (u64, usize) {
    let (mut changes, mut replays, mut owed) = (0, 0, HashMap::new());
    while Instant::now() < end {
        let key = any_key() / MEMBERS * MEMBERS + *NUMBER;
        let new = version(key, CURRENT) + 1;
        set_version(key, CURRENT, new);
        let has_succeeded = if fastrand::u8(..4) == 0 {
            tokio::select! {
                biased;
                result = invalidate(key) => result.is_ok(),
                () = async {} => false,
            }
        } else {
            timeout(HANG, invalidate(key)).await.expect("an invalidation hangs").is_ok()
        };
        set_version(key, TRIED, new);
        if has_succeeded {
            set_version(key, INVALIDATED, new);
            owed.remove(&key);
            changes += 1;
        } else {
            owed.insert(key, new);
        }
        sleep(Duration::from_millis(10)).await;
        if !owed.is_empty() && registry::namespaces()[""].unreplayed_invalidations == 0 {
            replays += owed.len();
            owed.drain().for_each(|(key, version)| set_version(key, INVALIDATED, version));
        }
    }
    (changes, replays)
}

#[tokio::main(worker_threads = 2)]
async fn main() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if panic.payload_as_str() != Some(INJECTED) {
            report(panic);
            std::process::exit(1);
        }
    }));
    observe::add(|_: &observe::Event<'_>| {});
    let _checkpoints = Snapshot::new(FOLDER.join(format!("snapshot-{}", *NUMBER)))
        .checkpoint(&locals(), "1s")
        .unwrap();
    let end = Instant::now() + Duration::from_secs(argument(4).parse().unwrap());
    let changer = tokio::spawn(keep_changing(end));
    let callers = [(); CALLERS].map(|()| tokio::spawn(keep_calling(end)));

    let (runtime, proc) =
        (tokio::runtime::Handle::current().metrics(), PathBuf::from("/proc/self"));
    while Instant::now() < end {
        sleep(Duration::from_secs(1)).await;
        let status = std::fs::read_to_string(proc.join("status")).unwrap();
        let kilobytes =
            status.split_whitespace().skip_while(|&word| word != "RssAnon:").nth(1).unwrap();
        println!(
            "{kilobytes} {} {}",
            runtime.num_alive_tasks(),
            proc.join("fd").read_dir().unwrap().count()
        );
    }
    let mut calls = 0;
    for caller in callers {
        calls += caller.await.unwrap();
    }
    let (changes, replays) = changer.await.unwrap();
    memo_runtime::shutdown(HANG).await.unwrap();
    let stats = registry::namespaces().remove("").unwrap();
    assert!(stats.loads_in_flight == 0 && stats.hits > 0 && changes > 0, "{stats:?}");
    eprintln!(
        "{calls} calls, {changes} invalidations, {replays} replayed, {} failed loads, {} store errors",
        stats.load_failures, stats.store_errors
    );
}
