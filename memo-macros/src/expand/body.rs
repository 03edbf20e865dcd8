//! The statements that take the place of the user's body, which they hold exactly once.
//!
//! A body that only ever runs here, once, captures the arguments where they stand. One that
//! may run as a task or more than once becomes a closure that is passed them.

use proc_macro2::{Group, Span, TokenStream};
use quote::{ToTokens, format_ident};
use syn::Ident;

use super::hygiene::{code, code_at};
use super::key::with_receiver;
use crate::parse::Binding;
use crate::validate::{Copying, Passing, Plan, Start};
use crate::{tokens, types};

pub(super) fn is_closure(plan: &Plan<'_>) -> bool {
    plan.copying.is_some() || plan.batch.is_some()
}

pub(super) fn statements(plan: &Plan<'_>) -> TokenStream {
    let private = plan.private();
    let receiver = plan.function.receiver().map(|receiver| &receiver.local);
    let cache = plan.options.expr("cache").map(|cache| {
        let (at, cache) = (tokens::start(cache), with_receiver(cache, receiver));
        let private = plan.private_at(at);
        code_at!(at=> let cache = &(#cache); let cache = #private::instance(cache);)
    });
    if plan.start == Start::AtOnce {
        return around_future(plan, cache, receiver);
    }
    let prelude = plan.prelude();
    let start = plan
        .batch
        .map_or_else(|| start_call(plan, receiver), |list| start_batch(plan, list, receiver));
    let rest = if is_closure(plan) { drive(plan) } else { load(plan, &in_place(plan)) };
    code! {
        let mut call = {
            use #private::probes::*;
            #cache
            #prelude
            #start
        };
        #rest
    }
}

/// Copies what the cache needs from the arguments, has the body make its future, and returns one
/// that awaits that only on a miss.
fn around_future(
    plan: &Plan<'_>,
    cache: Option<TokenStream>,
    receiver: Option<&Ident>,
) -> TokenStream {
    let (private, prelude) = (plan.private(), plan.prelude());
    let (key, tags) = (plan.key(receiver), plan.tags(receiver));
    let when = plan.when(receiver).unwrap_or_else(|| code!(true));
    let copy = if cache.is_some() { code!(::core::clone::Clone::clone(cache)) } else { code!(()) };
    let lookup = plan.lookup(&Ident::new("key", Span::mixed_site()), Span::call_site());
    let engine =
        plan.engine(&code!(key.as_ref().map_or(#private::PhantomData, #private::key_type)), false);
    let (read, (kept_engine, errors)) = (read(plan, &code!(tags)), kept(plan));
    let (made, load) = (made(plan), load(plan, &code!(body)));
    let future = returned(
        plan,
        &code! {
            let mut call = {
                use #private::probes::*;
                let (cache, key) = (&cache, key.as_ref().map(|key| #lookup));
                #prelude
                let engine = #engine;
                match key {
                    ::core::option::Option::Some(key) => #read,
                    ::core::option::Option::None => returns.bypass(#kept_engine, #errors),
                }
            };
            #load
        },
    );
    code! {
        let (cache, (key, tags)) = {
            use #private::probes::*;
            #cache
            let when = #when;
            (#copy, if when {
                #key
                (::core::option::Option::Some(#private::Lookup::to_key(&key)), #tags)
            } else {
                (::core::option::Option::None, ::core::option::Option::None::<#private::Vec<::std::string::String>>)
            })
        };
        let body = #made;
        #future
    }
}

/// These statements as the future that the function returns.
pub(super) fn returned(plan: &Plan<'_>, statements: &TokenStream) -> TokenStream {
    match plan.function.future.as_ref().is_some_and(|future| future.needs_box()) {
        true => code!(::std::boxed::Box::pin(async move { #statements })),
        false => code!(async move { #statements }),
    }
}

/// Runs the whole of a body that returns a future, and evaluates to that.
pub(super) fn made(plan: &Plan<'_>) -> TokenStream {
    let (private, function) = (plan.private(), plan.function);
    let declared = types::elided(&function.future.as_ref().expect("it returns one").declared);
    let block = &function.body.outer;
    code!(#private::run(move || -> #declared #block))
}

/// The block that gives the function's outcome.
fn own_block(plan: &Plan<'_>) -> Group {
    let body = &plan.function.body;
    if plan.start != Start::Deferred {
        return body.own();
    }
    let made = made(plan);
    tokens::regroup(&body.outer, code!(#made.await))
}

/// Hands the engine a body that needs no arguments.
fn load(plan: &Plan<'_>, body: &TokenStream) -> TokenStream {
    let private = plan.private();
    if !plan.function.is_async {
        return code!(call.load_blocking(#body));
    }
    let run = run_async(body);
    code! {
        let #private::Next::Run = call.next(false).await else { return call.finish() };
        #run
    }
}

/// Runs an async body in the caller's future.
fn run_async(body: &TokenStream) -> TokenStream {
    code!({
        let running = ::core::pin::pin!(::core::option::Option::Some(#body));
        call.run(running).await
    })
}

/// The body as a closure or an async block that captures the arguments.
pub(super) fn in_place(plan: &Plan<'_>) -> TokenStream {
    // Whole, or a body that sets a field would set a copy of that field.
    let changed = plan.function.bindings().filter(|binding| binding.is_mutable);
    capturing(plan, &plan.function.returns, changed.collect())
}

/// [`in_place`] for a body that takes every argument with it. They are dropped when it ends, last
/// first as in any function, so an argument that commits when it is dropped has done so by then.
pub(super) fn owning(plan: &Plan<'_>) -> TokenStream {
    let mut all: Vec<_> = plan.function.bindings().collect();
    all.reverse();
    capturing(plan, &types::inferred(&plan.function.returns), all)
}

fn capturing(plan: &Plan<'_>, returns: &syn::Type, whole: Vec<&Binding>) -> TokenStream {
    let function = plan.function;
    let whole = whole.into_iter().filter(|binding| !binding.is_conditional);
    let (whole, block) = (whole.map(|binding| &binding.local), own_block(plan));
    let statements = block.stream();
    if !function.is_async {
        let block = tokens::regroup(&block, code!(#(let _ = &#whole;)* #statements));
        return code!(move || -> #returns #block);
    }
    // An async block has no return type of its own for `return` and `?` to coerce to.
    let typed = code!(if let ::core::option::Option::Some(never) = ::core::option::Option::None::<#returns> { return never; });
    let block = tokens::regroup(&block, code!(#typed #(let _ = &#whole;)* #statements));
    code!(async move #block)
}

/// What the engine and the rules for errors are once the call is past the hit path.
fn kept(plan: &Plan<'_>) -> (TokenStream, TokenStream) {
    let private = plan.private();
    match plan.options.get("cache") {
        Some(_) => (
            code!(#private::keep(engine)),
            code!(#private::checked_rules(returns, cache, errors())),
        ),
        None => (code!(engine), code!(errors)),
    }
}

fn forced(plan: &Plan<'_>) -> TokenStream {
    let private = plan.private();
    if plan.handle.is_some() { code!(#private::is_forced(&engine)) } else { code!(false) }
}

/// Returns a hit of `key` from the function, or else evaluates to a `Call`.
fn read(plan: &Plan<'_>, tags: &TokenStream) -> TokenStream {
    let (forced, (kept_engine, errors)) = (forced(plan), kept(plan));
    let call = match plan.tags.is_empty() {
        true => code!(returns.call(#kept_engine, miss, &key, #errors)),
        false => code!(returns.tagged_call(#kept_engine, miss, &key, #errors, #tags)),
    };
    code! {
        match returns.read(&engine, &key, #forced, &errors) {
            ::core::result::Result::Ok(outcome) => return outcome,
            ::core::result::Result::Err(miss) => #call,
        }
    }
}

/// [`read`], from the arguments.
fn start_call(plan: &Plan<'_>, receiver: Option<&Ident>) -> TokenStream {
    let (private, (kept_engine, errors)) = (plan.private(), kept(plan));
    let (key, read) = (plan.key(receiver), read(plan, &plan.tags(receiver)));
    let Some(when) = plan.when(receiver) else {
        let engine = plan.engine(&code!(#private::key_type(&key)), false);
        return code!(#key let engine = #engine; #read);
    };
    let engine = plan.engine(&plan.unevaluated_key_type(receiver), false);
    code! {
        let engine = #engine;
        let when = #when;
        if when { #key #read } else { returns.bypass(#kept_engine, #errors) }
    }
}

/// Looks up every key. Returns from the function if all hit, or else evaluates to a `Batch`.
fn start_batch(plan: &Plan<'_>, list: &Binding, receiver: Option<&Ident>) -> TokenStream {
    let private = plan.private();
    let (key, tags, forced) = (plan.key(receiver), plan.tags(receiver), forced(plan));
    let engine = plan.engine(&code!(key_type), false);
    let (kept_engine, errors) = kept(plan);
    let (local, at, map) = (&list.local, list.name.span(), plan.map());
    let lookup = plan.lookup(&Ident::new("element", Span::mixed_site()), at);
    let located = plan.private_at(at);
    let id = code_at!(at=> let id = #located::Lookup::to_key(&#lookup); let #local = map.key(&id););
    let elements = code_at!(at=> #local.iter());
    let mut decide = code!();
    let (mut want, mut gather) = (
        code!(#key batch.want(element, #local, &key, forced, || #tags);),
        gather(plan, list, receiver),
    );
    if let Some(when) = plan.when(receiver) {
        want = code!(if when { #want } else { batch.bypass(element, #local); });
        (decide, gather) = (code!(let when = #when;), code!(if when { #gather }));
    }
    code! {
        let map = #map;
        let key_type = match map.no_key() {
            ::core::option::Option::Some(#local) => { #key #private::key_type(&key) }
            ::core::option::Option::None => #private::PhantomData,
        };
        let engine = #engine;
        let forced = #forced;
        let elements = #elements;
        let mut batch = returns.batch(map, #kept_engine, #errors, ::core::iter::Iterator::size_hint(&elements));
        #decide
        for element in elements {
            #id
            #want
        }
        #gather
        match batch.into_batch() {
            ::core::result::Result::Ok(hits) => return hits,
            ::core::result::Result::Err(batch) => batch,
        }
    }
}

/// Statements that let `batch` share its runs, where it has `gather` or its `cache` may.
fn gather(plan: &Plan<'_>, list: &Binding, receiver: Option<&Ident>) -> TokenStream {
    let (private, local, at) = (plan.private(), &list.local, list.name.span());
    let element = code_at!(at=> #local.iter().next());
    let element_of = if plan.options.get("gather").is_some() {
        code_at!(at=> map.element_of(#element))
    } else if plan.options.get("cache").is_some()
        && plan.key.mixed_part(list, plan.function).is_none()
    {
        code!((&&map.elements(#element)).element_of())
    } else {
        return code!();
    };
    let others = plan.key_of(&plan.key.without(list), receiver);
    code!({ #others #private::gather(&mut batch, || (), &key, #element_of); })
}

/// An argument on its way into the closure: a statement that prepares it, and what is passed.
struct Passed {
    prepare: TokenStream,
    pass: TokenStream,
}

/// The statements that prepare the arguments, and the call of the closure.
fn invoke(plan: &Plan<'_>, how: &dyn Fn(&Binding, &Ident) -> Passed) -> (TokenStream, TokenStream) {
    let passed = |(at, binding): (usize, &Binding)| {
        let copy = format_ident!("argument{at}", span = Span::mixed_site());
        how(binding, &copy)
    };
    let (prepare, pass): (Vec<_>, Vec<_>) = plan
        .function
        .bindings()
        .enumerate()
        .map(passed)
        .map(|passed| (passed.prepare, passed.pass))
        .unzip();
    (code!(#(#prepare)*), code!(body(#(#pass),*)))
}

/// The body as a future that owns its arguments. Those that are values are moved into it.
pub(super) fn as_task(plan: &Plan<'_>) -> TokenStream {
    let (closure, copying) = (closure(plan), plan.copying.expect("a task has copies"));
    let (prepare, invocation) = invoke(plan, &|binding, copy| match Passing::of(&binding.ty) {
        Some(Passing::Value) => pass_here(plan, binding, copy),
        _ => pass_to_task(plan, copying, binding, copy),
    });
    code!({ #closure #prepare async move { #invocation.await } })
}

/// Declares the closure, and does what the engine asks until the call has its answer.
fn drive(plan: &Plan<'_>) -> TokenStream {
    let (private, closure) = (plan.private(), closure(plan));
    let invoke = |lists_late, how: &dyn Fn(&Binding, &Ident) -> Passed| {
        invoke(plan, &|binding, copy| match plan.is_list(binding) {
            true => pass_list(binding, copy, lists_late),
            false => how(binding, copy),
        })
    };
    let (prepare, invocation) = invoke(false, &|binding, copy| pass_here(plan, binding, copy));
    let run = match plan.function.is_async {
        true if plan.batch.is_some() => code!(call.run(async move { #invocation.await }).await),
        true => run_async(&invocation),
        false => code!(call.run_blocking(move || #invocation)),
    };
    let run = match plan.batch {
        Some(_) => {
            code!(let failed = #run; if let ::core::option::Option::Some(error) = failed { break error })
        }
        None => code!(break #run),
    };
    let (next, spawn) = match plan.copying {
        Some(copying) => {
            let lists_late = plan.options.get("gather").is_some();
            let (prepare, invocation) =
                invoke(lists_late, &|binding, copy| pass_to_task(plan, copying, binding, copy));
            let task = code!(async move { #invocation.await });
            let (next, spawn) = match lists_late {
                true => (code!(next_listing_late), code!(spawn_unlisted(move |elements| #task))),
                false => (code!(next), code!(spawn(#task))),
            };
            let copied = plan
                .function
                .bindings()
                .filter(|binding| copying == Copying::IfPossible && !plan.is_list(binding));
            let can_copy = copied.map(|binding| can_copy(plan, binding));
            (
                code!({ let owns_arguments = { use #private::probes::*; true #(&& #can_copy)* }; call.#next(owns_arguments).await }),
                code!(use #private::probes::*; #prepare call.#spawn;),
            )
        }
        None if plan.function.is_async => (code!(call.next(false).await), code!()),
        None => (code!(call.next_blocking()), code!()),
    };
    code! {
        #closure
        loop {
            let next = #next;
            match next {
                #private::Next::Finish => break call.finish(),
                #private::Next::Run => { #prepare #run }
                #private::Next::Spawn => { #spawn }
            }
        }
    }
}

/// Declares `body`, which captures no argument.
fn closure(plan: &Plan<'_>) -> TokenStream {
    let (private, function) = (plan.private(), plan.function);
    let block = own_block(plan);
    let mut statements = block.stream();
    let (mut witnesses, mut parameters, mut uses) = (Vec::new(), Vec::new(), Vec::new());
    for (at, binding) in function.bindings().enumerate() {
        let (outer, ty) = (&binding.local, types::elided(&binding.ty));
        let inner =
            if outer == "self" { Ident::new("__memo_self", outer.span()) } else { outer.clone() };
        if outer == "self" {
            statements = tokens::rename_self(statements, &inner);
        }
        let mutability = binding.is_mutable.then(|| code!(mut));
        // A lifetime in a parameter's type stands for any, so an error could not borrow for it.
        // One that is left to inference is the argument's own.
        if plan.copying.is_none() && types::borrows(&ty) {
            let made_anew = types::borrowed(&ty)
                .filter(|to| to.mutability.is_some() || plan.is_list(binding))
                .map(|syn::TypeReference { mutability, .. }| code!(&#mutability));
            parameters.push(code!(#mutability #inner: #made_anew _));
            uses.push(code!(let _: &#ty = &#inner;));
        } else {
            parameters.push(code!(#mutability #inner: #ty));
            uses.push(code!(let _ = &#inner;));
        }
        if types::is_opaque(&ty) {
            let witness = format_ident!("type{at}", span = Span::mixed_site());
            let through = types::borrowed(&binding.ty).map(|_| code!(*));
            witnesses.push(code!(let #witness = #private::type_of(&#through #outer);));
            uses.push(code!(#private::has_type(&#through #inner, #witness);));
        }
    }
    let asyncness = function.is_async.then(|| code!(async));
    let returns = types::inferred(&function.returns);
    let block = tokens::regroup(&block, code!(#(#uses)* #statements));
    code! {
        #(#witnesses)*
        let body = #asyncness move |#(#parameters),*| -> #returns #block;
    }
}

/// The list of a batch is made anew from the keys that are missing. A task that `lists_late` is
/// given them when it starts.
fn pass_list(binding: &Binding, copy: &Ident, lists_late: bool) -> Passed {
    let at = binding.name.span();
    let (owned, borrow) = match types::bare(&binding.ty) {
        syn::Type::Reference(reference) => {
            let ty = types::elided(&reference.elem);
            (code_at!(at=> <#ty as ::std::borrow::ToOwned>::Owned), code!(&))
        }
        ty => (types::elided(ty).into_token_stream(), code!()),
    };
    if lists_late {
        return Passed {
            prepare: code!(),
            pass: code_at!(at=> #borrow elements.collect::<#owned>()),
        };
    }
    let prepare = code_at!(at=> let #copy: #owned = call.elements().collect(););
    Passed { prepare, pass: code!(#borrow #copy) }
}

/// For a run in the caller's future. A batch may have several, so it keeps the original.
fn pass_here(plan: &Plan<'_>, binding: &Binding, copy: &Ident) -> Passed {
    let (local, at) = (&binding.local, binding.name.span());
    let private = plan.private_at(at);
    let value = match types::borrowed(&binding.ty) {
        _ if plan.batch.is_none() => return Passed { prepare: code!(), pass: code!(#local) },
        Some(syn::TypeReference { mutability, .. }) => code!(&#mutability *#local),
        None => code_at!(at=> { let argument = &#local; #private::ForBatch::copy(argument) }),
    };
    Passed { prepare: code!(let #copy = #value;), pass: code!(#copy) }
}

/// Applies `each` to a reference to what a task would copy of an argument.
pub(super) fn for_copied(
    binding: &Binding,
    each: &TokenStream,
    optional: &TokenStream,
) -> (Passing, TokenStream) {
    let (local, at) = (&binding.local, binding.name.span());
    let passing = Passing::of(&binding.ty).expect("validation refuses the others");
    (
        passing,
        match passing {
            Passing::Value => code_at!(at=> { let argument = &#local; #each }),
            Passing::Reference | Passing::Cow => code_at!(at=> { let argument = &*#local; #each }),
            Passing::OptionalReference => code_at!(at=> #local.#optional(|argument| #each)),
        },
    )
}

fn can_copy(plan: &Plan<'_>, binding: &Binding) -> TokenStream {
    let private = plan.private();
    for_copied(binding, &code!((&&#private::Part(argument)).can_copy()), &code!(is_none_or)).1
}

fn pass_to_task(plan: &Plan<'_>, copying: Copying, binding: &Binding, copy: &Ident) -> Passed {
    let (at, private) = (binding.name.span(), plan.private_at(binding.name.span()));
    let each = match copying {
        Copying::Refresh => code_at!(at=> #private::ForRefresh::copy(argument)),
        Copying::Detach => code_at!(at=> #private::ForDetach::copy(argument)),
        Copying::Write => code_at!(at=> #private::ForWrite::copy(argument)),
        Copying::Once => code_at!(at=> #private::ForOnce::copy(argument)),
        Copying::IfPossible => code_at!(at=> (&&#private::Part(argument)).try_copy()),
    };
    let (passing, value) = for_copied(binding, &each, &code!(map));
    let pass = match passing {
        Passing::Value => code!(#copy.give()),
        Passing::Reference => code!(#copy.lend()),
        Passing::OptionalReference => code!(#copy.as_ref().map(|copy| copy.lend())),
        Passing::Cow => code!(::std::borrow::Cow::Borrowed(#copy.lend())),
    };
    Passed { prepare: code!(let #copy = #value;), pass }
}
