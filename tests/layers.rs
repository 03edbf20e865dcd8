//! Keeps the layers of `memo-runtime/src` and `memo-macros/src` apart. `docs/architecture.md` describes them.
//!
//! A file depends on every file that it names in a path, whether in a `use`, in an expression or
//! in a macro. Comments do not count, and neither do `mod` declarations or method calls.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fs;
use std::path::Path;

use proc_macro2::{Delimiter, Spacing, TokenStream, TokenTree};

/// Folders and files from the top down. Each imports only from itself and from the rows below it.
type Rows = &'static [&'static [&'static str]];

const MACROS: Rows =
    &[&["expand"], &["validate"], &["parse"], &["types.rs", "errors.rs"], &["tokens.rs"]];

const RUNTIME: Rows = &[
    &["private"],
    &["ops"],
    &["api"],
    &["engine"],
    &["store_tier"],
    &["store"],
    &["memory", "flight", "codec"],
    &["context"],
    &["rt"],
    &["types"],
];

/// All that is outside those folders. It stands above every row.
const ABOVE_ALL: &[&str] = &["lib.rs", "schedules"];

#[test]
fn the_runtime_keeps_to_its_layers() {
    assert_layered("memo-runtime", RUNTIME);
}

#[test]
fn the_macros_keep_to_their_layers() {
    assert_layered("memo-macros", MACROS);
}

fn assert_layered(package: &str, rows: Rows) {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join(package).join("src");
    let mut sources = Sources::new();
    read_folder(&root, "", &mut sources);
    assert!(sources.contains_key("lib.rs"), "no sources in {}", root.display());
    let problems = problems(&sources, rows);
    assert!(problems.is_empty(), "\n{}\n", problems.join("\n"));
}

#[test]
fn an_import_from_a_higher_row_is_found_however_it_is_written() {
    for code in [
        "use crate::engine::load::run;",
        "use crate::{rt::clock, engine::{load::{self as l}}};",
        "use crate::engine::load::*;",
        "use super::super::engine::load;",
        "fn f() { crate::engine::load::run::<u8>() }",
        "fn f(_: ::std::primitive::u8, _: crate::engine::load::Load) {}",
        "mod tests { use super::super::super::engine::load; }",
        "macro_rules! m { () => { $crate::engine::load::run() } }",
    ] {
        let found = problems_in(&[("rt/clock.rs", code), ("engine/load.rs", "")]);
        assert_eq!(found, ["rt/clock.rs imports engine/load.rs, which is not below it"], "{code}");
    }
}

#[test]
fn folders_of_one_row_do_not_import_each_other() {
    let found = problems_in(&[("flight/mod.rs", "use crate::memory::A;"), ("memory/mod.rs", "")]);
    assert_eq!(found, ["flight/mod.rs imports memory/mod.rs, which is not below it"]);
}

#[test]
fn comments_strings_and_visibility_are_not_imports() {
    let code = r#"
        /// See [`crate::engine::load`].
        pub(in crate::rt) const A: &str = "crate::engine::load"; // crate::Error
        pub(crate) mod tests { use super::*; pub(super) fn f() {} }
    "#;
    let files = [("rt/clock.rs", code), ("rt/mod.rs", "use clock::A;"), ("engine/load.rs", "")];
    assert_eq!(problems_in(&files), [""; 0]);
}

#[test]
fn an_import_through_the_crate_root_is_found() {
    let found = problems_in(&[("rt/clock.rs", "use crate::Error;")]);
    assert_eq!(found, ["rt/clock.rs imports `crate::Error` through the crate root"]);
}

#[test]
fn a_circle_through_a_re_export_is_found() {
    let found = problems_in(&[
        ("rt/mod.rs", "mod a; mod b; pub use a::A;"),
        ("rt/a.rs", "use super::b::B;"),
        ("rt/b.rs", "use crate::rt::A;"),
    ]);
    assert_eq!(found, ["a circle: rt/a.rs -> rt/b.rs -> rt/mod.rs -> rt/a.rs"]);
}

#[test]
fn a_path_that_starts_at_an_imported_module_is_followed() {
    let found = problems_in(&[
        ("rt/mod.rs", ""),
        ("rt/a.rs", "use crate::rt as system; fn f() { system::b::f() }"),
        ("rt/b.rs", "use super::a;"),
    ]);
    assert_eq!(found, ["a circle: rt/a.rs -> rt/b.rs -> rt/a.rs"]);
}

#[test]
fn a_file_outside_the_layers_is_found() {
    let found = problems_in(&[("misc/mod.rs", ""), ("util.rs", "")]);
    assert_eq!(found, ["misc/mod.rs is in no layer", "util.rs is in no layer"]);
}

/// The text of each file, by its path below `src`.
type Sources = BTreeMap<String, String>;

/// The files that each file imports.
type Graph<'a> = BTreeMap<&'a str, BTreeSet<&'a str>>;

/// The parts of a path, such as `["crate", "rt", "clock"]`.
type Segments = Vec<String>;

fn read_folder(folder: &Path, prefix: &str, sources: &mut Sources) {
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        let name = format!("{prefix}{}", path.file_name().unwrap().display());
        if path.is_dir() {
            read_folder(&path, &format!("{name}/"), sources);
        } else if name.ends_with(".rs") {
            sources.insert(name, fs::read_to_string(path).unwrap());
        }
    }
}

