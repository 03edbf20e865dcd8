//! Writes the compiler's errors down with only the words that are ours.
//!
//! An error of ours keeps its message, label, notes and underline. Any other keeps only its code and
//! its line, which is enough to show that one mistake gives one error.

use std::fs;
use std::path::Path;

use serde_json::Value;

use crate::project::HERE;

/// The texts that the runtime gives to `#[diagnostic::on_unimplemented]`, each split at its `{..}`.
pub struct OwnWords(Vec<Vec<String>>);

impl OwnWords {
    pub fn read() -> Self {
        let mut words = Self(Vec::new());
        words.read_folder(&Path::new(HERE).join("../memo-runtime/src"));
        words
    }

    fn read_folder(&mut self, folder: &Path) {
        for path in fs::read_dir(folder).unwrap().map(|file| file.unwrap().path()) {
            if path.is_dir() {
                self.read_folder(&path);
                continue;
            }
            let source = fs::read_to_string(path).unwrap_or_default();
            if source.contains("on_unimplemented") {
                self.0.extend(source.lines().filter_map(template));
            }
        }
    }

    fn has(&self, text: &str) -> bool {
        self.0.iter().any(|parts| fits(text, parts))
    }

    /// The errors of one case, in the order of their lines.
    pub fn report(&self, source: &Path, errors: &[Value]) -> String {
        let mut errors: Vec<_> =
            errors.iter().filter_map(|error| self.describe(source, error)).collect();
        errors.sort();
        errors.into_iter().map(|(_, text)| text).collect::<Vec<_>>().join("\n")
    }

    /// `None` for an error with no place, such as the count of errors at the end.
    fn describe(&self, source: &Path, error: &Value) -> Option<((usize, usize), String)> {
        let mut span = error["spans"].as_array()?.iter().find(|span| span["is_primary"] == true)?;
        let (message, label) = (error["message"].as_str()?, span["label"].as_str());
        while span["file_name"] != *source.to_string_lossy() && !span["expansion"].is_null() {
            span = &span["expansion"]["span"];
        }
        let number = |value: &Value| value.as_u64().unwrap_or(1) as usize;
        let (line, first) = (number(&span["line_start"]), &span["text"][0]);
        let (start, end) = (number(&first["highlight_start"]), number(&first["highlight_end"]));
        let (code, notes) = (error["code"]["code"].as_str(), error["children"].as_array()?);
        let text = first["text"].as_str().unwrap_or_default();

        let is_of_macro = code.is_none() && label.is_none() && notes.is_empty();
        // A macro warns through a deprecated method, whose name the compiler puts first.
        let warning = message.split_once("`: ").filter(|_| code == Some("deprecated"));
        let message = warning.map_or(message, |(_, ours)| ours);
        if !is_of_macro && warning.is_none() && !self.has(message) {
            let code = code.map(|code| format!("[{code}]")).unwrap_or_default();
            let report = format!("error{code}: (in the compiler's words)\n{line:3} | {text}\n");
            return Some(((line, 0), report));
        }
        let label = label.filter(|label| self.has(label)).unwrap_or_default();
        let underline = format!("{}{} {label}", " ".repeat(start - 1), "^".repeat(end - start));
        let mut report =
            format!("error: {message}\n{line:3} | {text}\n    | {}\n", underline.trim_end());
        for note in notes.iter().filter_map(|note| note["message"].as_str()) {
            if self.has(note) {
                report += &format!("    = note: {note}\n");
            }
        }
        Some(((line, start), report))
    }
}

/// The string on a line like `note = "..",` or `"..",`, split at its placeholders.
fn template(line: &str) -> Option<Vec<String>> {
    let line = line.trim().trim_end_matches(',');
    let literal = ["message = ", "label = ", "note = ", ""]
        .into_iter()
        .find_map(|start| line.strip_prefix(start))?;
    let text: String = serde_json::from_str(literal).ok()?;
    Some(text.split(['{', '}']).step_by(2).map(str::to_owned).collect())
}

/// Whether `text` is these parts, with anything between them.
fn fits(text: &str, parts: &[String]) -> bool {
    let (first, rest) = parts.split_first().expect("a split gives at least one part");
    let Some(text) = text.strip_prefix(first) else { return false };
    let Some((last, middle)) = rest.split_last() else { return text.is_empty() };
    let after = middle.iter().try_fold(text, |text, part| Some(text.split_once(part)?.1));
    after.is_some_and(|text| text.ends_with(last))
}
