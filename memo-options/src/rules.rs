//! Judges the options that are set by the rules in their rows.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::row::{Kind, Row, Rule};
use crate::settings::Setting;

/// A broken rule.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Violation {
    /// The option to change.
    pub option: &'static str,
    /// Whether its value is at fault, and not its being there.
    pub in_value: bool,
    /// The whole sentence, with the fix.
    pub message: String,
}

/// A broken rule with only the end of its sentence, after the option's name.
pub(crate) type Problem = (&'static str, Fault, String);

/// In the order in which they are reported.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Fault {
    Value,
    Need,
    Exclusion,
}

/// The rules that are broken, with `others` that no row states: at most one for each option, and
/// one for each fix.
pub(crate) fn violations(mut set: Vec<(&Row, Setting)>, others: Vec<Problem>) -> Vec<Violation> {
    set.retain(|&(row, value)| (row.kind, value) != (Kind::Switch, Setting::Flag(true)));
    let is_set = |name: &&str| set.iter().any(|(row, _)| row.name == *name);
    let judge = |rule: &Rule, value: Setting| match (*rule, value) {
        (Rule::NotZero(fix), Setting::Duration(Duration::ZERO)) => {
            Some((Fault::Value, format!("must be longer than zero; {fix}")))
        }
        (Rule::NotZero(fix), Setting::Number(0)) => {
            Some((Fault::Value, format!("must be at least 1; {fix}")))
        }
        (Rule::Needs(any, text), _) if !any.iter().any(is_set) => Some((Fault::Need, text.into())),
        (Rule::Excludes(other, text), _) if is_set(&other) => Some((Fault::Exclusion, text.into())),
        _ => None,
    };
    let mut problems = Vec::new();
    for &(row, value) in &set {
        let broken = row.rules.iter().filter_map(|rule| judge(rule, value));
        problems.extend(broken.map(|(fault, text)| (row.name, fault, text)));
    }
    problems.extend(others);
    problems.sort_by_key(|&(_, fault, _)| fault);
    // One change mends all needs or exclusions that have the same words.
    let (mut texts, mut options) = (BTreeSet::new(), BTreeSet::new());
    problems.retain(|(option, fault, text)| {
        (*fault == Fault::Value || texts.insert(text.clone())) && options.insert(*option)
    });
    let violation = |(option, fault, text)| Violation {
        option,
        in_value: fault == Fault::Value,
        message: format!("`{option}` {text}"),
    };
    problems.into_iter().map(violation).collect()
}
