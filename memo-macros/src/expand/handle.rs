//! The second function that `handle = name` adds.

use proc_macro2::{Span, TokenStream};
use quote::ToTokens;
use syn::ext::IdentExt;
use syn::{Ident, Lifetime, Type};

use super::hygiene::code;
use super::key::tuple;
use crate::validate::Plan;
use crate::{tokens, types};

pub(super) fn function(plan: &Plan<'_>, name: &Ident) -> TokenStream {
    let (function, runtime, private) = (plan.function, &plan.runtime, plan.private());
    let lifetime = Lifetime::new("'key", Span::call_site());
    let receiver =
        function.receiver().map(|receiver| Ident::new("__memo_self", receiver.name.span()));
    let (taken, left): (Vec<_>, Vec<_>) = function
        .arguments
        .iter()
        .partition(|argument| argument.bindings.iter().any(|binding| plan.key.uses(binding)));

    let (mut patterns, mut argument_types, mut one_key) = (Vec::new(), Vec::new(), None);
    for argument in taken {
        let mut ty = types::with_lifetime(types::bare(&argument.ty), lifetime.clone());
        if let Some(list) = argument.bindings.iter().find(|binding| plan.is_list(binding)) {
            let local = &list.local;
            (ty, one_key) = (plan.batch_type("Key"), Some(code!(let #local = &#local;)));
        } else if let Type::Reference(reference) = &mut ty {
            reference.mutability = None;
        }
        patterns.push(
            argument
                .pattern
                .as_ref()
                .map_or_else(|| receiver.to_token_stream(), ToTokens::to_token_stream),
        );
        argument_types.push(ty.to_token_stream());
    }
    let (patterns, argument_types) = (tuple(patterns), tuple(argument_types));
    let takes = code!(dyn for<#lifetime> #runtime::Takes<#lifetime, Arguments = #argument_types>);

    let key = plan.key(receiver.as_ref());
    if plan.once.is_some() {
        let (returned, statements) = super::once::handle(
            plan,
            &takes,
            &code!(|#patterns| { #key #private::Lookup::to_key(&key) }),
        );
        return declare(plan, name, "records", &returned, &statements);
    }

    let mut left = left.iter().flat_map(|argument| &argument.bindings);
    let tagged = if left
        .any(|binding| plan.tags.iter().any(|tag| tokens::mention(tag, &binding.name).is_some()))
    {
        code!(#private::unknown_tags())
    } else {
        plan.tags(receiver.as_ref())
    };
    let (prelude, engine) = (plan.prelude(), plan.engine(&code!(key_type), true));
    let mut handle = code! {
        returns.handle::<#takes, _>(
            |engine, #patterns| { #one_key #key #private::locate(engine, &key, #tagged) },
            |key_type| #engine,
            errors(),
        )
    };
    let mut kind = code!(Handle);
    if !function.is_async {
        (kind, handle) = (code!(BlockingHandle), code!(#private::blocking(#handle)));
    }

    let key_type = plan.key_type().unwrap_or_else(|| code!(impl #runtime::Cacheable));
    let returns =
        if plan.batch.is_some() { plan.batch_type("One") } else { function.returns.clone() };
    declare(
        plan,
        name,
        "cache",
        &code!(#runtime::#kind<#takes, #key_type, #returns>),
        &code!(#prelude #handle),
    )
}

fn declare(
    plan: &Plan<'_>,
    name: &Ident,
    what: &str,
    returned: &TokenStream,
    statements: &TokenStream,
) -> TokenStream {
    let (function, private) = (plan.function, plan.private());
    let (visibility, generics) = (&function.visibility, &function.signature.generics);
    let (bounds, doc) =
        (&generics.where_clause, format!("The {what} of `{}`.", function.signature.ident.unraw()));
    code! {
        #[doc = #doc]
        #[must_use]
        #[allow(unused_mut, unused_variables, clippy::extra_unused_lifetimes, clippy::type_complexity, clippy::used_underscore_binding)]
        #visibility fn #name #generics() -> #returned #bounds {
            use #private::probes::*;
            #statements
        }
    }
}
