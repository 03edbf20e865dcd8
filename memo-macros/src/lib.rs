//! The attributes of `memo-runtime`, which re-exports and documents them.
//!
//! Each goes through three stages: `parse`, `validate` and `expand`. There is no caching
//! logic here: generated code only names types and hands the body to the runtime.

mod errors;
mod expand;
mod parse;
mod tokens;
mod types;
mod validate;

use proc_macro2::TokenStream;
use quote::quote;

use crate::errors::Errors;
use crate::parse::{Attribute, Function, Options};

#[expect(missing_docs, reason = "documented where it is re-exported, so that its examples run")]
#[proc_macro_attribute]
pub fn cached(
    options: proc_macro::TokenStream,
    item: proc_macro::TokenStream,
) -> proc_macro::TokenStream {
    annotate(Attribute::Cached, options.into(), &item.into()).into()
}

#[expect(missing_docs, reason = "documented where it is re-exported, so that its examples run")]
#[proc_macro_attribute]
pub fn once(
    options: proc_macro::TokenStream,
    item: proc_macro::TokenStream,
) -> proc_macro::TokenStream {
    annotate(Attribute::Once, options.into(), &item.into()).into()
}

#[expect(missing_docs, reason = "documented where it is re-exported, so that its examples run")]
#[proc_macro_attribute]
pub fn invalidates(
    list: proc_macro::TokenStream,
    item: proc_macro::TokenStream,
) -> proc_macro::TokenStream {
    let item = TokenStream::from(item);
    let expanded = Function::parse(item.clone()).and_then(|function| {
        let mut errors = Errors::default();
        let (targets, options) = parse::targets::parse(list.into(), &mut errors);
        Ok(expand::function(&validate::invalidates::plan(&targets, &options, &function, errors)?))
    });
    expanded.unwrap_or_else(|error| with_error(&error, &item)).into()
}

fn annotate(attribute: Attribute, options: TokenStream, item: &TokenStream) -> TokenStream {
    let function = match Function::parse(item.clone()) {
        Ok(function) => function,
        Err(error) => return with_error(&error, item),
    };
    let mut errors = Errors::default();
    let parsed = parse::parse_options(attribute, options.clone(), &function, &mut errors);
    let expanded = validate::plan(attribute, &parsed, &function, errors).map(|plan| match function
        .attribute_named("invalidates")
    {
        Some(at) => expand::after_invalidates(&plan, at, &options),
        None => expand::function(&plan),
    });
    expanded.unwrap_or_else(|error| {
        let options = Options::salvage(attribute, options);
        let handle = validate::plan(attribute, &options, &function, Errors::default())
            .map(|plan| expand::handle(&plan))
            .ok();
        with_error(&error, &quote!(#item #handle))
    })
}

/// Keeps the items beside the error, so that their callers still compile and editors still
/// know them.
fn with_error(error: &syn::Error, items: &TokenStream) -> TokenStream {
    let error = error.to_compile_error();
    quote!(#error #items)
}
