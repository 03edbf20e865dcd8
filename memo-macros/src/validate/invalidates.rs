//! The checks of `#[invalidates]`.

use proc_macro2::{Span, TokenTree};
use quote::ToTokens;
use syn::{Error, Expr, Result, Type};

use super::{Copying, Key, Plan, arguments, runtime, signature, values};
use crate::parse::{Function, Options, Target};
use crate::{tokens, types};

/// Something that a call invalidates. Without a key it is the whole cache.
pub(crate) enum Outdated<'a> {
    Handle(&'a Expr, Option<&'a [Expr]>),
    Cache(&'a Expr, Option<&'a [Expr]>),
    Tag(&'a Expr),
}

pub(crate) fn plan<'a>(
    targets: &'a [Target],
    options: &'a Options,
    function: &'a Function,
) -> Result<Plan<'a>> {
    if let Some(constness) = function.signature.constness {
        return Err(Error::new_spanned(
            constness,
            "a cache exists only at run time; remove `const`",
        ));
    }
    if let Type::Never(never) = types::bare(&function.returns) {
        let message = "this function never returns, so it would never invalidate; put the attribute on the function that does one write";
        return Err(Error::new_spanned(never, message));
    }
    signature::check_sync(options, function)?;
    check_not_lazy(function)?;
    let mut outdated = Vec::new();
    for target in targets {
        match target {
            Target::Keys { cache, key } if is_hand_built(cache, function)? => {
                outdated.push(Outdated::Cache(cache, key.as_deref()));
            }
            Target::Keys { cache, key } => outdated.push(Outdated::Handle(cache, key.as_deref())),
            Target::Tags => {
                outdated.extend(values::list(options, "tags")?.into_iter().map(Outdated::Tag));
            }
        }
    }
    if outdated.is_empty() {
        let message = "there is nothing to invalidate; list a key, like `users(id)`, a whole cache, like `users(..)`, or tags, like `tags = [\"users\"]`";
        return Err(match options.expr("tags") {
            Some(list) => Error::new_spanned(list, message),
            None => Error::new(Span::call_site(), message),
        });
    }
    values::list(options, "carry")?;
    let copying = match (options.on("detach"), options.get("carry")) {
        (Some(_), _) => arguments::check_copies(function, Copying::Write)?,
        (None, Some(carry)) => {
            return Err(carry.error(
                "is for a body that runs as a task, and this one has its caller's task-locals: add `detach`, or remove it",
            ));
        }
        (None, None) => None,
    };
    Ok(Plan {
        options,
        function,
        runtime: runtime(options)?,
        key: Key::Bindings(Vec::new()),
        tags: Vec::new(),
        batch: None,
        handle: None,
        copying,
        once: None,
        outdated,
    })
}

/// A sync function that returns a future would invalidate before its write had begun.
fn check_not_lazy(function: &Function) -> Result<()> {
    if function.is_async || !types::is_future(&function.returns) {
        return Ok(());
    }
    let message = "this function returns before its future runs, so it would invalidate before the write; make it an `async fn`, or make its whole body `Box::pin(async move { .. })`";
    Err(Error::new_spanned(&function.returns, message))
}

/// Whether this names a `Cache`: a field, an argument, a `STATIC` or an expression in parentheses.
/// Any other path names a handle.
fn is_hand_built(cache: &Expr, function: &Function) -> Result<bool> {
    let Expr::Path(syn::ExprPath { path, .. }) = cache else { return Ok(true) };
    let Some(argument) = function.bindings().find(|binding| path.is_ident(&binding.name)) else {
        let name = path.segments.last().map(|last| last.ident.to_string()).unwrap_or_default();
        return Ok(!name.contains(char::is_lowercase));
    };
    let names_cache = |_: &[TokenTree], from: &[TokenTree]| {
        matches!(&from[0], TokenTree::Ident(name) if name == "_" || name.to_string().contains("Cache"))
            .then_some(())
    };
    if tokens::find(argument.ty.to_token_stream(), &names_cache).is_some() {
        return Ok(true);
    }
    let name = &argument.name;
    let message = format!(
        "`{name}` is an argument here, which hides any handle of that name; write the handle's path, like `self::{name}`, or `({name})` if the argument is a `Cache`"
    );
    Err(Error::new_spanned(path, message))
}
