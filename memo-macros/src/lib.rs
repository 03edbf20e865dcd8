//! The attributes of `memo-runtime`, which re-exports and documents them.
//!
//! Each goes through three stages: `parse`, `validate` and `expand`. There is no caching
//! logic here: generated code only names types and hands the body to the runtime.

mod expand;
mod parse;
mod tokens;
mod types;
mod validate;

use proc_macro2::TokenStream;
use quote::quote;

use crate::parse::{Function, Options};

#[expect(missing_docs, reason = "documented where it is re-exported, so that its examples run")]
#[proc_macro_attribute]
pub fn cached(
    options: proc_macro::TokenStream,
    item: proc_macro::TokenStream,
) -> proc_macro::TokenStream {
    let (options, item) = (TokenStream::from(options), TokenStream::from(item));
    let function = match Function::parse(item.clone()) {
        Ok(function) => function,
        Err(error) => return with_error(&error, &item).into(),
    };
    let expanded = syn::parse2(options.clone())
        .and_then(|options| Ok(expand::cached(&validate::cached(&options, &function)?)));
    let recover = |error| {
        let options = Options::salvage(options);
        let handle = validate::cached(&options, &function).map(|plan| expand::handle(&plan)).ok();
        with_error(&error, &quote!(#item #handle))
    };
    expanded.unwrap_or_else(recover).into()
}

/// Keeps the items beside the error, so that their callers still compile and editors still
/// know them.
fn with_error(error: &syn::Error, items: &TokenStream) -> TokenStream {
    let error = error.to_compile_error();
    quote!(#error #items)
}
