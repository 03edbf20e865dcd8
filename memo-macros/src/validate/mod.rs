//! Every check that needs no types. Each mistake gives one error.

mod arguments;
pub(crate) mod invalidates;
mod once;
mod signature;
mod values;

use quote::ToTokens;
use syn::{Expr, Ident, Path, Result, parse_quote};

pub(crate) use arguments::{Copying, Key, Passing};
pub(crate) use invalidates::Outdated;
pub(crate) use once::Once;
pub(crate) use values::duration_literal;

use crate::errors::Errors;
use crate::parse::{Attribute, Binding, Entry, Function, Options};
use crate::tokens;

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
    pub(crate) start: Start,
    /// What only `#[once]` has.
    pub(crate) once: Option<Once<'a>>,
    /// What `#[invalidates]` lists. It is empty for the other attributes.
    pub(crate) outdated: Vec<Outdated<'a>>,
}

/// When the body starts.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Start {
    /// When the attribute's code, which takes the place of the user's block, runs it.
    InPlace,
    /// The same, for a body that makes a future. It is moved into a new one, as if it were async.
    Deferred,
    /// With the call. The attribute's code goes around the future that the body makes.
    AtOnce,
}

/// The options that say something about the function, and so go with `cache = ..`.
const OF_THE_FUNCTION: &[&str] =
    &["cache", "skip", "key", "tags", "when", "batch", "crate", "inline_refresh"];

/// `errors` has those of the options that could not be parsed.
pub(crate) fn plan<'a>(
    attribute: Attribute,
    options: &'a Options,
    function: &'a Function,
    mut errors: Errors,
) -> Result<Plan<'a>> {
    let plan = if attribute == Attribute::Once { once::plan } else { cached };
    let mut plan = plan(options, function, &mut errors);
    errors.check(values::check_when(options));
    errors.check(signature::check(function));
    plan.handle = errors.check(values::name_in(options, "handle")).flatten();
    if let Some(handle) = plan.handle {
        errors.check(signature::check_handle(handle, function));
    }
    errors.finish().map(|()| plan)
}

impl<'a> Plan<'a> {
    /// A plan with no key, for an attribute to fill in. It is of no use if there are errors.
    fn new(options: &'a Options, function: &'a Function, errors: &mut Errors) -> Self {
        Self {
            options,
            function,
            runtime: errors.check(runtime(options)).unwrap_or_else(|| parse_quote!(unknown)),
            key: Key::Bindings(Vec::new()),
            tags: Vec::new(),
            batch: None,
            handle: None,
            copying: None,
            start: match &function.future {
                Some(future) if !future.is_whole => Start::Deferred,
                _ => Start::InPlace,
            },
            once: None,
            outdated: Vec::new(),
        }
    }

    /// Whether a borrow that ends with the call is needed, by the body's first statements or by
    /// the attribute's own code.
    fn needs_lent(&self) -> bool {
        let is_used = |binding: &Binding| {
            let mentions = |entry: &Entry| tokens::mention(&entry.expr(), &binding.name).is_some();
            self.key.uses(binding) || self.options.0.iter().any(mentions)
        };
        // A whole block may keep more than its type shows, if one lifetime outlives another.
        let is_static = self.function.future.as_ref().is_some_and(|future| {
            !future.declared.to_token_stream().to_string().replace("'static", "").contains('\'')
        });
        let is_deferred = self.start == Start::Deferred;
        self.function.lent().any(|binding| is_deferred || is_static && is_used(binding))
    }
}

fn cached<'a>(options: &'a Options, function: &'a Function, errors: &mut Errors) -> Plan<'a> {
    let is_whole = errors.is_empty();
    let refreshes = if options.get("cache").is_some() {
        check_beside_cache(options, errors);
        false
    } else {
        values::check(options, function, errors).refreshes()
    };
    signature::check_sync(options, function, errors);
    let mut plan = Plan::new(options, function, errors);
    plan.tags = errors.check(values::list(options, "tags")).unwrap_or_default();
    let Some(batch) = errors.check(arguments::batch(options, function)) else { return plan };
    if let (Some(skip), Some(_)) = (options.get("skip"), options.get("key")) {
        errors.push(skip.error(
            "cannot be combined with `key`, which already says what the key is: remove `skip`",
        ));
    }
    let Some(key) = errors.check(arguments::key(options, function, batch)) else { return plan };
    // The rest depends on options that a mistake may have hidden.
    if is_whole {
        errors.check(arguments::check_gathering(options, &key, batch, function));
    }
    if errors.is_empty() {
        let copying = arguments::copying(options, function, refreshes, batch);
        plan.copying = errors.check(copying).flatten();
    }
    (plan.key, plan.batch) = (key, batch);
    // A future that is made with the call can run only once, and only in its caller.
    if plan.needs_lent()
        && batch.is_none()
        && plan.copying.is_none_or(|why| why == Copying::IfPossible)
    {
        (plan.start, plan.copying) = (Start::AtOnce, None);
    }
    plan
}

fn check_beside_cache(options: &Options, errors: &mut Errors) {
    for entry in options.0.iter().filter(|own| !OF_THE_FUNCTION.iter().any(|name| own.name == name))
    {
        errors.push(entry.error(if entry.name == "handle" {
            "cannot be combined with `cache`: that `Cache` has the same methods, so use it"
        } else {
            "cannot be combined with `cache`, which brings its own options: set it on `Cache::builder()`"
        }));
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
