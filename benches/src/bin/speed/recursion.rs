//! A sync recursion from cold. Each sample comes from a fresh process, so no cache has room left over.

use std::hint::black_box;
use std::time::Instant;

use anyhow::Result;
use memo_benches::{child, header, row_with_ratios, take_turns};

const SIDE: u64 = 300;

/// The number of paths through a lattice, modulo 2^64.
macro_rules! lattice_paths {
    ($name:ident, #[$attribute:meta]) => {
        #[$attribute]
        fn $name(x: u64, y: u64) -> u64 {
            if x == 0 || y == 0 { 1 } else { $name(x - 1, y).wrapping_add($name(x, y - 1)) }
        }
    };
}

lattice_paths!(with_cached, #[cached::macros::cached]);
lattice_paths!(with_memo, #[memo_runtime::cached(capacity = "unbounded")]);

/// The same number, without a cache.
fn expected() -> u64 {
    let mut paths = [1u64; SIDE as usize + 1];
    for _ in 0..SIDE {
        for x in 1..paths.len() {
            paths[x] = paths[x].wrapping_add(paths[x - 1]);
        }
    }
    paths[SIDE as usize]
}

/// Returns the milliseconds that it took.
pub fn in_child(contender: usize) -> f64 {
    let start = Instant::now();
    let paths = [with_cached, with_memo][contender](black_box(SIDE), black_box(SIDE));
    let elapsed = start.elapsed();
    assert_eq!(paths, expected());
    elapsed.as_secs_f64() * 1e3
}

pub fn report() -> Result<()> {
    header("ms from cold (times cached's)", &["cached", "memo"]);
    let samples = take_turns::<2>(31, |at| Ok(child(&["recursion-of", &at.to_string()])?[0]))?;
    row_with_ratios(&format!("Lattice paths, {SIDE} by {SIDE}"), &samples);
    Ok(())
}
