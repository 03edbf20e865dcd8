//! The code of `#[invalidates]`.

use proc_macro2::TokenStream;
use syn::{Expr, Ident};

use super::key::{reference, with_receiver};
use super::{body, code, code_at, config};
use crate::parse::Binding;
use crate::validate::{Key, Outdated, Plan};
use crate::{tokens, types};

pub(super) fn statements(plan: &Plan<'_>) -> TokenStream {
    let private = plan.private();
    let receiver = plan.function.receiver().map(|receiver| &receiver.local);
    let outdated = plan.outdated.iter().map(|outdated| match *outdated {
        Outdated::Handle(handle, key) => of_handle(plan, handle, key, receiver),
        Outdated::Cache(cache, key) => of_cache(plan, cache, key, receiver),
        Outdated::Tag(tag) => {
            let (private, tag) =
                (plan.private_at(tokens::start(tag)), reference(with_receiver(tag, receiver)));
            code!(#private::Outdated::tag(#private::ToString::to_string(#tag)))
        }
    });
    let run = if plan.copying.is_some() {
        let carried = match plan.options.expr("carry") {
            Some(Expr::Array(locals)) => config::carry(locals),
            _ => code!(),
        };
        let task = body::as_task(plan);
        let detach = plan.options.get("detach").map(|entry| entry.name.span());
        let at = detach.expect("only `detach` makes copies");
        code_at!(at=> let body = #task; writer #carried .detach(body).await)
    } else if plan.function.is_async {
        let body = body::owning(plan);
        code!(let result = #body.await; writer.finish().await; result)
    } else {
        let body = body::owning(plan);
        code!(writer.run_blocking(#body))
    };
    code! {
        let writer = {
            use #private::probes::*;
            let outdated = #private::Vec::from([#(#outdated),*]);
            #private::Writer::new(outdated)
        };
        #run
    }
}

fn of_handle(
    plan: &Plan<'_>,
    handle: &Expr,
    key: Option<&[Expr]>,
    receiver: Option<&Ident>,
) -> TokenStream {
    let at = tokens::start(handle);
    let listed = plan.check(at, &code!(#handle), "listed_handle");
    let Some(key) = key else { return code!(#listed.all()) };
    // The handle may take an argument by value, and the body still needs it.
    let is_given = |binding: &&Binding| {
        let is_it =
            |part: &Expr| matches!(part, Expr::Path(path) if path.path.is_ident(&binding.name));
        binding.name != "self" && types::borrowed(&binding.ty).is_none() && key.iter().any(is_it)
    };
    let copies = plan.function.bindings().filter(is_given).map(|Binding { local, .. }| {
        code_at!(local.span()=> let #local = ::core::clone::Clone::clone(&#local);)
    });
    let parts: Vec<_> = key.iter().map(|part| with_receiver(part, receiver)).collect();
    let key = match &parts[..] {
        [one] => one.clone(),
        _ => code_at!(at=> (#(#parts,)*)),
    };
    code_at!(at=> { #(#copies)* let outdated = #listed.key(#key); outdated })
}

fn of_cache(
    plan: &Plan<'_>,
    cache: &Expr,
    key: Option<&[Expr]>,
    receiver: Option<&Ident>,
) -> TokenStream {
    let at = tokens::start(cache);
    let cache = if let Expr::Paren(inner) = cache { &inner.expr } else { cache };
    let (private, cache) = (plan.private_at(at), reference(with_receiver(cache, receiver)));
    let outdated = match key {
        None => code_at!(at=> #private::ListedCache::of(cache).all()),
        Some(parts) => {
            let key = plan.key_of(&Key::Written(parts.iter().collect()), receiver);
            let at = parts.first().map_or(at, tokens::start);
            let listed = plan.check(at, &code!((#private::key_type(&key), cache)), "listed_cache");
            code!({ #key #listed.key(&key) })
        }
    };
    code_at!(at=> { let cache = #cache; let cache = #private::instance(cache); #outdated })
}
