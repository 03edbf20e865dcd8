//! What `follow` costs: a hit, an invalidation, and memory over many loads.

use std::hint::black_box;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use memo_benches::{header, median, row, row_with_ratios, take_turns, zipf};
use memo_runtime::{Cache, cached};

use crate::size::resident_bytes;

const PAGES: u64 = 1_000;

#[cached(ttl = "1h", capacity = 100_000)]
fn row_of(id: u64) -> u64 {
    id
}

macro_rules! page {
    ($name:ident, $rows:expr, $follow:expr) => {
        #[cached(ttl = "1h", follow = $follow)]
        fn $name(id: u64) -> u64 {
            (id..id + $rows).map(row_of).sum()
        }
    };
}

page!(plain_page, 1, false);
page!(small_page, 1, true);
page!(large_page, 1_000, true);

fn nanos_per_hit(page: impl Fn(u64) -> u64, keys: &[u64]) -> f64 {
    let start = Instant::now();
    keys.iter().for_each(|&key| _ = black_box(page(key)));
    start.elapsed().as_nanos() as f64 / keys.len() as f64
}

fn hits() -> Result<()> {
    let keys = zipf(PAGES as usize, 0.99, 2_000_000, 1);
    (0..PAGES).for_each(|id| _ = (plain_page(id), small_page(id), large_page(id)));
    header(
        "ns per hit (times the first)",
        &["without `follow`", "1 dependency", "1,000 dependencies"],
    );
    let samples = take_turns::<3>(31, |at| {
        Ok(match at {
            0 => nanos_per_hit(plain_page, &keys),
            1 => nanos_per_hit(small_page, &keys),
            _ => nanos_per_hit(large_page, &keys),
        })
    })?;
    row_with_ratios("Zipf, 1 thread", &samples);
    Ok(())
}

/// Invalidates a key with this many followers while another thread hits a page that is not one.
/// Returns the nanoseconds for each follower, and the hits in each microsecond meanwhile.
fn invalidation(followers: u64) -> Result<(f64, f64)> {
    let rows: Cache<u64, u64> = Cache::builder().build()?;
    let pages: Cache<u64, u64> = Cache::builder().capacity(200_000).follow(true).build()?;
    let page = |id: u64| {
        pages.blocking().get_or_load(&id, || rows.blocking().get_or_load(&id.min(1), || 0))
    };
    (0..=followers).for_each(|id| _ = page(id));
    let (is_running, has_ended) = (AtomicBool::new(false), AtomicBool::new(false));
    let (took, hits) = std::thread::scope(|scope| {
        let hitter = scope.spawn(|| {
            let mut hits = 0u64;
            while !has_ended.load(Relaxed) {
                black_box(page(0));
                hits += u64::from(is_running.load(Relaxed));
            }
            hits
        });
        std::thread::sleep(Duration::from_millis(5));
        let start = Instant::now();
        is_running.store(true, Relaxed);
        let took = rows.blocking().invalidate(&1).map(|()| start.elapsed());
        has_ended.store(true, Relaxed);
        (took, hitter.join().expect("a hit does not panic"))
    });
    ensure!(pages.len() == 1, "the followers are still there");
    let nanos = took?.as_nanos() as f64;
    Ok((nanos / followers as f64, hits as f64 / nanos * 1e3))
}

fn invalidations() -> Result<()> {
    header("Invalidating one key", &["ns per follower", "hits per µs on another thread meanwhile"]);
    for followers in [1_000, 10_000, 100_000] {
        let samples = (0..9).map(|_| invalidation(followers)).collect::<Result<Vec<_>>>()?;
        let (nanos, hits): (Vec<_>, Vec<_>) = samples.into_iter().unzip();
        row(
            &format!("{followers} followers"),
            [nanos, hits].map(|all| format!("{:.0}", median(&all))),
        );
    }
    Ok(())
}

/// Every page is new and follows two new rows, and every tenth load invalidates a row.
fn memory() -> Result<()> {
    let rows: Cache<u64, u64> = Cache::builder().build()?;
    let pages: Cache<u64, u64> = Cache::builder().follow(true).build()?;
    let read = |id: u64| rows.blocking().get_or_load(&id, || id);
    header("Loads with `follow`, capacity 10,000", &["resident MB"]);
    for id in 1..=10_000_000u64 {
        pages.blocking().get_or_load(&id, || read(2 * id) + read(2 * id + 1));
        if id % 10 == 0 {
            rows.blocking().invalidate(&(2 * id - 10))?;
        }
        if [100_000, 1_000_000, 10_000_000].contains(&id) {
            row(&id.to_string(), [format!("{:.1}", resident_bytes(std::process::id())? / 1e6)]);
        }
    }
    Ok(())
}

pub fn report() -> Result<()> {
    // First, while the heap has no freed room in which growth could hide.
    memory()?;
    hits()?;
    invalidations()
}
