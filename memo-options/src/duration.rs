//! Durations as people type them.

use std::fmt;
use std::time::Duration;

/// Text that is not a duration, and why.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct DurationError(String);

impl fmt::Display for DurationError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for DurationError {}

/// Reads `"5m"`, `"5 min"`, `"1h 30m"`, `"1.5s"`, `"2 Days"` and the like.
///
/// # Errors
///
/// Text with no unit, with an unknown or ambiguous one, or with a number out of range.
pub fn parse_duration(text: &str) -> Result<Duration, DurationError> {
    let fail = |problem: String| Err(DurationError(format!("{text:?} {problem}")));
    let trimmed = text.trim();
    if trimmed.starts_with('-') {
        return fail("is negative; a duration is zero or more".into());
    }
    if !trimmed.is_empty() && trimmed.chars().all(|c| c.is_ascii_digit() || c == '.') {
        return fail(format!(
            "has no unit; write \"{trimmed}s\" for seconds or \"{trimmed}ms\" for milliseconds"
        ));
    }
    let mut spelled = String::new();
    let mut after_number = false;
    for word in words(trimmed) {
        let is_number = word.starts_with(is_numeric);
        if word == "M" {
            return fail("is ambiguous: write `m` for minutes or `months` for months".into());
        }
        // humantime would read "1 30m" as 130 minutes.
        if is_number && after_number {
            return fail("has a number with no unit; write it like \"1h 30m\"".into());
        }
        if word.starts_with('.') {
            spelled.push('0');
        }
        let joins_parts = !after_number && (word == "," || word.eq_ignore_ascii_case("and"));
        if !joins_parts {
            spelled.push_str(short_unit(&word.to_lowercase()));
        }
        after_number = is_number;
    }
    match humantime::parse_duration(&spelled) {
        Ok(duration) => Ok(duration),
        Err(humantime::DurationError::UnknownUnit { unit, .. }) if unit.is_empty() => {
            fail("ends in a number with no unit; write it like \"1h 30m\"".into())
        }
        Err(humantime::DurationError::UnknownUnit { unit, .. }) if !after_number => {
            fail(format!("has the unknown unit `{unit}`; use ms, s, m, h, d or w, or their names"))
        }
        Err(humantime::DurationError::NumberOverflow) => {
            fail("is too large or too precise for a duration; use a smaller number or unit".into())
        }
        Err(_) => fail("is not a duration; write it like \"250ms\", \"1.5s\" or \"1h 30m\"".into()),
    }
}

/// Reads the length of a stale window: a duration, or `"forever"`.
///
/// # Errors
///
/// As [`parse_duration`].
pub fn parse_window(text: &str) -> Result<Duration, DurationError> {
    if text.trim().eq_ignore_ascii_case("forever") {
        return Ok(Duration::MAX);
    }
    parse_duration(text)
}

fn is_numeric(c: char) -> bool {
    c.is_ascii_digit() || c == '.'
}

/// Splits into numbers, runs of letters and single marks, dropping white space.
fn words(mut text: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        text = text.trim_start();
        let first = text.chars().next()?;
        let end = if is_numeric(first) {
            text.find(|c| !is_numeric(c))
        } else if first.is_alphabetic() {
            text.find(|c: char| !c.is_alphabetic())
        } else {
            Some(first.len_utf8())
        };
        let (word, rest) = text.split_at(end.unwrap_or(text.len()));
        text = rest;
        Some(word)
    })
}

/// Maps the spellings that humantime lacks onto ones that it has.
fn short_unit(word: &str) -> &str {
    match word {
        "millisecond" | "milliseconds" | "msecs" => "ms",
        "microsecond" | "microseconds" | "micros" | "μs" => "us",
        "nanosecond" | "nanoseconds" => "ns",
        other => other,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_durations_as_people_type_them() {
        for (text, millis) in [
            ("5m", 300_000),
            ("5 min", 300_000),
            (" 5\u{a0}MIN ", 300_000),
            ("1h30m", 5_400_000),
            ("1h 30m", 5_400_000),
            ("1 hour, 30 minutes", 5_400_000),
            ("1 hour and 30 minutes", 5_400_000),
            ("1.5s", 1_500),
            (".5s", 500),
            ("250ms", 250),
            ("250 Milliseconds", 250),
            ("2 Days", 172_800_000),
            ("0s", 0),
        ] {
            assert_eq!(parse_duration(text), Ok(Duration::from_millis(millis)), "{text}");
        }
    }

    #[test]
    fn names_what_is_wrong() {
        for (text, words) in [
            ("300", "has no unit"),
            ("0", "has no unit"),
            ("5M", "ambiguous"),
            ("1H 30 M", "ambiguous"),
            ("1h 30", "number with no unit"),
            ("1 30m", "number with no unit"),
            ("1,5s", "not a duration"),
            ("5 fortnights", "unknown unit `fortnights`"),
            ("-5s", "negative"),
            ("", "not a duration"),
            ("forever", "not a duration"),
            ("99999999999999999999s", "too large"),
        ] {
            let error = parse_duration(text).unwrap_err().to_string();
            assert!(error.contains(words), "{text}: {error}");
        }
    }

    #[test]
    fn a_stale_window_can_last_forever() {
        assert_eq!(parse_window("Forever"), Ok(Duration::MAX));
        assert_eq!(parse_window("1s"), Ok(Duration::from_secs(1)));
    }
}
