//! What validation hands to the expansion.

use syn::{Expr, Ident, Path, Result, parse_quote};

use super::arguments::{Copying, Key};
use crate::errors::Errors;
use crate::parse::{Binding, Entry, Function, Future, Options};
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

pub(crate) struct Once<'a> {
    /// The arguments that a duplicate must have in common with the first call.
    pub(crate) compared: Vec<&'a Binding>,
}

/// Something that a call invalidates. Without a key it is the whole cache.
pub(crate) enum Outdated<'a> {
    Handle(&'a Expr, Option<&'a [Expr]>),
    Cache(&'a Expr, Option<&'a [Expr]>),
    Tag(&'a Expr),
}

impl<'a> Plan<'a> {
    /// A plan with no key, for an attribute to fill in. It is of no use if there are errors.
    pub(super) fn new(options: &'a Options, function: &'a Function, errors: &mut Errors) -> Self {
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
    pub(super) fn needs_lent(&self) -> bool {
        let is_used = |binding: &Binding| {
            let mentions = |entry: &Entry| tokens::mention(&entry.expr(), &binding.name).is_some();
            self.key.uses(binding) || self.options.0.iter().any(mentions)
        };
        // A whole block may keep more than its type shows, if one lifetime outlives another.
        let is_static = self.function.future.as_ref().is_some_and(Future::is_static);
        let is_deferred = self.start == Start::Deferred;
        self.function.lent().any(|binding| is_deferred || is_static && is_used(binding))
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
