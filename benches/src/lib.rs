//! What the benchmarks share: workloads, and the way that they report.

use std::process::Command;

use anyhow::{Context, Result, ensure};

/// `length` draws from `keys` keys, where the key of rank r has weight r^-`exponent`.
pub fn zipf(keys: usize, exponent: f64, length: usize, seed: u64) -> Vec<u64> {
    let mut total = 0.0;
    let weigh = |rank: usize| {
        total += (rank as f64).powf(-exponent);
        total
    };
    let cumulative: Vec<f64> = (1..=keys).map(weigh).collect();
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut draw = || {
        let point = rng.f64() * total;
        cumulative.partition_point(|&sum| sum < point) as u64
    };
    (0..length).map(|_| draw()).collect()
}

/// The middle sample.
pub fn median(samples: &[f64]) -> f64 {
    let mut samples = samples.to_vec();
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

/// Has `N` contenders take turns in each round, and returns each one's samples.
pub fn take_turns<const N: usize>(
    rounds: usize,
    mut sample: impl FnMut(usize) -> Result<f64>,
) -> Result<[Vec<f64>; N]> {
    let mut samples = [const { Vec::new() }; N];
    for _ in 0..rounds {
        for (at, samples) in samples.iter_mut().enumerate() {
            samples.push(sample(at)?);
        }
    }
    Ok(samples)
}

/// Prints each contender's median, and after the first, its median ratio to the first's in the same round.
pub fn row_with_ratios(label: &str, samples: &[Vec<f64>]) {
    let cell = |(at, own): (usize, &Vec<f64>)| {
        let ratios: Vec<_> = own.iter().zip(&samples[0]).map(|(own, first)| own / first).collect();
        let ratio = if at == 0 { String::new() } else { format!(" ({:.2}x)", median(&ratios)) };
        format!("{:.2}{ratio}", median(own))
    };
    row(label, samples.iter().enumerate().map(cell));
}

/// Prints a row of a Markdown table.
pub fn row<T: AsRef<str>>(label: &str, cells: impl IntoIterator<Item = T>) {
    println!(
        "| {label} |{}",
        cells.into_iter().map(|cell| format!(" {} |", cell.as_ref())).collect::<String>()
    );
}

/// Starts a Markdown table of numbers.
pub fn header(label: &str, columns: &[&str]) {
    println!();
    row(label, columns);
    println!("|---|{}", "--:|".repeat(columns.len()));
}

/// Runs this program again, for a fresh process, and reads the numbers that it prints.
pub fn child(arguments: &[&str]) -> Result<Vec<f64>> {
    let output = Command::new(std::env::current_exe()?).args(arguments).output()?;
    ensure!(output.status.success(), "{arguments:?}: {}", String::from_utf8_lossy(&output.stderr));
    let printed = String::from_utf8(output.stdout)?;
    printed
        .split_whitespace()
        .map(|number| number.parse().context("a child printed no number"))
        .collect()
}