fn problems_in(files: &[(&str, &str)]) -> Vec<String> {
    problems(&files.iter().map(|&(file, code)| (file.into(), code.into())).collect(), RUNTIME)
}

fn problems(sources: &Sources, rows: Rows) -> Vec<String> {
    let modules: BTreeMap<_, _> = sources.keys().map(|file| (module_of(file), &**file)).collect();
    let (mut problems, mut graph) = (BTreeSet::new(), Graph::new());
    let is_layered = |file: &str| !ABOVE_ALL.contains(&layer_of(file));
    let row_of = |file: &str| rows.iter().position(|row| row.contains(&layer_of(file)));
    for (file, code) in sources.iter().filter(|(file, _)| is_layered(file)) {
        let Some(row) = row_of(file) else {
            problems.insert(format!("{file} is in no layer"));
            continue;
        };
        for path in paths_in(file, code) {
            // The longest start of the path that is a file's module.
            let target = (2..=path.len()).rev().find_map(|end| modules.get(&path[..end]));
            let Some(&target) = target else {
                let path = path.join("::");
                problems.insert(format!("{file} imports `{path}` through the crate root"));
                continue;
            };
            if target == file {
                continue;
            }
            if layer_of(target) != layer_of(file) && row_of(target) <= Some(row) {
                problems.insert(format!("{file} imports {target}, which is not below it"));
            }
            graph.entry(file).or_default().insert(target);
        }
    }
    let mut reported = BTreeSet::new();
    for circle in graph.keys().filter_map(|file| shortest_circle(&graph, file)) {
        if reported.insert(BTreeSet::from_iter(circle.clone())) {
            problems.insert(format!("a circle: {}", circle.join(" -> ")));
        }
    }
    problems.into_iter().collect()
}

/// The first folder of the path, or the file if it is in none.
fn layer_of(file: &str) -> &str {
    file.split_once('/').map_or(file, |(folder, _)| folder)
}

fn module_of(file: &str) -> Segments {
    let names = file.trim_end_matches(".rs").split('/').filter(|&name| name != "mod");
    let mut module: Segments = ["crate"].into_iter().chain(names).map(String::from).collect();
    if module[1] == "private" {
        module[1] = "__private".into();
    }
    module
}

/// The shortest chain of imports that leads from `start` back to it.
fn shortest_circle<'a>(graph: &Graph<'a>, start: &'a str) -> Option<Vec<&'a str>> {
    let (mut chains, mut seen) = (VecDeque::from([vec![start]]), BTreeSet::new());
    while let Some(chain) = chains.pop_front() {
        for &next in graph.get(chain[chain.len() - 1]).into_iter().flatten() {
            let longer = [&chain[..], &[next]].concat();
            if next == start {
                return Some(longer);
            } else if seen.insert(next) {
                chains.push_back(longer);
            }
        }
    }
    None
}

