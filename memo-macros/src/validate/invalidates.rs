//! The checks of `#[invalidates]`.

use proc_macro2::Span;
use syn::{Error, Expr, Result, Type};

use super::arguments::{self, Copying};
use super::plan::{Outdated, Plan, Start};
use super::{signature, values};
use crate::errors::Errors;
use crate::parse::{Function, Future, Options, Target};
use crate::{tokens, types};

/// `errors` has those of the items that could not be parsed.
pub(crate) fn plan<'a>(
    targets: &'a [Target],
    options: &'a Options,
    function: &'a Function,
    mut errors: Errors,
) -> Result<Plan<'a>> {
    let mut plan = Plan::new(options, function, &mut errors);
    for target in targets {
        match target {
            Target::Keys { cache, key } => {
                let is_cache = errors.check(is_hand_built(cache, function)) == Some(true);
                let outdated = if is_cache { Outdated::Cache } else { Outdated::Handle };
                plan.outdated.push(outdated(cache, key.as_deref()));
            }
            Target::Tags => {
                let tags = errors.check(values::list(options, "tags")).unwrap_or_default();
                plan.outdated.extend(tags.into_iter().map(Outdated::Tag));
            }
        }
    }
    // An item that was not understood may be the one that these two checks miss.
    if errors.is_empty() {
        if plan.outdated.is_empty() {
            errors.push(nothing_listed(options));
        }
        if let (Some(carry), None) = (options.get("carry"), options.on("detach")) {
            errors.push(carry.error(
                "is for a body that runs as a task, and this one has its caller's task-locals: add `detach`, or remove it",
            ));
        }
    }
    errors.check(values::list(options, "carry"));
    errors.check(check_signature(function));
    let detach = options.on("detach");
    if function
        .future
        .as_ref()
        .is_some_and(|future| starts_at_once(function, future, detach.is_some()))
    {
        plan.start = Start::AtOnce;
    } else if let Some(detach) = detach {
        let copying = match function.is_async {
            true => arguments::check_copies(function, Copying::Write),
            false => Err(detach.error("needs an `async fn`: a sync body always runs to its end")),
        };
        plan.copying = errors.check(copying).flatten();
    }
    errors.finish().map(|()| plan)
}

/// Whether the keys are evaluated and the body is run with the call, and not inside its future.
fn starts_at_once(function: &Function, future: &Future, is_detached: bool) -> bool {
    let lends = future.is_static() && function.lent().next().is_some();
    // A body in place takes all arguments with it, which the type behind an alias may not allow.
    let is_alias = types::output(&future.declared).is_none() && !function.is_memoized();
    lends || !is_detached && (is_alias || !future.is_whole)
}

fn nothing_listed(options: &Options) -> Error {
    let message = "there is nothing to invalidate; list a key, like `users(id)`, a whole cache, like `users(..)`, or tags, like `tags = [\"users\"]`";
    match options.expr("tags") {
        Some(list) => Error::new_spanned(list, message),
        None => Error::new(Span::call_site(), message),
    }
}

fn check_signature(function: &Function) -> Result<()> {
    signature::check_not_const(function)?;
    let Type::Never(never) = types::bare(&function.returns) else { return Ok(()) };
    let message = "this function never returns, so it would never invalidate; put the attribute on the function that does one write";
    Err(Error::new_spanned(never, message))
}

/// Whether this names a `Cache`: a field, an argument, a `STATIC` or an expression in parentheses.
/// Any other path names a handle.
fn is_hand_built(cache: &Expr, function: &Function) -> Result<bool> {
    let Expr::Path(syn::ExprPath { path, .. }) = cache else { return Ok(true) };
    let Some(argument) = function.bindings().find(|binding| path.is_ident(&binding.name)) else {
        let name = path.segments.last().map(|last| last.ident.to_string()).unwrap_or_default();
        return Ok(!name.contains(char::is_lowercase));
    };
    if tokens::has_word(&argument.ty, &|word| word == "_" || word.contains("Cache")) {
        return Ok(true);
    }
    let name = &argument.name;
    let message = format!(
        "`{name}` is an argument here, which hides any handle of that name; write the handle's path, like `self::{name}`, or `({name})` if the argument is a `Cache`"
    );
    Err(Error::new_spanned(path, message))
}
