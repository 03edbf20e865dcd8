//! Every check that needs no types. The first mistake is the one error.

mod arguments;
pub(crate) mod invalidates;
mod once;
mod signature;
mod values;

use syn::{Expr, Ident, Path, Result, parse_quote};

pub(crate) use arguments::{Copying, Key, Passing};
pub(crate) use invalidates::Outdated;
pub(crate) use once::Once;
pub(crate) use values::duration_literal;

use crate::parse::{Attribute, Binding, Function, Options};

/// A function and options that go together.
pub(crate) struct Plan<'a> {
    pub(crate) options: &'a Options,
    pub(crate) function: &'a Function,
    pub(crate) runtime: Path,
    pub(crate) key: Key<'a>,
    pub(crate) tags: Vec<&'a Expr>,
    /// The argument that lists the keys.
    pub(crate) batch: Option<&'a Binding>,
    pub(crate) handle: Option<&'a Ident>,
    /// Why the body may run as a task, if it may.
    pub(crate) copying: Option<Copying>,
    /// What only `#[once]` has.
    pub(crate) once: Option<Once<'a>>,
    /// What `#[invalidates]` lists. Only the other attributes have none.
    pub(crate) outdated: Vec<Outdated<'a>>,
}

/// The options that say something about the function, and so go with `cache = ..`.
const OF_THE_FUNCTION: &[&str] =
    &["cache", "skip", "key", "tags", "when", "batch", "crate", "inline_refresh"];

pub(crate) fn plan<'a>(
    attribute: Attribute,
    options: &'a Options,
    function: &'a Function,
) -> Result<Plan<'a>> {
    signature::check(function)?;
    let plan = if attribute == Attribute::Once { once::plan } else { cached };
    let mut plan = plan(options, function)?;
    plan.handle = values::name_in(options, "handle")?;
    if let Some(handle) = plan.handle {
        signature::check_handle(handle, function)?;
    }
    Ok(plan)
}

fn cached<'a>(options: &'a Options, function: &'a Function) -> Result<Plan<'a>> {
    let refreshes = if options.get("cache").is_some() {
        check_beside_cache(options)?;
        false
    } else {
        values::check(options, function)?.refreshes()
    };
    signature::check_sync(options, function)?;
    let batch = arguments::batch(options, function)?;
    if let (Some(skip), Some(_)) = (options.get("skip"), options.get("key")) {
        return Err(skip.error(
            "cannot be combined with `key`, which already says what the key is: remove `skip`",
        ));
    }
    let key = arguments::key(options, function, batch)?;
    arguments::check_gathering(options, &key, batch, function)?;
    let copying = arguments::copying(options, function, refreshes, batch)?;
    let tags = values::list(options, "tags")?;
    Ok(Plan {
        options,
        function,
        runtime: runtime(options)?,
        key,
        tags,
        batch,
        handle: None,
        copying,
        once: None,
        outdated: Vec::new(),
    })
}

fn check_beside_cache(options: &Options) -> Result<()> {
    match options.0.iter().find(|entry| !OF_THE_FUNCTION.iter().any(|name| entry.name == name)) {
        Some(entry) if entry.name == "handle" => Err(entry.error("cannot be combined with `cache`: that `Cache` has the same methods, so use it")),
        Some(entry) => Err(entry.error("cannot be combined with `cache`, which brings its own options: set it on `Cache::builder()`")),
        None => Ok(()),
    }
}

fn runtime(options: &Options) -> Result<Path> {
    let Some(entry) = options.get("crate") else { return Ok(parse_quote!(::memo_runtime)) };
    match entry.expr() {
        Some(Expr::Path(path)) => Ok(path.path.clone()),
        Some(Expr::Lit(syn::ExprLit { lit: syn::Lit::Str(text), .. })) => {
            text.parse().map_err(|_| entry.expected(text, "a path"))
        }
        other => Err(entry.expected(other, "a path")),
    }
}
