//! Prints as text or JSON. Nothing from the store reaches a terminal as a control character.

use std::io::{IsTerminal, StdoutLock, Write};

use anyhow::Result;
use serde_json::{Value, json};

use crate::Outcome;

/// Named values, in the order that people read them.
pub type Fields = Vec<(&'static str, Value)>;

pub struct Output {
    stdout: StdoutLock<'static>,
    is_json: bool,
}

impl Output {
    pub fn new(is_json: bool) -> Self {
        Self { stdout: std::io::stdout().lock(), is_json }
    }

    pub fn is_json(&self) -> bool {
        self.is_json
    }

    pub fn line(&mut self, text: &str) -> Result<()> {
        Ok(writeln!(self.stdout, "{}", printable(text))?)
    }

    /// One line: the text, if there is any, or the JSON.
    pub fn result(&mut self, text: Option<&str>, json: &Value) -> Result<()> {
        if self.is_json {
            return Ok(writeln!(self.stdout, "{}", json_text(json))?);
        }
        text.map_or(Ok(()), |text| self.line(text))
    }

    pub fn fields(&mut self, fields: Fields) -> Result<()> {
        if self.is_json {
            return self.result(None, &fields.into_iter().collect());
        }
        for (name, value) in fields {
            let text = match value {
                Value::String(text) if name != "value" => printable(&text),
                // One on each line.
                Value::Array(items) if name != "value" => {
                    items.iter().map(json_text).collect::<Vec<_>>().join(&format!("\n{:13}", ""))
                }
                value => json_text(&value),
            };
            writeln!(self.stdout, "{:<13}{text}", format!("{name}:"))?;
        }
        Ok(())
    }

    /// A value that is not ours. A pipe or a file gets its very bytes.
    pub fn raw(&mut self, key: &str, bytes: &[u8]) -> Result<()> {
        if self.is_json {
            let value = str::from_utf8(bytes)
                .map_or_else(|_| ("hex", json!(hex::encode(bytes))), |text| ("value", json!(text)));
            return self.fields(vec![("key", json!(key)), ("state", json!("raw")), value]);
        }
        if !self.stdout.is_terminal() {
            return Ok(self.stdout.write_all(bytes)?);
        }
        String::from_utf8_lossy(bytes).lines().try_for_each(|line| self.line(line))
    }

    /// Prints nothing but `null`, and that only as JSON.
    pub fn miss(&mut self) -> Result<Outcome> {
        self.result(None, &Value::Null)?;
        Ok(Outcome::Miss)
    }

    pub fn flush(&mut self) -> Result<()> {
        Ok(self.stdout.flush()?)
    }
}

pub fn note(note: &str) {
    eprintln!("memo: {note}");
}

/// Control characters, and those that turn the direction of text.
fn is_unsafe(character: char) -> bool {
    character.is_control() || matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn escaped(text: &str, escape: impl Fn(char) -> String) -> String {
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        if is_unsafe(character) { safe.push_str(&escape(character)) } else { safe.push(character) }
    }
    safe
}

pub fn printable(text: &str) -> String {
    escaped(text, |character| character.escape_default().to_string())
}

/// JSON itself escapes only the first 32.
pub fn json_text(value: &Value) -> String {
    escaped(&value.to_string(), |character| format!("\\u{:04x}", u32::from(character)))
}
