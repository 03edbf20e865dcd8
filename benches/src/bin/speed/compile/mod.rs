//! What annotated functions cost to build, and how much code each adds.

mod program;

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use clap::builder::RangedU64ValueParser;
use clap::{Args, ValueEnum};
use memo_benches::{header, row_with_ratios, take_turns};

use self::program::{Style, source};
use crate::generated::{CACHED, Package, Profile, memo};

const FUNCTIONS: usize = 60;
const ROUNDS: usize = 3;

#[derive(Args)]
pub struct Options {
    /// Makes only these comparisons.
    #[arg(long)]
    only: Option<Subset>,
    /// How many functions the program has.
    #[arg(long, default_value_t = FUNCTIONS, value_parser = RangedU64ValueParser::<usize>::new().range(2..))]
    functions: usize,
    /// How often each build is timed.
    #[arg(long, default_value_t = ROUNDS, value_parser = RangedU64ValueParser::<usize>::new().range(1..))]
    rounds: usize,
}

impl Default for Options {
    fn default() -> Self {
        Self { only: None, functions: FUNCTIONS, rounds: ROUNDS }
    }
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Subset {
    /// memo against `cached`.
    Peers,
    /// memo with `store`, `admin` and `snapshot` enabled but not used, against memo without them.
    Features,
}

/// The user and system time of all the child processes that have ended, and of theirs.
fn children_cpu_seconds() -> Result<f64> {
    // Linux reports these times in hundredths of a second, whatever its own tick is.
    const TICKS_PER_SECOND: f64 = 100.0;
    let stat = std::fs::read_to_string("/proc/self/stat").context("CPU is measured on Linux")?;
    let (_, after_name) = stat.rsplit_once(')').context("no name in /proc/self/stat")?;
    // `cutime` and `cstime` are fields 16 and 17, and the name is field 2.
    let ticks = after_name.split_whitespace().skip(13).take(2).map(str::parse::<f64>);
    Ok(ticks.sum::<Result<f64, _>>()? / TICKS_PER_SECOND)
}

/// The code and data that are loaded from a binary, which leaves out its symbols.
fn loaded_bytes(binary: &Path) -> Result<f64> {
    let output = Command::new("size").arg("-B").arg(binary).output().context("cannot run size")?;
    ensure!(output.status.success(), "size: {}", String::from_utf8_lossy(&output.stderr));
    let printed = String::from_utf8(output.stdout)?;
    let figures = printed.lines().nth(1).context("size printed no figures")?;
    Ok(figures.split_whitespace().take(2).map(str::parse::<f64>).sum::<Result<f64, _>>()?)
}

/// Prints a table of the second contender against the first.
fn compare(options: &Options, label: &str, contenders: [(&str, &Package, Style); 2]) -> Result<()> {
    let &Options { functions, rounds, .. } = options;
    header(&format!("{functions} {label} (times the first)"), &contenders.map(|(name, ..)| name));
    let build = |at: usize, functions: usize, profile| {
        let (_, package, style) = contenders[at];
        package.build(&functions.to_string(), &source(style, functions), profile)
    };
    let mut binaries = [None, None];
    for (profile, name) in [(Profile::Debug, "debug"), (Profile::Release, "release")] {
        // This builds the dependencies, so that they are not timed.
        let with_one = [build(0, 1, profile)?, build(1, 1, profile)?];
        let seconds = take_turns::<2>(rounds, |at| {
            let before = children_cpu_seconds()?;
            binaries[at] = Some((with_one[at].clone(), build(at, functions, profile)?));
            Ok(children_cpu_seconds()? - before)
        })?;
        row_with_ratios(&format!("CPU seconds to build, {name}"), &seconds);
    }
    let mut kilobytes = Vec::new();
    for (with_one, with_all) in binaries.into_iter().flatten() {
        ensure!(Command::new(&with_all).status()?.success(), "{} failed", with_all.display());
        let growth = loaded_bytes(&with_all)? - loaded_bytes(&with_one)?;
        kilobytes.push(vec![growth / (functions - 1) as f64 / 1e3]);
    }
    row_with_ratios("Release code per function, kB", &kilobytes);
    Ok(())
}

pub fn report(options: &Options) -> Result<()> {
    const SERDE: &str = r#"serde = { version = "1", features = ["derive"] }"#;
    let (bare, featured) = (memo(&[]), memo(&["store", "admin", "snapshot"]));
    let plain = Package::new("memo", &[&bare])?;
    if options.only != Some(Subset::Features) {
        let cached = Package::new("cached", &[CACHED])?;
        let peers = [("cached", &cached, Style::Cached), ("memo", &plain, Style::Memo)];
        compare(options, "functions", peers)?;
    }
    if options.only != Some(Subset::Peers) {
        let variants = [
            ("functions", Style::Memo, plain, Package::new("memo-features", &[&featured])?),
            (
                "functions with serde and handles",
                Style::MemoWithSerde,
                Package::new("memo-serde", &[&bare, SERDE])?,
                Package::new("memo-serde-features", &[&featured, SERDE])?,
            ),
        ];
        for (label, style, without, with) in variants {
            let pair = [("memo", &without, style), ("with unused features", &with, style)];
            compare(options, label, pair)?;
        }
    }
    Ok(())
}
