//! The code of `#[once]`.

use proc_macro2::TokenStream;

use super::body;
use super::hygiene::{code, code_at};
use super::key::nested;
use crate::parse::Binding;
use crate::types;
use crate::validate::{Once, Passing, Plan, Start};

pub(super) fn statements(plan: &Plan<'_>, once: &Once<'_>) -> TokenStream {
    let (private, recorded) = (plan.private(), recorded(plan));
    let receiver = plan.function.receiver().map(|receiver| &receiver.local);
    let (key, arguments) = (plan.key(receiver), arguments(plan, once));
    let is_made = plan.start == Start::AtOnce;
    let end = |run: TokenStream| if is_made { body::returned(plan, &run) } else { run };
    let (body, run, bypass) = match plan.function.is_async {
        true => (
            if is_made { body::made(plan) } else { body::as_task(plan) },
            code!(records.run(key, arguments, body).await),
            code!(records.bypass(body).await),
        ),
        false => (
            body::in_place(plan),
            code!(records.run_blocking(key, arguments, body)),
            code!(records.bypass_blocking(body)),
        ),
    };
    let Some(when) = plan.when(receiver) else {
        let (records, run) = (records(plan, &code!(#private::key_type(&key)), false), end(run));
        return code! {
            let (records, key, arguments) = {
                use #private::probes::*;
                let recorded = #recorded;
                #key
                (#records, #private::Lookup::to_key(&key), #arguments)
            };
            let body = #body;
            #run
        };
    };
    let records = records(plan, &plan.unevaluated_key_type(receiver), false);
    let run = end(code!(match call {
        ::core::option::Option::Some((key, arguments)) => #run,
        ::core::option::Option::None => #bypass,
    }));
    code! {
        let (records, call) = {
            use #private::probes::*;
            let (recorded, when) = (#recorded, #when);
            let call = if when {
                #key
                ::core::option::Option::Some((#private::Lookup::to_key(&key), #arguments))
            } else {
                ::core::option::Option::None
            };
            (#records, call)
        };
        let body = #body;
        #run
    }
}

/// The type of the handle, and the statements that make it.
pub(super) fn handle(
    plan: &Plan<'_>,
    takes: &TokenStream,
    key_of: &TokenStream,
) -> (TokenStream, TokenStream) {
    let (private, runtime, returns) = (plan.private(), &plan.runtime, &plan.function.returns);
    let (recorded, records) = (recorded(plan), records(plan, &code!(key_type), true));
    let handle = code!(recorded.handle::<#takes, _>(#key_of, |key_type| #records));
    let (kind, handle) = match plan.function.is_async {
        true => (code!(OnceHandle), handle),
        false => (code!(BlockingOnceHandle), code!(#private::blocking_once(#handle))),
    };
    (
        code!(#runtime::#kind<#takes, <#returns as #private::OnceResult>::Value>),
        code!(let recorded = #recorded; #handle),
    )
}

/// Names the value and the error, once they have passed their checks.
fn recorded(plan: &Plan<'_>) -> TokenStream {
    let (private, ty) = (plan.private(), &plan.function.returns);
    let recorded =
        plan.check(types::name_span(ty), &code!(#private::Probe::<#ty>::new()), "recorded");
    let recorded = plan.check(types::name_span(types::value_of(ty)), &recorded, "recordable");
    plan.check(types::name_span(ty), &recorded, "refusing")
}

fn records(plan: &Plan<'_>, key_type: &TokenStream, is_handle: bool) -> TokenStream {
    let (private, pairing) = (plan.private(), plan.pairing(is_handle));
    let settings = plan.settings(is_handle);
    let has = |name| plan.options.get(name).is_some();
    let chosen = ((has("key") || has("skip")) && !has("when"))
        .then(|| code!(let builder = #private::chosen_key(builder);));
    code!({
        static __MEMO_SITE: #private::OnceSite = #private::OnceSite::new();
        recorded.records(&__MEMO_SITE, || (), #key_type, #pairing, |builder| { #chosen #settings builder })
    })
}

/// In memory, copies of the compared arguments. In a store, their hash.
fn arguments(plan: &Plan<'_>, once: &Once<'_>) -> TokenStream {
    let (private, runtime) = (plan.private(), &plan.runtime);
    if plan.options.get("store").is_some() {
        let part = |binding: &&Binding| {
            let local = &binding.local;
            plan.check(binding.name.span(), &code!(&#local), "fingerprinted")
        };
        let parts = nested(once.compared.iter().map(part).collect());
        return code!(#runtime::__if_store!({ #private::fingerprint(&#parts) } else { #private::compared(()) }));
    }
    let part = |binding: &&Binding| {
        let (at, private) = (binding.name.span(), plan.private_at(binding.name.span()));
        let each = code_at!(at=> { let argument = #private::ForOnce::copy(argument).give(); #private::compared(argument) });
        match body::for_copied(binding, &each, &code!(map)) {
            (Passing::OptionalReference, part) => code!(#private::compared(#part)),
            (_, part) => part,
        }
    };
    let parts = nested(once.compared.iter().map(part).collect());
    code!(#private::compared(#parts))
}
