//! The value of each option, and the rules between options.

use std::time::Duration;

use memo_options::{
    Given, Settings, Violation, parse_capacity, parse_duration, parse_eviction, parse_window,
};
use syn::{Error, Expr, ExprLit, Ident, Lit, Result, UnOp};

use crate::errors::Errors;
use crate::parse::{Entry, Function, Options};
use crate::tokens;

/// The closures, and the numbers of arguments that each may have.
const CLOSURES: &[(&str, &[usize], &str)] = &[
    ("ttl_from", &[1], "a closure of the value"),
    ("weigher", &[1, 2], "a closure of the value, or of the key and the value"),
    ("tags_from", &[1], "a closure of the value"),
    ("negative_if", &[1], "a closure of the error"),
    ("share_error", &[1], "a closure of the error"),
    ("on_remove", &[3], "a closure of the key, the value and the cause"),
];

/// The options that are evaluated on each call, and so may use the arguments.
const PER_CALL: &[&str] = &["key", "tags", "when", "batch", "handle", "crate"];

pub(super) fn check(options: &Options, function: &Function, errors: &mut Errors) -> Settings {
    let is_whole = errors.is_empty();
    let is_on = |name| options.on(name).is_some();
    let settings = Settings {
        ttl: given(duration(options, "ttl"), errors),
        ttl_from: is_on("ttl_from"),
        sliding: is_on("sliding"),
        jitter: given(share(options, "jitter"), errors),
        revalidate_window: given(duration(options, "revalidate_window"), errors),
        refresh_ahead: given(share(options, "refresh_ahead"), errors),
        stale_while_revalidate: given(duration(options, "stale_while_revalidate"), errors),
        wait_for_refresh: given(duration(options, "wait_for_refresh"), errors),
        stale_if_error: given(duration(options, "stale_if_error"), errors),
        retry_after: given(duration(options, "retry_after"), errors),
        negative_ttl: given(duration(options, "negative_ttl"), errors),
        negative_if: is_on("negative_if"),
        load_timeout: given(duration(options, "load_timeout"), errors),
        max_loads: given(count(options, "max_loads"), errors),
        max_batch: given(count(options, "max_batch"), errors),
        gather: given(duration(options, "gather"), errors),
        follow: is_on("follow"),
        tags_from: is_on("tags_from"),
        inline_refresh: is_on("inline_refresh"),
        capacity: given(capacity(options), errors),
        weigher: is_on("weigher"),
        eviction: is_on("eviction"),
        doorkeeper: is_on("doorkeeper"),
        every_miss_loads: options.get("single_flight").is_some() && !is_on("single_flight"),
        store: is_on("store"),
        version: is_on("version"),
        codec: is_on("codec"),
        local_ttl: given(duration(options, "local_ttl"), errors),
        local_fallback: is_on("local_fallback"),
    };
    if let Some(entry) = options.get("eviction")
        && let Some(Lit::Str(text)) = literal(entry)
    {
        errors.check(parse_eviction(&text.value()).map_err(|problem| in_value(entry, problem)));
    }
    check_shared(options, function, errors);
    check_rules(options, settings.violations(), is_whole, errors);
    settings
}

/// A value with a mistake in it still counts as given, so that no rule says it is missing.
pub(super) fn given<T>(value: Result<Given<T>>, errors: &mut Errors) -> Given<T> {
    errors.check(value).unwrap_or(Given::Opaque)
}

/// What `#[cached]` and `#[once]` both check.
pub(super) fn check_shared(options: &Options, function: &Function, errors: &mut Errors) {
    for (name, what) in [
        ("store", "a store, which `store::open(url)` makes"),
        ("codec", "a value from `memo_runtime::codec`"),
    ] {
        if let Some((entry, text)) =
            options.get(name).and_then(|entry| Some((entry, literal(entry)?)))
        {
            errors.push(entry.expected(text, what));
        }
    }
    check_closures(options, errors);
    errors.check(list(options, "carry"));
    for entry in options.0.iter().filter(|entry| !PER_CALL.iter().any(|name| entry.name == name)) {
        errors.check(check_no_arguments(entry, function));
    }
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

pub(super) fn duration(options: &Options, name: &str) -> Result<Given<Duration>> {
    options.get(name).map_or(Ok(Given::Absent), |entry| duration_literal(entry).map(known))
}

fn known<T>(value: Option<T>) -> Given<T> {
    value.map_or(Given::Opaque, Given::Value)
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
    let parse = if entry.name.to_string().starts_with("stale_") || entry.name == "negative_ttl" {
        parse_window
    } else {
        parse_duration
    };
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

fn share(options: &Options, name: &str) -> Result<Given<f64>> {
    let Some(entry) = options.get(name) else { return Ok(Given::Absent) };
    match literal(entry) {
        Some(Lit::Float(number)) => number.base10_parse().map(Given::Value),
        None if !is_negative_number(entry) => Ok(Given::Opaque),
        _ => Err(entry.expected(entry.expr(), "a share of the lifetime between 0.0 and 1.0")),
    }
}

pub(super) fn capacity(options: &Options) -> Result<Given<u64>> {
    let Some(entry) = options.get("capacity") else { return Ok(Given::Absent) };
    match literal(entry) {
        Some(Lit::Int(number)) => number.base10_parse().map(Given::Value),
        Some(Lit::Str(text)) => parse_capacity(&text.value())
            .map(Given::Value)
            .map_err(|problem| in_value(entry, problem)),
        None if !is_negative_number(entry) => Ok(Given::Opaque),
        _ => Err(entry.expected(entry.expr(), "a whole number or \"unbounded\"")),
    }
}

fn count(options: &Options, name: &str) -> Result<Given<u64>> {
    let Some(entry) = options.get(name) else { return Ok(Given::Absent) };
    match literal(entry) {
        Some(Lit::Int(number)) => number.base10_parse().map(Given::Value),
        None if !is_negative_number(entry) => Ok(Given::Opaque),
        _ => Err(entry.expected(entry.expr(), "a whole number")),
    }
}

fn check_closures(options: &Options, errors: &mut Errors) {
    for &(name, inputs, what) in CLOSURES {
        let Some(entry) = options.get(name) else { continue };
        match entry.expr() {
            Some(Expr::Closure(closure)) if !inputs.contains(&closure.inputs.len()) => {
                errors.push(entry.expected(closure, what));
            }
            Some(Expr::Array(list)) if name == "tags_from" => errors.push(Error::new_spanned(
                list,
                "`tags_from` takes a closure of the value; for tags that the arguments give, write `tags = [..]`",
            )),
            Some(Expr::Lit(literal)) => errors.push(entry.expected(literal, what)),
            _ => {}
        }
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
    let Some(entry) = options.get(option) else { return Ok(Vec::new()) };
    match entry.expr() {
        Some(Expr::Array(list)) => Ok(list.elems.iter().collect()),
        other => Err(entry.expected(other, "a list in brackets")),
    }
}
