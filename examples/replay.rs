//! Sends a trace of keys through an annotated function, and reports how it was cached.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::num::NonZeroU64;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::LazyLock;
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use clap::Parser;
use encoding_rs_io::DecodeReaderBytesBuilder;
use memo_runtime::cached;

/// Replays a trace through a cached function.
#[derive(Parser)]
struct Arguments {
    /// A text file with one key on each line, plain or compressed with xz. Without it, or
    /// with `-`, standard input.
    file: Option<PathBuf>,
    /// The most entries that the cache holds.
    #[arg(long, default_value = "10000")]
    capacity: NonZeroU64,
}

static ARGUMENTS: LazyLock<Arguments> = LazyLock::new(Arguments::parse);

#[cached(
    ttl = "1h",
    revalidate_window = "30s",
    negative_ttl = "15s",
    capacity = ARGUMENTS.capacity.get(),
    handle = rows
)]
async fn row(key: usize) -> io::Result<Option<usize>> {
    Ok(Some(key))
}

/// Opens the trace as UTF-8, whatever its compression and byte-order mark.
fn open() -> Result<impl BufRead> {
    let mut input: BufReader<Box<dyn Read>> = BufReader::new(match &ARGUMENTS.file {
        Some(path) if path.as_os_str() != "-" => {
            Box::new(File::open(path).with_context(|| format!("cannot open {path:?}"))?)
        }
        _ => Box::new(io::stdin()),
    });
    let is_xz = input.fill_buf().context("cannot read the trace")?.starts_with(b"\xfd7zXZ\0");
    let input: Box<dyn Read> =
        if is_xz { Box::new(lzma_rust2::XzReader::new(input, true)) } else { Box::new(input) };
    Ok(BufReader::new(DecodeReaderBytesBuilder::new().strip_bom(true).build(input)))
}

/// Numbers the keys in order of appearance, so that reading them is not part of the timing.
fn read_keys(input: impl BufRead) -> Result<Vec<usize>> {
    let (mut numbers, mut keys) = (HashMap::<Vec<u8>, usize>::new(), Vec::new());
    for (at, line) in input.split(b'\n').enumerate() {
        let line = line.with_context(|| format!("cannot read line {} of the trace", at + 1))?;
        if line.contains(&0) {
            bail!("line {} is not text; decompress the trace, or save it as UTF-8", at + 1);
        }
        for key in
            line.split(|&byte| byte == b'\r').map(<[u8]>::trim_ascii).filter(|key| !key.is_empty())
        {
            let next = numbers.len();
            keys.push(*numbers.entry(key.to_vec()).or_insert(next));
        }
    }
    ensure!(!keys.is_empty(), "the trace has no keys; it takes one on each line");
    Ok(keys)
}

async fn replay() -> Result<()> {
    let keys = read_keys(open()?)?;
    let start = Instant::now();
    for &key in &keys {
        ensure!(row(key).await? == Some(key), "a call got another key's value");
    }
    let (seconds, stats) = (start.elapsed().as_secs_f64(), rows().stats());
    println!("calls:            {}", keys.len());
    println!("loads:            {}", stats.loads);
    println!("hit ratio:        {:.2}%", stats.hit_ratio() * 100.0);
    println!("calls per second: {:.0}", keys.len() as f64 / seconds);
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    replay().await.map_or_else(
        |error| {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
