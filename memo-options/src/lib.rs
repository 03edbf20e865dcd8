//! The table of each attribute's options, and how their values are read.
//!
//! The attribute checks literals with this crate at compile time and the builder checks
//! values with it at run time, so both give the same words. It has no stable API of its
//! own: depend on `memo-runtime`.

mod cached;
mod duration;
mod once;
mod row;
mod rules;
mod settings;
mod words;

pub use cached::Settings;
pub use duration::{DurationError, parse_duration, parse_window};
pub use once::OnceSettings;
pub use row::{Kind, Route, Row, Rule};
pub use rules::Violation;
pub use settings::{Given, Setting};
pub use words::{BuiltIn, parse_capacity, parse_eviction};

/// The options of `#[invalidates]`.
pub const INVALIDATES: &[Row] = row::rows! {
    tags = r#"[format!("org:{org}")]"# => Code, Call;
    detach => Flag, Call;
    carry = "[TENANT]" => Code, Call;
};

/// The options that every attribute has.
pub const COMMON: &[Row] = row::rows!(crate = "my_crate::memo" => Code, Call;);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rule_names_only_options_of_its_table() {
        for rows in [Settings::ROWS, OnceSettings::ROWS] {
            for rule in rows.iter().flat_map(|row| row.rules) {
                let names = match rule {
                    Rule::Needs(names, _) => names,
                    Rule::Excludes(name, _) => std::slice::from_ref(name),
                    _ => &[],
                };
                assert!(
                    names.iter().all(|name| rows.iter().any(|row| row.name == *name)),
                    "{rule:?}"
                );
            }
        }
    }
}
