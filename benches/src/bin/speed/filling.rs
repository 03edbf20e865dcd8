//! The slow calls while a cache grows. Each sample comes from a fresh process.

use anyhow::Result;
use memo_benches::{child, header, row_with_ratios, take_turns};

use crate::calls::block_on;
use crate::contenders::Contender;
use crate::contenders::million::{Memo, Quick};
use crate::size::{tail, time_each_new_key};

fn measure<C: Contender>() -> f64 {
    let mut nanos = vec![1; 1_000_000];
    block_on(time_each_new_key::<C>(&mut nanos));
    tail(nanos)[0] / 1e3
}

/// Returns the 99.9th percentile, in microseconds.
pub fn in_child(contender: usize) -> f64 {
    [measure::<Quick>, measure::<Memo>][contender]()
}

pub fn report() -> Result<()> {
    header("µs while filling 1M entries (times quick_cache's)", &["quick_cache", "memo"]);
    let samples = take_turns::<2>(9, |at| Ok(child(&["filling-of", &at.to_string()])?[0]))?;
    row_with_ratios("99.9th-percentile call", &samples);
    Ok(())
}
