//! The time of a call. Contenders take turns within each round, and ratios are taken within
//! a round, so that a noisy machine affects all alike.

use std::hint::black_box;
use std::sync::Barrier;
use std::time::Instant;

use memo_benches::{header, median, row, zipf};

use crate::contenders::{Contender, LOADS, NAMES, each};

const ROUNDS: usize = 15;

pub struct Timing {
    pub nanos: f64,
    loads: u64,
}

pub type Timer = fn(&[Vec<u64>]) -> Timing;

pub fn block_on<F: Future>(future: F) -> F::Output {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .expect("a runtime")
        .block_on(future)
}

pub async fn run<C: Contender>(keys: &[u64]) -> Timing {
    let (loads, start) = (LOADS.get(), Instant::now());
    for &key in keys {
        assert_eq!(C::get(black_box(key)).await, key ^ 1);
    }
    Timing {
        nanos: start.elapsed().as_nanos() as f64 / keys.len() as f64,
        loads: LOADS.get() - loads,
    }
}

/// Runs each list of keys on a thread of its own. The time is that of one call on one thread.
pub fn time<C: Contender>(lists: &[Vec<u64>]) -> Timing {
    let barrier = Barrier::new(lists.len());
    let together = async |keys| {
        barrier.wait();
        run::<C>(keys).await
    };
    let timings: Vec<_> = std::thread::scope(|scope| {
        let threads: Vec<_> =
            lists.iter().map(|keys| scope.spawn(|| block_on(together(keys)))).collect();
        threads.into_iter().map(|thread| thread.join().expect("a benchmark thread")).collect()
    });
    Timing {
        nanos: timings.iter().map(|timing| timing.nanos).sum::<f64>() / lists.len() as f64,
        loads: timings.iter().map(|timing| timing.loads).sum(),
    }
}

/// Prints each contender's median time, and its median ratio to the first's.
pub fn compare<const N: usize>(
    label: &str,
    rounds: usize,
    timers: [Timer; N],
    mut lists: impl FnMut() -> Vec<Vec<u64>>,
) {
    let (mut nanos, mut loads, mut calls) = (timers.map(|_| Vec::new()), [0; N], 0);
    for _ in 0..rounds {
        let lists = lists();
        calls += lists.iter().map(Vec::len).sum::<usize>();
        for (at, timer) in timers.iter().enumerate() {
            let timing = timer(&lists);
            nanos[at].push(timing.nanos);
            loads[at] += timing.loads;
        }
    }
    let cell = |at: usize| {
        let ratios: Vec<_> =
            nanos[at].iter().zip(&nanos[0]).map(|(own, memo)| own / memo).collect();
        let ratio = if at == 0 { String::new() } else { format!(" ({:.2}x)", median(&ratios)) };
        let hits = 100.0 - 100.0 * loads[at] as f64 / calls as f64;
        let hits =
            if (0.5..99.5).contains(&hits) { format!(", {hits:.0}% hits") } else { String::new() };
        format!("{:.1}{ratio}{hits}", median(&nanos[at]))
    };
    row(label, (0..timers.len()).map(cell));
}

pub fn fill<const N: usize>(timers: [Timer; N], keys: impl Iterator<Item = u64>) {
    let lists = [keys.collect()];
    for timer in timers {
        timer(&lists);
    }
}

pub fn hits() {
    header("ns per hit (times memo's)", &NAMES);
    let timers = each!(time, roomy);
    fill(timers, (0..10_000).chain(0..10_000));
    let lists =
        |threads| (0..threads).map(|seed| zipf(10_000, 0.99, 300_000, seed)).collect::<Vec<_>>();
    let (one, two) = (lists(1), lists(2));
    compare("Zipf, 1 thread", ROUNDS, timers, || one.clone());
    compare("Zipf, each of 2 threads", ROUNDS, timers, || two.clone());
    compare("One hot key, each of 2 threads", ROUNDS, timers, || vec![vec![0; 300_000]; 2]);
}

pub fn misses() {
    header("ns per call on a full cache (times memo's)", &NAMES);
    let caches = [
        ("Evicting miss, 100,000 entries", each!(time, churning), 300_000),
        ("Evicting miss, 1M entries", each!(time, million), 1_300_000),
    ];
    for (label, timers, to_fill) in caches {
        let mut fresh = 0..u64::MAX;
        fill(timers, fresh.by_ref().take(to_fill));
        compare(label, 9, timers, || vec![fresh.by_ref().take(100_000).collect()]);
    }
}

/// Hits are Zipf over 50,000 keys, and misses are keys that never return.
pub fn mixed() {
    header("ns per call, 100,000 entries (times memo's)", &NAMES);
    let timers = each!(time, full);
    let (mut fresh, mut rng) = (1_000_000..u64::MAX, fastrand::Rng::with_seed(1));
    fill(timers, (0..3).flat_map(|_| 0..50_000).chain(fresh.by_ref().take(100_000)));
    for percent in [90, 75] {
        let mut list = || {
            let hot = zipf(50_000, 0.99, 200_000, rng.u64(..));
            hot.into_iter()
                .filter_map(|key| if rng.u8(..100) < percent { Some(key) } else { fresh.next() })
                .collect()
        };
        compare(&format!("{percent}% hot keys, each of 2 threads"), ROUNDS, timers, || {
            vec![list(), list()]
        });
    }
}
