//! The value of each option, and the rules between options.

use std::time::Duration;

use memo_options::{
    Kind, Route, Rule, Setting, Violation, parse_capacity, parse_duration, parse_eviction,
    parse_window,
};
use syn::{Error, Expr, ExprLit, Ident, Lit, Result, UnOp};

use crate::errors::Errors;
use crate::parse::{Entry, Function, Options, Value};
use crate::tokens;

/// Checks an option's value, and tells what is known of it. One with a mistake in it still counts
/// as given, so that no rule says it is missing.
pub(super) fn read(entry: &Entry, function: &Function, errors: &mut Errors) -> Setting {
    errors.check(check_code(entry));
    if entry.row.route != Route::Call {
        errors.check(check_no_arguments(entry, function));
    }
    errors.check(setting(entry)).unwrap_or(Setting::Opaque)
}

fn setting(entry: &Entry) -> Result<Setting> {
    let kind = entry.row.kind;
    let what = match (kind, literal(entry)) {
        _ if let Value::Flag(flag) = entry.value => return Ok(Setting::Flag(flag)),
        (Kind::Duration | Kind::Window, _) => {
            return Ok(duration_literal(entry)?.map_or(Setting::Opaque, Setting::Duration));
        }
        (_, None) if !is_negative_number(entry) => return Ok(Setting::Opaque),
        (Kind::Share, Some(Lit::Float(number))) => {
            return number.base10_parse().map(Setting::Share);
        }
        (Kind::Count | Kind::Capacity, Some(Lit::Int(number))) => {
            return number.base10_parse().map(Setting::Number);
        }
        (Kind::Capacity, Some(Lit::Str(text))) => {
            return parse_capacity(&text.value())
                .map(Setting::Number)
                .map_err(|problem| in_value(entry, problem));
        }
        (Kind::Share, _) => "a share of the lifetime between 0.0 and 1.0",
        (Kind::Count, _) => "a whole number",
        (Kind::Capacity, _) => "a whole number or \"unbounded\"",
        _ => return Ok(Setting::Opaque),
    };
    Err(entry.expected(entry.expr(), what))
}

/// `is_whole` is whether every option was understood. If not, the option that a rule misses may be
/// the misspelled one, so only values are judged.
pub(super) fn check_rules(
    options: &Options,
    violations: Vec<Violation>,
    is_whole: bool,
    errors: &mut Errors,
) {
    for broken in violations.into_iter().filter(|broken| is_whole || broken.in_value) {
        errors.push(match options.get(broken.option) {
            Some(entry) if broken.in_value => Error::new_spanned(entry.expr(), broken.message),
            entry => Error::new_spanned(entry.map(|entry| &entry.name), broken.message),
        });
    }
}

pub(super) fn literal(entry: &Entry) -> Option<&Lit> {
    if let Expr::Lit(ExprLit { lit, .. }) = entry.expr()? { Some(lit) } else { None }
}

fn is_negative_number(entry: &Entry) -> bool {
    matches!(entry.expr(), Some(Expr::Unary(unary)) if matches!((&unary.op, &*unary.expr), (UnOp::Neg(_), Expr::Lit(_))))
}

fn in_value(entry: &Entry, problem: impl std::fmt::Display) -> Error {
    Error::new_spanned(entry.expr(), format!("`{}`: {problem}", entry.name))
}

/// `None` for an expression, which is checked at first use.
pub(crate) fn duration_literal(entry: &Entry) -> Result<Option<Duration>> {
    let parse = if entry.row.kind == Kind::Window { parse_window } else { parse_duration };
    let number = match literal(entry) {
        Some(Lit::Str(text)) => {
            return parse(&text.value()).map(Some).map_err(|problem| in_value(entry, problem));
        }
        Some(Lit::Int(number)) => number.to_string(),
        Some(Lit::Float(number)) => number.to_string(),
        Some(other) => return Err(entry.expected(other, "a duration")),
        None => return Ok(None),
    };
    Err(match parse_duration(&number) {
        Ok(_) => in_value(entry, format_args!("a duration goes in quotes; write \"{number}\"")),
        Err(problem) => in_value(entry, problem),
    })
}

