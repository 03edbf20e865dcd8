//! The stack that one level of recursion takes in a debug build, in a generated program.

use std::process::Command;

use anyhow::{Result, ensure};
use memo_benches::{header, row};

use crate::generated::{CACHED, FINISH, Package, Profile, memo};

/// `mark` is a function of its own, so that it adds next to nothing to the frames that it measures.
const PROGRAM: &str = r#"
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

static ADDRESSES: [AtomicUsize; 121] = [const { AtomicUsize::new(0) }; 121];

fn mark(level: u64) {
    let local = 0u8;
    ADDRESSES[level as usize].store(std::hint::black_box(&raw const local).addr(), Relaxed);
}

fn print_bytes_per_level() {
    println!("{}", ADDRESSES[110].load(Relaxed).abs_diff(ADDRESSES[10].load(Relaxed)) / 100);
}

ATTRIBUTE
fn steps(n: u64) -> u64 {
    mark(n);
    if n == 0 { 0 } else { steps(n - 1) + 1 }
}

ATTRIBUTE
async fn ancestors(n: u64) -> u64 {
    mark(n);
    if n == 0 { 0 } else { Box::pin(ancestors(n - 1)).await + 1 }
}

fn main() {
    assert_eq!(steps(120), 120);
    print_bytes_per_level();
    finish(ancestors(120));
    print_bytes_per_level();
}
"#;

pub fn report() -> Result<()> {
    let contenders = [
        ("memo", Package::new("memo", &[&memo(&[])])?, "#[memo_runtime::cached]"),
        ("cached", Package::new("cached", &[CACHED])?, "#[cached::macros::cached]"),
        ("No attribute", Package::new("nothing", &[])?, ""),
    ];
    header("Debug stack bytes per level of recursion", &["sync", "async"]);
    for (name, package, attribute) in contenders {
        let source = PROGRAM.replace("ATTRIBUTE", attribute) + FINISH;
        let output = Command::new(package.build("stack", &source, Profile::Debug)?).output()?;
        ensure!(output.status.success(), "{name}: {}", String::from_utf8_lossy(&output.stderr));
        row(name, String::from_utf8(output.stdout)?.lines());
    }
    Ok(())
}
