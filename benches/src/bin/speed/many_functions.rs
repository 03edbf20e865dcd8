//! What many annotated functions cost, in a generated crate: to compile, and to keep.

use std::fmt::Write as _;
use std::io::{BufRead, BufReader, Write as _};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use memo_benches::{header, median, row};

use crate::size::resident_bytes;

const VALUE_TYPES: usize = 20;

const ATTRIBUTES: [(&str, &str); 2] = [
    (
        "memo",
        r#"memo_runtime::cached(ttl = "5m", revalidate_window = "30s", negative_ttl = "15s")"#,
    ),
    (
        "cached",
        r#"cached::macros::cached(max_size = 10000, ttl_secs = 300, sync_writes = "by_key")"#,
    ),
];

/// The program calls each function once, between two waits for a line of input.
const PREAMBLE: &str = "
#[derive(Clone)] pub struct DbError;
fn pause() { println!(); std::io::stdin().lines().next(); }
#[allow(dead_code)] #[inline(never)] fn call<F: Future>(function: fn(u64) -> F) {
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

fn project() -> Result<PathBuf> {
    let benches = Path::new(env!("CARGO_MANIFEST_DIR"));
    let project = benches.join("target/many-functions");
    std::fs::create_dir_all(project.join("src/bin"))?;
    let dependencies = "memo-runtime = { path = \"../../../memo-runtime\" }\ncached = { version = \"4.1\", features = [\"async\"] }";
    let manifest = format!(
        "[package]\nname = \"many-functions\"\nedition = \"2024\"\n[workspace]\n[dependencies]\n{dependencies}\n"
    );
    std::fs::write(project.join("Cargo.toml"), manifest)?;
    std::fs::copy(benches.join("Cargo.lock"), project.join("Cargo.lock"))?;
    Ok(project)
}

/// Returns the seconds that it took.
fn build(
    project: &Path,
    command: &[&str],
    (name, attribute): (&str, &str),
    functions: usize,
) -> Result<f64> {
    std::fs::write(project.join(format!("src/bin/with_{name}.rs")), source(attribute, functions)?)?;
    let (start, mut cargo) = (Instant::now(), Command::new("cargo"));
    cargo.args(command).args([
        "--quiet",
        "--target-dir",
        "target",
        "--bin",
        &format!("with_{name}"),
    ]);
    ensure!(
        cargo.env("CARGO_INCREMENTAL", "0").current_dir(project).status()?.success(),
        "the generated crate does not compile"
    );
    Ok(start.elapsed().as_secs_f64())
}

pub fn compile_time() -> Result<()> {
    let project = project()?;
    header(
        "Seconds to compile 200 functions over 20 value types",
        &ATTRIBUTES.map(|(name, _)| name),
    );
    for command in [&["check"][..], &["build"], &["build", "--release"]] {
        // The dependencies first.
        build(&project, command, ATTRIBUTES[0], 0)?;
        let mut seconds = [Vec::new(), Vec::new()];
        for _ in 0..if command.contains(&"--release") { 1 } else { 3 } {
            for (seconds, attribute) in seconds.iter_mut().zip(ATTRIBUTES) {
                seconds.push(build(&project, command, attribute, 200)?);
            }
        }
        row(
            &format!("`cargo {}`", command.join(" ")),
            seconds.map(|seconds| format!("{:.1}", median(&seconds))),
        );
    }
    Ok(())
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
pub fn footprint() -> Result<()> {
    let project = project()?;
    header(
        "1,000 functions with one entry each",
        &["resident bytes each", "idle CPU, µs per second"],
    );
    for attribute @ (name, _) in ATTRIBUTES {
        build(&project, &["build"], attribute, 1_000)?;
        let mut program = Command::new(project.join(format!("target/debug/with_{name}")));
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