/// What the form of an expression shows to be wrong.
fn check_code(entry: &Entry) -> Result<()> {
    let takes = entry.row.rules.iter().find_map(|rule| match *rule {
        Rule::Takes(inputs, what) => Some((inputs, what)),
        _ => None,
    });
    match (entry.row.name, entry.expr(), takes) {
        (_, Some(Expr::Closure(closure)), Some((inputs @ [_, ..], what)))
            if !inputs.contains(&closure.inputs.len()) =>
        {
            Err(entry.expected(closure, what))
        }
        (_, Some(Expr::Lit(literal)), Some((_, what))) => Err(entry.expected(literal, what)),
        ("tags_from", Some(Expr::Array(list)), _) => Err(Error::new_spanned(
            list,
            "`tags_from` takes a closure of the value; for tags that the arguments give, write `tags = [..]`",
        )),
        ("eviction", ..) if let Some(Lit::Str(text)) = literal(entry) => {
            parse_eviction(&text.value()).map(drop).map_err(|problem| in_value(entry, problem))
        }
        ("carry", ..) => elements(entry).map(drop),
        _ => Ok(()),
    }
}

pub(super) fn check_when(options: &Options) -> Result<()> {
    let Some(entry) = options.get("when") else { return Ok(()) };
    if matches!(entry.expr(), Some(Expr::Closure(_))) || matches!(literal(entry), Some(Lit::Str(_)))
    {
        let what = "a condition on the arguments, with no quotes or closure around it";
        return Err(entry.expected(entry.expr(), what));
    }
    Ok(())
}

/// The cache is made once, so an argument in one of its options would be the first call's.
fn check_no_arguments(entry: &Entry, function: &Function) -> Result<()> {
    let Some(expr) = entry.expr() else { return Ok(()) };
    for binding in function.bindings() {
        // A closure or a `let` inside may declare the name anew. The compiler knows.
        let declares = |before: &[_], from: &[_]| {
            let opens =
                |token| tokens::is_punct(Some(token), '|') || tokens::is_ident(Some(token), "let");
            (tokens::is_ident(from.first(), &binding.name.to_string())
                && before.iter().any(opens)
                && is_declaration(from))
            .then_some(())
        };
        let is_shadowed = match expr {
            Expr::Closure(closure) if tokens::mention(&closure.inputs, &binding.name).is_some() => {
                true
            }
            _ => tokens::find(quote::ToTokens::to_token_stream(expr), &declares).is_some(),
        };
        if let Some(span) = tokens::mention(expr, &binding.name).filter(|_| !is_shadowed) {
            let message = format!(
                "`{}` is set once for all calls, so it cannot use the argument `{}`; use a constant, or a cache for each instance with `cache = ..`",
                entry.name, binding.name
            );
            return Err(Error::new(span, message));
        }
    }
    Ok(())
}

/// Whether the name that starts `from` is followed as a parameter or a `let` would be.
fn is_declaration(from: &[proc_macro2::TokenTree]) -> bool {
    ['|', ',', ':', '='].iter().any(|&mark| tokens::is_punct(from.get(1), mark))
}

/// The value of an option that takes one bare name.
pub(super) fn name_in<'a>(options: &'a Options, option: &str) -> Result<Option<&'a Ident>> {
    let Some(entry) = options.get(option) else { return Ok(None) };
    let name = if let Some(Expr::Path(path)) = entry.expr() { path.path.get_ident() } else { None };
    name.map(Some).ok_or_else(|| entry.expected(entry.expr(), "a name without quotes"))
}

/// The elements of an option that takes a list.
pub(super) fn list<'a>(options: &'a Options, option: &str) -> Result<Vec<&'a Expr>> {
    options.get(option).map_or(Ok(Vec::new()), elements)
}

fn elements(entry: &Entry) -> Result<Vec<&Expr>> {
    match entry.expr() {
        Some(Expr::Array(list)) => Ok(list.elems.iter().collect()),
        other => Err(entry.expected(other, "a list in brackets")),
    }
}
