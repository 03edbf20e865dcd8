//! The code of `#[invalidates]`.

use proc_macro2::TokenStream;
use syn::{Expr, Ident, Type};

use super::hygiene::{code, code_at};
use super::key::{reference, with_receiver};
use super::{body, config};
use crate::parse::{Binding, Future};
use crate::validate::{Key, Outdated, Plan, Start};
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
    let (returns, mut end) = (&plan.function.returns, code!());
    let future = plan.function.future.as_ref();
    let run = if let Some(detach) = plan.options.on("detach") {
        let carried = match plan.options.expr("carry") {
            Some(Expr::Array(locals)) => config::carry(locals),
            _ => code!(),
        };
        let run = code_at!(detach.name.span()=> writer #carried .detach(body).await);
        let (task, run) = match plan.start {
            Start::AtOnce => (body::made(plan), body::returned(plan, &run)),
            _ => (body::as_task(plan), run),
        };
        code!(let body = #task; #run)
    } else if let (Start::AtOnce, Some(future)) = (plan.start, future) {
        let run;
        (end, run) = around_future(plan, future);
        run
    } else if future.is_some() && !plan.function.body.is_rebound {
        let body = body::owning(plan);
        end = awaiting(plan);
        code!(end.after(writer, #body).await)
    } else if plan.function.is_async {
        let body = body::owning(plan);
        code!(let result = #body.await; writer.finish().await; result)
    } else {
        let body = body::owning(plan);
        let is_named = !types::is_opaque(returns) && types::lazy_kind(returns).is_none();
        if is_named && matches!(types::bare(returns), Type::Path(_)) {
            end = ending(plan, returns);
            code!(let result = #private::run(#body); end(writer, result))
        } else {
            code!(let result = #private::run(#body); writer.returning(result))
        }
    };
    // Statements before the future may write, unless they run for a hit too.
    let is_idle = future.is_some_and(|future| future.is_whole || plan.function.is_memoized());
    let (idle, warning) =
        ((is_idle && plan.start == Start::AtOnce).then(|| code!(.idle())), warning(plan));
    let end = (!end.is_empty()).then(|| code!(let end = { use #private::probes::*; #end };));
    code! {
        let writer = {
            use #private::probes::*;
            #warning
            let outdated = #private::Vec::from([#(#outdated),*]);
            #private::Writer::new(outdated) #idle
        };
        #end
        #run
    }
}

/// What `end` is, and the statements that return a future which invalidates after the body's.
fn around_future(plan: &Plan<'_>, future: &Future) -> (TokenStream, TokenStream) {
    let (function, declared, end) = (plan.function, &future.declared, awaiting(plan));
    if future.block.is_some() {
        let block = function.body.own();
        return (end, function.body.with_own(&code!(end.after(writer, async move #block).await)));
    }
    let made = body::made(plan);
    match future.is_opaque() {
        true => (end, code!(let body = #made; ::std::boxed::Box::pin(end.after(writer, body)))),
        false => (ending(plan, declared), code!(let body = #made; end(writer, body))),
    }
}

/// Evaluates to the way to invalidate after a future with the function's output.
fn awaiting(plan: &Plan<'_>) -> TokenStream {
    let (private, output) = (plan.private(), &plan.function.returns);
    let output = if types::is_opaque(output) { code!(()) } else { code!(#output) };
    code!((&&#private::Probe::<#output>::new()).awaiting())
}

/// Evaluates to the function that invalidates for a result of this type. It boxes a boxed future
/// anew, and warns about any other.
fn ending(plan: &Plan<'_>, ty: &Type) -> TokenStream {
    let at = types::name_span(ty);
    let private = plan.private_at(at);
    code_at!(at=> let probe = #private::Probe::<#ty>::new(); (&&&&probe).writes_later(); (&&&probe).ending())
}

/// Makes the compiler warn about a future or a stream that [`ending`] does not see: one that has no
/// name, is in a `Result` or an `Option`, or comes from an async body.
fn warning(plan: &Plan<'_>) -> Option<TokenStream> {
    let (function, value) = (plan.function, types::value_of(&plan.function.returns));
    let at = types::name_span(value);
    let private = plan.private_at(at);
    let is_inner = !std::ptr::eq(value, &function.returns);
    let sounds_lazy = |word: &str| word.ends_with("Future") || word.ends_with("Stream");
    let is_suspect =
        if function.is_async { tokens::has_word(value, &sounds_lazy) } else { is_inner };
    let probed = match types::lazy_kind(value).map(|kind| Ident::new(kind, at)) {
        Some(kind) => code!(#private::#kind),
        None if is_suspect && !types::is_opaque(value) => code!(#value),
        None => return None,
    };
    Some(code_at!(at=> (&&&#private::Probe::<#probed>::new()).writes_later();))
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
