//! Promises 1 and 8: every signature compiles and caches, and every mistake gets its error.
//!
//! Each file in `pass/` must compile and run. Each in `fail/` must give the errors in the `.stderr`
//! beside it. Those hold our own words and not the compiler's, so they fit any version of Rust.
//!
//! `UI=overwrite` writes the `.stderr` files anew, and `UI_ONLY=word` picks cases by their paths.

mod project;
mod report;

use std::process::Command;
use std::{env, fs};

use project::Built;
use report::OwnWords;

#[test]
fn signatures_compile_and_cache() {
    let mut failures = Vec::new();
    for Built { source, errors, executable } in project::build("pass") {
        let problem = match executable.map(|path| Command::new(path).output().unwrap()) {
            Some(run) if run.status.success() => continue,
            Some(run) => String::from_utf8_lossy(&run.stderr).into_owned(),
            None => errors.iter().filter_map(|error| error["rendered"].as_str()).collect(),
        };
        failures.push(format!("{}:\n{problem}", source.display()));
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn mistakes_are_compile_errors() {
    let (words, mut failures) = (OwnWords::read(), Vec::new());
    for Built { source, errors, .. } in project::build("fail") {
        assert!(!errors.is_empty(), "{} has no error", source.display());
        let (path, actual) = (source.with_extension("stderr"), words.report(&source, &errors));
        if env::var("UI").is_ok_and(|mode| mode == "overwrite") {
            fs::write(&path, &actual).unwrap();
        }
        let expected = fs::read_to_string(&path).unwrap_or_default();
        if actual != expected {
            let (missing, new) = (only_in(&expected, &actual), only_in(&actual, &expected));
            failures.push(format!("{}\nEXPECTED:\n{missing}\nFOUND:\n{new}", path.display()));
        }
    }
    assert!(failures.is_empty(), "{}\nIf that is right, set UI=overwrite.", failures.join("\n"));
}

/// The errors that one report has more often than the other.
fn only_in(report: &str, other: &str) -> String {
    let is_extra = |error: &&str| report.matches(error).count() > other.matches(error).count();
    report.split("\n\n").map(str::trim_end).filter(is_extra).collect::<Vec<_>>().join("\n\n")
}
