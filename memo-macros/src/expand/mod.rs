//! Writes the function anew: the same signature, around a cache and the user's body.

mod body;
mod config;
mod handle;
mod hygiene;
mod invalidates;
mod key;
mod once;
mod store;

use proc_macro2::TokenStream;
use quote::quote;
use syn::parse_quote;

use self::hygiene::code;
use crate::parse::Function;
use crate::tokens;
use crate::validate::{Plan, Start};

pub(crate) fn function(plan: &Plan<'_>) -> TokenStream {
    let function = plan.function;
    let (attributes, visibility, inner_attributes) =
        (&function.attributes, &function.visibility, &function.inner_attributes);
    let mut signature = function.signature.clone();
    let statements = match &plan.once {
        Some(once) => once::statements(plan, once),
        None if plan.outdated.is_empty() => body::statements(plan),
        None => invalidates::statements(plan),
    };
    let mut statements = match plan.start {
        Start::InPlace => function.body.with_own(&statements),
        Start::Deferred => body::returned(plan, &statements),
        Start::AtOnce => statements,
    };
    let mut allowed = vec![quote!(clippy::used_underscore_binding)];
    if body::is_closure(plan) {
        allowed.push(quote!(unused_mut));
    }
    if plan.start == Start::Deferred {
        allowed.push(quote!(clippy::manual_async_fn));
    }
    // To spawn a body that calls its own function, the compiler must know that the function's
    // future is `Send` while it is still working that out. So the signature says it.
    if plan.copying.is_some()
        && tokens::calls(function.body.own().stream(), &signature.ident)
        && signature.asyncness.take().is_some()
    {
        let returns = &function.returns;
        signature.output =
            parse_quote!(-> impl ::core::future::Future<Output = #returns> + ::core::marker::Send);
        statements = code!(async move { #statements });
        allowed.extend([quote!(clippy::manual_async_fn), quote!(refining_impl_trait)]);
    }
    let block = tokens::regroup(&function.body.outer, quote!(#(#inner_attributes)* #statements));
    let handle = handle(plan);
    quote! {
        #(#attributes)*
        #[allow(#(#allowed),*)]
        #visibility #signature #block
        #handle
    }
}

/// The function as it was, with its `#[invalidates]`, which is attribute number `at`, moved above
/// this one. Expanded in that order, the invalidation is a part of the body, and a hit has none.
pub(crate) fn after_invalidates(plan: &Plan<'_>, at: usize, options: &TokenStream) -> TokenStream {
    let (function, runtime) = (plan.function, &plan.runtime);
    let Function { visibility, signature, inner_attributes, body, .. } = function;
    let mut attributes = function.attributes.clone();
    let (invalidates, statements) = (attributes.remove(at), body.outer.stream());
    let block = tokens::regroup(&body.outer, quote!(#(#inner_attributes)* #statements));
    let name = if plan.once.is_some() { quote!(once) } else { quote!(cached) };
    quote!(#invalidates #[#runtime::#name(#options)] #(#attributes)* #visibility #signature #block)
}

/// The handle alone, for a function that is emitted as it was because of a mistake.
pub(crate) fn handle(plan: &Plan<'_>) -> TokenStream {
    plan.handle.map(|name| handle::function(plan, name)).unwrap_or_default()
}
