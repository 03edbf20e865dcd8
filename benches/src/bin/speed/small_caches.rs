//! What many annotated functions cost to keep, in a generated program.

use std::fmt::Write as _;
use std::io::{BufRead, BufReader, Write as _};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use memo_benches::{header, row};

use crate::generated::{CACHED, CACHED_OPTIONS, MEMO_OPTIONS, Package, Profile, memo};
use crate::size::resident_bytes;

const VALUE_TYPES: usize = 20;

/// The program calls each function once, between two waits for a line of input.
const PREAMBLE: &str = "
#[derive(Clone)] pub struct DbError;
fn pause() { println!(); std::io::stdin().lines().next(); }
#[inline(never)] fn call<F: Future>(function: fn(u64) -> F) {
    let mut cx = std::task::Context::from_waker(std::task::Waker::noop());
    assert!(std::pin::pin!(function(std::hint::black_box(1))).poll(&mut cx).is_ready());
}
";

fn source(attribute: &str, functions: usize) -> Result<String> {
    let (mut source, mut calls) = (PREAMBLE.to_owned(), String::new());
    for n in 0..VALUE_TYPES {
        writeln!(source, "#[derive(Clone)] pub struct Row{n}(pub u64, pub String);")?;
    }
    for n in 0..functions {
        let row = format!("Row{}", n % VALUE_TYPES);
        let body = format!("Ok(Some({row}(id + {n}, id.to_string())))");
        writeln!(
            source,
            "#[{attribute}] pub async fn f{n}(id: u64) -> Result<Option<{row}>, DbError> {{ {body} }}"
        )?;
        writeln!(calls, "call(f{n});")?;
    }
    Ok(format!("{source}fn main() {{ pause(); {calls} pause(); }}\n"))
}

/// The nanoseconds that all threads of a process have run for.
fn cpu_time(process: u32) -> Result<f64> {
    let of_thread = |thread: std::io::Result<std::fs::DirEntry>| {
        let stat = std::fs::read_to_string(thread?.path().join("schedstat"))?;
        Ok(stat.split(' ').next().context("an empty schedstat")?.parse::<f64>()?)
    };
    std::fs::read_dir(format!("/proc/{process}/task"))?.map(of_thread).sum()
}

/// A debug build, which has the same data and compiles in a fraction of the time.
pub fn report() -> Result<()> {
    let peers = [
        ("memo", memo(&[]), format!("memo_runtime::cached({MEMO_OPTIONS})")),
        ("cached", CACHED.to_owned(), format!("cached::macros::cached({CACHED_OPTIONS})")),
    ];
    header(
        "1,000 functions with one entry each",
        &["resident bytes each", "idle CPU, µs per second"],
    );
    for (name, dependency, attribute) in peers {
        let (package, source) = (Package::new(name, &[&dependency])?, source(&attribute, 1_000)?);
        let mut program = Command::new(package.build("small-caches", &source, Profile::Debug)?);
        let mut child = program.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let mut pauses = BufReader::new(child.stdout.take().context("no output")?).lines();
        pauses.next();
        let before = resident_bytes(child.id())?;
        writeln!(child.stdin.as_ref().context("no input")?)?;
        pauses.next();
        std::thread::sleep(Duration::from_secs(1));
        let (bytes, cpu) = (resident_bytes(child.id())? - before, cpu_time(child.id())?);
        std::thread::sleep(Duration::from_secs(5));
        row(
            name,
            [bytes / 1_000.0, (cpu_time(child.id())? - cpu) / 5_000.0]
                .map(|figure| format!("{figure:.0}")),
        );
        ensure!(child.wait()?.success(), "the generated program failed");
    }
    Ok(())
}
