//! The functions that cannot be cached, and the options that a sync one cannot have.

use memo_options::Rule;
use syn::{Error, GenericArgument, Ident, Result, Type};

use crate::errors::Errors;
use crate::parse::{Function, Options};
use crate::types;

pub(super) fn check_not_const(function: &Function) -> Result<()> {
    let message = "a cache exists only at run time; remove `const`";
    function.signature.constness.map_or(Ok(()), |word| Err(Error::new_spanned(word, message)))
}

pub(super) fn check(function: &Function) -> Result<()> {
    check_not_const(function)?;
    let returns = &function.returns;
    if types::is_opaque(returns) {
        let message = "`impl Trait` cannot be cached; name a type that is `Clone`, or return `Arc<dyn Trait>`";
        return Err(Error::new_spanned(returns, message));
    }
    // An error is not kept unless an option says so, and may borrow.
    let value =
        match types::arguments_of(returns, "Result").and_then(|mut arguments| arguments.next()) {
            Some(GenericArgument::Type(value)) => value,
            _ => returns,
        };
    if types::borrows(value) {
        let message = "a cached value outlives the call, so it cannot borrow; return an owned type, like `String` or `Arc<str>` for `&str`";
        return Err(Error::new_spanned(value, message));
    }
    if let Type::Never(never) = types::bare(returns) {
        return Err(Error::new_spanned(
            never,
            "this function never returns a value to cache; remove the attribute",
        ));
    }
    Ok(())
}

pub(super) fn check_sync(options: &Options, function: &Function, errors: &mut Errors) {
    for entry in options.0.iter().filter(|entry| entry.is_on() && !function.is_async) {
        for rule in entry.row.rules {
            if let Rule::Async(reason) = rule {
                errors.push(entry.error(format_args!("needs an `async fn`: {reason}")));
            }
        }
    }
}

pub(super) fn check_handle(handle: &Ident, function: &Function) -> Result<()> {
    if *handle == function.signature.ident {
        return Err(Error::new(
            handle.span(),
            "`handle` adds a second function, which needs a name of its own",
        ));
    }
    if function.body.is_rebound {
        let message = "`handle` adds a second function, which a trait cannot have; move the body to a function outside it, or use `cache = ..`";
        return Err(Error::new(handle.span(), message));
    }
    match function.arguments.iter().find(|argument| types::is_opaque(&argument.ty)) {
        Some(argument) => {
            let message = "each type here has a cache of its own, and `handle` must say which; write a named type parameter in place of `impl Trait`";
            Err(Error::new_spanned(&argument.ty, message))
        }
        None => Ok(()),
    }
}
