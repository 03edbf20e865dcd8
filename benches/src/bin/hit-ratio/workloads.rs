//! The traces of a folder, or generated ones.

use std::collections::HashMap;
use std::fs::File;
use std::io::{BufReader, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use memo_benches::zipf;

/// A trace and a capacity.
pub struct Point {
    pub trace: String,
    pub capacity: usize,
    /// The peers' percentages, if the folder lists them.
    pub baselines: Vec<(String, f64)>,
}

const GENERATED: [&str; 6] =
    ["zipf-0.7", "zipf-0.99", "zipf-with-scans", "moving-zipf", "loop", "long-loop"];

fn generated(name: &str) -> Result<Vec<u64>> {
    const CALLS: usize = 500_000;
    let numbered = |exponent| (0..).zip(zipf(50_000, exponent, CALLS, 1));
    Ok(match name {
        "zipf-0.7" => zipf(50_000, 0.7, CALLS, 1),
        "zipf-0.99" => zipf(50_000, 0.99, CALLS, 1),
        "zipf-with-scans" => numbered(0.99)
            .map(|(at, key)| if at % 50_000 < 15_000 { 100_000 + at } else { key })
            .collect(),
        "moving-zipf" => numbered(0.9).map(|(at, key)| key + at / 50_000 * 50_000).collect(),
        "loop" => (0..6_000).cycle().take(CALLS).collect(),
        "long-loop" => (0..20_000).cycle().take(CALLS).collect(),
        _ => bail!("there is no generated workload {name:?}"),
    })
}

/// The files `NAME.txt` and `NAME.txt.xz` of a folder, by name.
fn files(folder: &Path) -> Result<Vec<(String, PathBuf)>> {
    let mut files = Vec::new();
    for entry in folder.read_dir().with_context(|| format!("cannot read {folder:?}"))? {
        let entry = entry?;
        if let Some(name) =
            entry.file_name().to_string_lossy().trim_end_matches(".xz").strip_suffix(".txt")
        {
            files.push((name.to_owned(), entry.path()));
        }
    }
    files.sort();
    Ok(files)
}

pub fn keys(folder: Option<&Path>, name: &str) -> Result<Vec<u64>> {
    let Some(folder) = folder else { return generated(name) };
    let (_, path) = files(folder)?
        .into_iter()
        .find(|(own, _)| own == name)
        .with_context(|| format!("there is no trace {name:?}"))?;
    let (mut file, mut text) = (BufReader::new(File::open(&path)?), String::new());
    let read = match path.extension() {
        Some(extension) if extension == "xz" => {
            lzma_rust2::XzReader::new(file, true).read_to_string(&mut text)
        }
        _ => file.read_to_string(&mut text),
    };
    read.with_context(|| format!("cannot read {path:?}"))?;
    let mut numbers = HashMap::new();
    let keys =
        text.trim_start_matches('\u{feff}').lines().map(str::trim).filter(|key| !key.is_empty());
    let number = |key| {
        let next = numbers.len() as u64;
        *numbers.entry(key).or_insert(next)
    };
    Ok(keys.map(number).collect())
}

/// Those of the folder's `baselines.tsv`, or else two capacities for each trace.
pub fn points(folder: Option<&Path>, ignore_baselines: bool) -> Result<Vec<Point>> {
    let point =
        |trace: &str, capacity| Point { trace: trace.to_owned(), capacity, baselines: Vec::new() };
    let Some(folder) = folder else {
        return Ok(GENERATED
            .iter()
            .flat_map(|name| [point(name, 500), point(name, 5_000)])
            .collect());
    };
    if let Some(table) =
        std::fs::read_to_string(folder.join("baselines.tsv")).ok().filter(|_| !ignore_baselines)
    {
        return baselines(&table).context("cannot read baselines.tsv");
    }
    let mut points = Vec::new();
    for (name, _) in files(folder)? {
        let distinct =
            keys(Some(folder), &name)?.into_iter().max().map_or(0, |last| last as usize + 1);
        points.extend([100, 10].map(|share| point(&name, (distinct / share).max(1))));
    }
    Ok(points)
}

/// A header of `trace`, `capacity` and the peers' names, then a line for each point.
fn baselines(table: &str) -> Result<Vec<Point>> {
    let mut lines = table
        .lines()
        .filter(|line| !line.trim().is_empty())
        .map(|line| line.split('\t').collect::<Vec<_>>());
    let names = lines.next().context("it is empty")?;
    let point = |cells: Vec<&str>| {
        let [trace, capacity, ..] = cells[..] else { bail!("{cells:?} has no capacity") };
        let peers = names.iter().zip(cells).skip(2).filter(|&(&name, _)| name != "optimum");
        let baselines = peers
            .map(|(&name, cell)| Ok((name.to_owned(), cell.parse()?)))
            .collect::<Result<_>>()?;
        Ok(Point { trace: trace.to_owned(), capacity: capacity.parse()?, baselines })
    };
    lines.map(point).collect()
}
