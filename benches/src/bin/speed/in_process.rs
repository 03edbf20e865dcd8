//! The `memory:` store and `once` records in memory, on 1 and 2 threads.
//!
//! A `HashMap` behind a mutex does the like in each round. It is no peer, as it never frees a key,
//! but the ratio to it lets runs of different versions be compared on a noisy machine.

use std::collections::HashMap;
use std::hint::black_box;
use std::sync::{Barrier, Mutex};
use std::time::{Duration, Instant};

use anyhow::Result;
use memo_benches::{header, row_with_ratios, take_turns};
use memo_runtime::store::{self, Bytes};
use memo_runtime::{Once, OnceError, once};

use crate::calls::block_on;

const ROUNDS: usize = 9;
const KEYS: u64 = 100_000;
/// For each thread, in each round.
const OPERATIONS: u64 = 100_000;
const TTL: Duration = Duration::from_secs(3_600);

/// Runs each list of keys on a thread of its own. Returns the millions of operations per second of all.
fn rate(lists: &[Vec<u64>], operation: impl AsyncFn(u64) + Sync) -> f64 {
    let barrier = Barrier::new(lists.len());
    let run = async |keys: &[u64]| {
        barrier.wait();
        let start = Instant::now();
        for &key in keys {
            operation(black_box(key)).await;
        }
        start.elapsed()
    };
    let longest = std::thread::scope(|scope| {
        let threads: Vec<_> =
            lists.iter().map(|keys| scope.spawn(|| block_on(run(keys)))).collect();
        threads.into_iter().map(|thread| thread.join().expect("a benchmark thread")).max()
    });
    lists.iter().map(Vec::len).sum::<usize>() as f64
        / longest.unwrap_or_default().as_secs_f64()
        / 1e6
}

/// A contender's rate, given a list of keys for each thread.
type Rate<'a> = &'a dyn Fn(&[Vec<u64>]) -> f64;

/// Prints a row for 1 thread and a row for 2. `keys` makes a thread's list from its number.
fn compare(label: &str, keys: fn(u64) -> Vec<u64>, rates: [Rate; 2]) -> Result<()> {
    for (threads, name) in [(1, "1 thread"), (2, "2 threads")] {
        let lists: Vec<_> = (0..threads).map(keys).collect();
        let samples = take_turns::<2>(ROUNDS, |at| Ok(rates[at](&lists)))?;
        row_with_ratios(&format!("{label}, {name}"), &samples);
    }
    Ok(())
}

fn known_keys(thread: u64) -> Vec<u64> {
    let mut rng = fastrand::Rng::with_seed(thread);
    (0..OPERATIONS).map(|_| rng.u64(..KEYS)).collect()
}

fn distinct_keys(thread: u64) -> Vec<u64> {
    (thread * OPERATIONS..).take(OPERATIONS as usize).collect()
}

fn store_rows() -> Result<()> {
    let names: Vec<_> = (0..KEYS).map(|key| format!("sessions:{key}")).collect();
    let name = |key: u64| &names[key as usize];
    // Static, so that the threads share no reference count.
    let value = || Bytes::from_static(&[7; 200]);
    let (map, store) = (Mutex::new(HashMap::new()), store::open("memory:")?);

    let map_set = async |key| {
        let (name, entry) = (name(key).clone(), (value(), Instant::now() + TTL));
        map.lock().unwrap().insert(name, entry);
    };
    let map_get = async |key| {
        let (now, entry) = (Instant::now(), map.lock().unwrap().get(name(key)).cloned());
        assert!(entry.is_some_and(|(_, deadline)| now < deadline));
    };
    let set = async |key| store.set(name(key), value(), Some(TTL)).await.expect("a set");
    let get = async |key| assert!(store.get(name(key)).await.expect("a get").is_some());

    let all = [(0..KEYS).collect()];
    rate(&all, map_set);
    rate(&all, set);
    compare("`memory:` get", known_keys, [&|keys| rate(keys, map_get), &|keys| rate(keys, get)])?;
    compare("`memory:` set", known_keys, [&|keys| rate(keys, map_set), &|keys| rate(keys, set)])
}

#[derive(Default)]
struct Records(Mutex<HashMap<u64, Option<(u64, Instant)>>>);

impl Records {
    /// Like `once`, it takes a new key before the body and records the value after it.
    fn run(&self, key: u64) {
        let now = Instant::now();
        let recorded = *self.0.lock().unwrap().entry(key).or_default();
        if recorded.is_none_or(|(_, deadline)| deadline <= now) {
            let record = (black_box(key ^ 1), Instant::now() + TTL);
            self.0.lock().unwrap().insert(key, Some(record));
        }
    }
}

#[once(key = id, ttl = "1h", capacity = 1_000_000)]
fn charge(id: u64, cents: u64) -> Result<u64, OnceError> {
    Ok(id ^ cents)
}

/// The bodies are sync, since an async one is spawned and the runtime's work would hide the records'.
fn once_rows() -> Result<()> {
    let new_in_map = |keys: &[Vec<u64>]| {
        let records = Records::default();
        rate(keys, async |key| records.run(key))
    };
    let new_in_once = |keys: &[Vec<u64>]| {
        let once = Once::builder().ttl(TTL).capacity(1_000_000).build().expect("valid options");
        let run = |key: u64| once.run_blocking(key, 1u64, || Ok::<_, OnceError>(key ^ 1));
        rate(keys, async |key| assert_eq!(run(key), Ok(key ^ 1)))
    };
    compare("`Once`, new keys", distinct_keys, [&new_in_map, &new_in_once])?;

    let records = Records::default();
    let in_map = |keys: &[Vec<u64>]| rate(keys, async |key| records.run(key));
    let in_once =
        |keys: &[Vec<u64>]| rate(keys, async |key| assert_eq!(charge(key, 1), Ok(key ^ 1)));
    let all = [(0..KEYS).collect()];
    in_map(&all);
    in_once(&all);
    compare("`#[once]`, replays", known_keys, [&in_map, &in_once])
}

pub fn report() -> Result<()> {
    header("Million operations per second (times the map's)", &["`Mutex<HashMap>`", "memo"]);
    store_rows()?;
    once_rows()
}
