//! Compiles a folder of cases, as the binaries of a project that is written for that purpose.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use serde_json::Value;

pub const HERE: &str = env!("CARGO_MANIFEST_DIR");

/// What became of one case.
pub struct Built {
    pub source: PathBuf,
    /// The compiler's errors, in its JSON format.
    pub errors: Vec<Value>,
    pub executable: Option<PathBuf>,
}

pub fn build(folder: &str) -> Vec<Built> {
    let only = env::var("UI_ONLY").unwrap_or_default();
    let is_case = |path: &PathBuf| {
        path.extension().is_some_and(|end| end == "rs") && path.to_string_lossy().contains(&only)
    };
    let files = fs::read_dir(Path::new(HERE).join(folder)).unwrap();
    let mut sources: Vec<_> = files.map(|file| file.unwrap().path()).filter(is_case).collect();
    if sources.is_empty() {
        assert!(!only.is_empty(), "there is no case in {folder}");
        return Vec::new();
    }
    sources.sort();

    let root = Path::new(env!("CARGO_TARGET_TMPDIR")).join("ui");
    let project = root.join(folder);
    fs::create_dir_all(&project).unwrap();
    fs::write(project.join("Cargo.toml"), manifest(folder, &sources)).unwrap();
    fs::copy(Path::new(HERE).join("../Cargo.lock"), project.join("Cargo.lock")).unwrap();
    let output = Command::new(env!("CARGO"))
        .args(["build", "--bins", "--keep-going", "--message-format=json", "--target-dir"])
        .arg(root.join("target"))
        .current_dir(&project)
        .output()
        .unwrap();

    let messages: Vec<Value> = String::from_utf8_lossy(&output.stdout)
        .lines()
        .filter_map(|line| serde_json::from_str(line).ok())
        .collect();
    let is_error = |message: &&Value| message["message"]["level"] == "error";
    let built = |source: PathBuf| {
        let own = || {
            let path = source.to_string_lossy();
            messages.iter().filter(move |message| message["target"]["src_path"] == *path)
        };
        let errors: Vec<_> = own().filter(is_error).map(|own| own["message"].clone()).collect();
        let executable = own().find_map(|own| own["executable"].as_str()).map(PathBuf::from);
        if errors.is_empty() && executable.is_none() {
            let errors = messages.iter().filter(is_error);
            let errors: String =
                errors.filter_map(|error| error["message"]["rendered"].as_str()).collect();
            panic!("a dependency failed:\n{errors}{}", String::from_utf8_lossy(&output.stderr));
        }
        Built { source, errors, executable }
    };
    sources.into_iter().map(built).collect()
}

fn manifest(folder: &str, sources: &[PathBuf]) -> String {
    let (_, dependencies) = include_str!("Cargo.toml").rsplit_once("dev-dependencies]").unwrap();
    let runtime = format!("{:?}", Path::new(HERE).join("../memo-runtime"));
    let dependencies = dependencies.replace("\"../memo-runtime\"", &runtime);
    let mut manifest = format!(
        "[workspace]\n[package]\nname = \"{folder}\"\nedition = \"2024\"\n\
         [profile.dev]\ndebug = false\nincremental = false\n[dependencies]{dependencies}"
    );
    for source in sources {
        let name = source.file_stem().unwrap().display();
        manifest += &format!("[[bin]]\nname = \"{folder}_{name}\"\npath = {source:?}\n");
    }
    manifest
}
