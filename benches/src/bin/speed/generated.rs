//! Packages that a benchmark writes and builds. They stay in `target/generated`, to be read or profiled.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

const BENCHES: &str = env!("CARGO_MANIFEST_DIR");

/// The manifest's line for the `cached` crate.
pub const CACHED: &str = r#"cached = { version = "4.1", features = ["async"] }"#;

/// The options of the many-function benchmarks: a bound, a lifetime and one load per key.
pub const MEMO_OPTIONS: &str = r#"ttl = "5m", revalidate_window = "30s", negative_ttl = "15s""#;
pub const CACHED_OPTIONS: &str = r#"max_size = 10000, ttl_secs = 300, sync_writes = "by_key""#;

/// Source for a program to run a future that never waits, so that it needs no runtime.
pub const FINISH: &str = "
#[inline(never)]
fn finish<F: Future>(future: F) {
    let mut cx = std::task::Context::from_waker(std::task::Waker::noop());
    assert!(std::hint::black_box(std::pin::pin!(future).poll(&mut cx)).is_ready());
}
";

/// The manifest's line for memo.
pub fn memo(features: &[&str]) -> String {
    format!(r#"memo-runtime = {{ path = "../../../../memo-runtime", features = {features:?} }}"#)
}

/// One of cargo's default profiles.
#[derive(Clone, Copy)]
pub enum Profile {
    Debug,
    Release,
}

/// A workspace of its own, so that no other package turns on features of its dependencies.
pub struct Package {
    name: &'static str,
    folder: PathBuf,
}

impl Package {
    pub fn new(name: &'static str, dependencies: &[&str]) -> Result<Self> {
        let folder = Path::new(BENCHES).join("target/generated").join(name);
        std::fs::create_dir_all(folder.join("src/bin"))?;
        let manifest = format!(
            "[package]\nname = \"with-{name}\"\nedition = \"2024\"\n[workspace]\n[dependencies]\n{}\n",
            dependencies.join("\n")
        );
        std::fs::write(folder.join("Cargo.toml"), manifest)?;
        std::fs::copy(Path::new(BENCHES).join("Cargo.lock"), folder.join("Cargo.lock"))?;
        Ok(Self { name, folder })
    }

    /// Compiles a program from scratch, and its dependencies if need be. Returns the binary's path.
    pub fn build(&self, program: &str, source: &str, profile: Profile) -> Result<PathBuf> {
        // The packages share a target folder, where their binaries must have different names.
        let binary = format!("{}-{program}", self.name);
        let target = self.folder.with_file_name("target");
        std::fs::write(self.folder.join(format!("src/bin/{binary}.rs")), source)?;
        let (profile, output) = match profile {
            Profile::Debug => ("dev", "debug"),
            Profile::Release => ("release", "release"),
        };
        let mut cargo = Command::new("cargo");
        cargo.args(["build", "--quiet", "--profile", profile, "--bin", &binary]);
        cargo.arg("--target-dir").arg(&target).current_dir(&self.folder);
        // The figures are for the default profiles, whatever the shell has set.
        for (name, _) in std::env::vars_os() {
            if name.to_string_lossy().starts_with("CARGO_PROFILE_") {
                cargo.env_remove(name);
            }
        }
        let status = cargo.env("CARGO_INCREMENTAL", "0").status().context("cannot run cargo")?;
        ensure!(status.success(), "{binary} in {} does not compile", self.folder.display());
        Ok(target.join(output).join(binary))
    }
}