/// Every path in a file that leads into the crate, spelled out from `crate`.
fn paths_in(file: &str, code: &str) -> Vec<Segments> {
    let mut scan = Scan::default();
    scan.tokens(code.parse().unwrap_or_else(|error| panic!("{file}: {error}")), &module_of(file));
    scan.paths.iter().filter_map(|(module, path)| scan.absolute(module, path)).collect()
}

/// Works on tokens and not on a syntax tree, so that it also sees into macros.
#[derive(Default)]
struct Scan {
    /// Each path as it is written, after the module that it is written in.
    paths: Vec<(Segments, Segments)>,
    /// The names that `mod` and `use` bring into the file, each with its path from `crate`.
    names: BTreeMap<String, Segments>,
}

impl Scan {
    fn tokens(&mut self, stream: TokenStream, module: &[String]) {
        let tokens: Vec<_> = stream.into_iter().collect();
        let mut rest = &tokens[..];
        loop {
            rest = match rest {
                [] => return,
                [TokenTree::Ident(word), TokenTree::Group(_), after @ ..] if word == "pub" => after,
                [TokenTree::Ident(word), TokenTree::Ident(name), body, after @ ..]
                    if word == "mod" =>
                {
                    let child = [module, &[name.to_string()]].concat();
                    if let TokenTree::Group(body) = body {
                        self.tokens(body.stream(), &child);
                    }
                    self.names.insert(name.to_string(), child);
                    after
                }
                [TokenTree::Ident(word), after @ ..] if word == "use" => {
                    self.path(after, module, Vec::new(), true)
                }
                [TokenTree::Ident(_), after @ ..] if after_colons(after).is_some() => {
                    self.path(rest, module, Vec::new(), false)
                }
                [TokenTree::Group(group), after @ ..] => {
                    self.tokens(group.stream(), module);
                    after
                }
                [_, after @ ..] => after,
            };
        }
    }

    /// Reads the rest of `path`, with all its branches in a `use`. Returns the tokens after it.
    fn path<'a>(
        &mut self,
        mut tokens: &'a [TokenTree],
        module: &[String],
        mut path: Segments,
        is_use: bool,
    ) -> &'a [TokenTree] {
        loop {
            match tokens {
                [TokenTree::Ident(name), after @ ..] => {
                    if name != "self" || path.is_empty() {
                        path.push(name.to_string());
                    }
                    tokens = after_colons(after).unwrap_or(after);
                    if tokens.len() == after.len() {
                        break;
                    }
                }
                [TokenTree::Group(group), after @ ..] if group.delimiter() == Delimiter::Brace => {
                    let branches: Vec<_> = group.stream().into_iter().collect();
                    for branch in branches.split(|token| is_punct(token, ',')) {
                        if !branch.is_empty() {
                            self.path(branch, module, path.clone(), is_use);
                        }
                    }
                    return after;
                }
                _ => break,
            }
        }
        if is_use && let Some(absolute) = self.absolute(module, &path) {
            let name = match tokens {
                [TokenTree::Ident(word), alias, ..] if word == "as" => alias.to_string(),
                _ => path[path.len() - 1].clone(),
            };
            self.names.entry(name).or_insert(absolute);
        }
        self.paths.push((module.to_vec(), path));
        tokens
    }

    /// `None` for a path into another crate, or one that starts at an item of this file.
    fn absolute(&self, module: &[String], path: &[String]) -> Option<Segments> {
        let ups = path.iter().take_while(|&segment| segment == "super").count();
        Some(match path.first()?.as_str() {
            "crate" => path.to_vec(),
            "self" => [module, &path[1..]].concat(),
            "super" => [&module[..module.len() - ups], &path[ups..]].concat(),
            name => [self.names.get(name)?, &path[1..]].concat(),
        })
    }
}

fn after_colons(tokens: &[TokenTree]) -> Option<&[TokenTree]> {
    match tokens {
        [first @ TokenTree::Punct(punct), second, after @ ..]
            if is_punct(first, ':')
                && punct.spacing() == Spacing::Joint
                && is_punct(second, ':') =>
        {
            Some(after)
        }
        _ => None,
    }
}

fn is_punct(token: &TokenTree, expected: char) -> bool {
    matches!(token, TokenTree::Punct(punct) if punct.as_char() == expected)
}
