//! Memory and pauses as a cache grows. Each figure comes from a fresh process.

use std::time::Instant;

use anyhow::{Context, Result};
use memo_benches::{child, header, row, zipf};

use crate::calls::{block_on, time};
use crate::contenders::{Contender, NAMES, each};

pub fn resident_bytes(process: u32) -> Result<f64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status"))
        .context("memory is measured on Linux")?;
    let line =
        status.lines().find_map(|line| line.strip_prefix("RssAnon:")).context("no RssAnon")?;
    Ok(line.trim().trim_end_matches(" kB").parse::<f64>()? * 1024.0)
}

/// The 99.9th percentile and the maximum.
pub fn tail(mut nanos: Vec<u32>) -> [f64; 2] {
    nanos.sort_unstable();
    [nanos[nanos.len() * 999 / 1_000], nanos[nanos.len() - 1]].map(f64::from)
}

/// Calls the keys from 0 up, one for each place in `nanos`, and puts each call's time there.
pub async fn time_each_new_key<C: Contender>(nanos: &mut [u32]) {
    for (key, nanos) in (0..).zip(nanos) {
        let start = Instant::now();
        C::get(key).await;
        *nanos = start.elapsed().as_nanos() as u32;
    }
}

/// Fills a cache, and then sends it `turnovers` times as many distinct keys.
fn measure<C: Contender>(entries: u64, turnovers: u64) -> Result<Vec<f64>> {
    let mut nanos = vec![1u32; entries as usize];
    let before = resident_bytes(std::process::id())?;
    let per_entry =
        || Ok::<_, anyhow::Error>((resident_bytes(std::process::id())? - before) / entries as f64);
    let (filled, churned, miss) = block_on(async {
        time_each_new_key::<C>(&mut nanos).await;
        let (filled, start) = (per_entry(), Instant::now());
        for key in entries..entries * (1 + turnovers) {
            C::get(key).await;
        }
        (filled, per_entry(), start.elapsed().as_nanos() as f64 / (entries * turnovers) as f64)
    });
    let hot = [zipf(entries as usize / 4, 0.99, 2_000_000, 1)];
    (0..3).for_each(|_| _ = time::<C>(&hot));
    Ok([vec![filled?, churned?, miss, time::<C>(&hot).nanos], tail(nanos).into()].concat())
}

pub fn in_child(contender: usize, millions: u64) -> Result<Vec<f64>> {
    match millions {
        1 => each!(measure, million)[contender](1_000_000, 9),
        _ => each!(measure, ten_million)[contender](10_000_000, 1),
    }
}

pub fn report(millions: u64) -> Result<()> {
    let run = |at: usize| child(&["size-of", &at.to_string(), &millions.to_string()]);
    // The others would take many minutes to get through so many keys.
    let names = &NAMES[..if millions == 1 { 3 } else { 2 }];
    let figures = (0..names.len()).map(run).collect::<Result<Vec<_>>>()?;
    header(&format!("{millions}M (u64, u64) entries"), names);
    let churned = format!(
        "... after {} times the capacity in distinct keys",
        if millions == 1 { 10 } else { 2 }
    );
    let labels = [
        ("Resident bytes per entry, once filled", 1.0),
        (&churned, 1.0),
        ("ns per evicting miss", 1.0),
        ("ns per call, Zipf over a quarter of the capacity", 1.0),
        ("99.9th-percentile call while filling, µs", 1e3),
        ("Slowest call while filling, µs", 1e3),
    ];
    for (at, (label, unit)) in labels.into_iter().enumerate() {
        row(label, figures.iter().map(|figures| format!("{:.1}", figures[at] / unit)));
    }
    Ok(())
}
