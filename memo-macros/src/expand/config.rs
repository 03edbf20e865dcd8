//! The code that names the return type, makes the cache and sets the rules for errors.

use memo_options::{Kind, Route, Rule};
use proc_macro2::{Literal, Span, TokenStream};
use quote::{ToTokens, format_ident};
use syn::{Expr, ExprLit, Lit};

use super::hygiene::{code, code_at};
use crate::parse::Entry;
use crate::validate::{Plan, duration_literal};
use crate::{tokens, types};

impl Plan<'_> {
    /// Declares `returns`, which names the outcome's types, and `errors`, which makes the
    /// rules for errors. With `cache = ..` it needs `cache`.
    pub(super) fn prelude(&self) -> TokenStream {
        let (returns, checks, errors) = (self.returns(), self.checks(), self.errors());
        code! {
            let returns = #returns;
            #checks
            let errors = move || #errors;
        }
    }

    /// A check of the runtime's, whose error underlines `at`.
    pub(super) fn check(&self, at: Span, value: &TokenStream, method: &str) -> TokenStream {
        let (private, method) =
            (self.private(), format_ident!("{method}", span = Span::mixed_site().located_at(at)));
        code_at!(at=> (&&#private::Check(#value)).#method().resolved())
    }

    fn returns(&self) -> TokenStream {
        let (private, ty) = (self.private(), &self.function.returns);
        let (value, probe) =
            (types::name_span(types::value_of(ty)), code!(#private::Probe::<#ty>::new()));
        let mut returns = match self.batch {
            Some(_) => {
                let map = self.map();
                self.check(value, &code!(#map.one_key()), "cacheable")
            }
            None if self.options.get("cache").is_some() => {
                self.check(types::name_span(ty), &code!((#probe, cache)), "outcome_of")
            }
            None => self.check(value, &code!((&&&&#probe).returns()), "cacheable"),
        };
        let needs_error = |entry: &&Entry| {
            entry.is_on() && entry.row.rules.iter().any(|rule| matches!(rule, Rule::Fallible))
        };
        if let Some(Entry { name, .. }) = self.options.0.iter().find(needs_error) {
            returns = self.check(name.span(), &returns, "fallible");
        }
        returns
    }

    /// Names the map that a batch returns.
    pub(super) fn map(&self) -> TokenStream {
        let (private, ty) = (self.private(), &self.function.returns);
        self.check(types::name_span(ty), &code!(#private::Probe::<#ty>::new()), "batched")
    }

    /// Calls that compile only if the return type suits the options.
    fn checks(&self) -> TokenStream {
        let copies_errors = self.options.on("share_error").is_some();
        let picks_errors = self.options.get("negative_if").is_some();
        let check = |entry: &Entry| {
            let (at, private) = (entry.name.span(), self.private_at(entry.name.span()));
            match entry.name.to_string().as_str() {
                "negative_if" if !copies_errors => {
                    code_at!(at=> #private::caches_errors(returns.error());)
                }
                "negative_ttl" if picks_errors => code!(),
                "negative_ttl" if copies_errors => code_at!(at=> #private::has_negatives(returns);),
                "negative_ttl" => code_at! {at=>
                    #private::has_negatives(returns);
                    #private::caches_errors(#private::negative_errors(returns));
                },
                _ => code!(),
            }
        };
        self.options.0.iter().map(check).collect()
    }

    fn errors(&self) -> TokenStream {
        let private = self.private();
        let mut rules = match self.options.get("cache") {
            Some(_) => code!(#private::rules_of(cache)),
            None => code!(returns.error().rules()),
        };
        for entry in self.options.0.iter().filter(|entry| entry.is_on()) {
            let (at, private) = (entry.name.span(), self.private_at(entry.name.span()));
            let function = |end: &str| {
                format_ident!("{}{end}", entry.name, span = Span::mixed_site().located_at(at))
            };
            let (function, value) = match (entry.row.route, entry.expr()) {
                (Route::Errors, Some(value)) => (function(""), Some(value)),
                (Route::Errors, None) => (function("_text"), None),
                (Route::Halves, _) => (function("_error"), None),
                (Route::Builder | Route::Stored | Route::Attach | Route::Call, _) => continue,
            };
            let step = code_at!(at=> #private::#function(rules, #value));
            rules = code!({ let rules = #rules; #step });
        }
        // An error that borrows cannot be shared, and the probe cannot see lifetimes.
        if types::borrows(&self.function.returns) {
            rules
        } else {
            code!((&&&&returns.error()).share(#rules))
        }
    }

    /// The cache of this instantiation, given the `PhantomData` of its key.
    pub(super) fn engine(&self, key_type: &TokenStream, is_handle: bool) -> TokenStream {
        let private = self.private();
        if let Some(entry) = self.options.get("cache") {
            return self.check(entry.name.span(), &code!((#key_type, cache)), "engine_for");
        }
        let pairing = self.pairing(is_handle);
        let settings = self.settings(is_handle);
        let runtime = &self.runtime;
        let tags = self
            .tags
            .iter()
            .map(|tag| tag.to_token_stream().to_string().split_whitespace().collect());
        let tagging = tags.collect::<Vec<String>>().join(",");
        let savable =
            self.handle.map(|_| code!(let builder = #runtime::__savable!(builder, #tagging);));
        code!({
            static __MEMO_SITE: #private::Site = #private::Site::new();
            returns.engine(&__MEMO_SITE, || (), #key_type, #pairing, |builder| { #settings #savable #runtime::__inspectable!(builder) })
        })
    }

    /// What lets a function and its handle find each other.
    pub(super) fn pairing(&self, is_handle: bool) -> TokenStream {
        let private = self.private();
        match self.handle {
            Some(_) => {
                let signature = &self.function.signature;
                let (name, parameters) = (
                    signature.ident.to_string(),
                    signature.generics.type_params().map(|parameter| &parameter.ident),
                );
                let receiver = self.function.receiver().map(|_| code!(*const Self,));
                let location = code!(::core::concat!(
                    ::core::file!(),
                    ":",
                    ::core::line!(),
                    ":",
                    ::core::column!()
                ));
                code!(::core::option::Option::Some(const { &#private::Pairing::new::<(#receiver #(*const #parameters,)*)>(#location, #name, #is_handle) }))
            }
            None => code!(::core::option::Option::None),
        }
    }

    /// Statements that pass each option on to `builder`.
    pub(super) fn settings(&self, is_handle: bool) -> TokenStream {
        let (private, mut local, mut stored) = (self.private(), code!(), code!());
        for entry in &self.options.0 {
            let (name, at) = (&entry.name, entry.name.span());
            let (statements, next) = match entry.row.route {
                Route::Builder => (&mut local, self.method_call(entry)),
                Route::Stored => (&mut stored, self.method_call(entry)),
                Route::Halves => {
                    let value = self.value(entry);
                    (&mut local, code_at!(at=> #private::#name(builder, #value)))
                }
                Route::Attach | Route::Errors | Route::Call => continue,
            };
            statements.extend(code!(let builder = #next;));
        }
        let store = self.store(stored, is_handle);
        code!(#local #store)
    }

    fn method_call(&self, entry: &Entry) -> TokenStream {
        let (name, at, value) = (&entry.name, entry.name.span(), self.value(entry));
        match (entry.row.name, entry.expr()) {
            ("weigher", Some(Expr::Closure(closure))) if closure.inputs.len() == 2 => {
                code_at!(at=> builder.weigher_with_key(#value))
            }
            ("carry", Some(Expr::Array(locals))) => {
                let carry = carry(locals);
                code_at!(at=> builder #carry)
            }
            _ => code_at!(at=> builder.#name(#value)),
        }
    }

    /// An option's value, as the builder takes it.
    fn value(&self, entry: &Entry) -> TokenStream {
        let (private, runtime) = (self.private(), &self.runtime);
        let Some(expr) = entry.expr() else { return entry.is_on().to_token_stream() };
        match (entry.row.name, expr) {
            _ if let Kind::Duration | Kind::Window = entry.row.kind
                && let Ok(Some(duration)) = duration_literal(entry) =>
            {
                let (seconds, nanos) = (duration.as_secs(), duration.subsec_nanos());
                code!(#private::Duration::new(#seconds, #nanos))
            }
            // Left alone, a large number would be an `i32` that overflows.
            (_, Expr::Lit(ExprLit { lit: Lit::Int(number), .. })) => {
                number.base10_parse().map(Literal::u64_suffixed).ok().to_token_stream()
            }
            ("on_abandoned", Expr::Lit(ExprLit { lit: Lit::Str(text), .. })) => {
                match &*text.value() {
                    "retry" => code!(#runtime::OnAbandoned::Retry),
                    _ => code!(#runtime::OnAbandoned::Error),
                }
            }
            // A closure cannot return an iterator that borrows from its argument.
            (
                "tags_from",
                Expr::Closure(syn::ExprClosure {
                    capture,
                    inputs,
                    output: syn::ReturnType::Default,
                    body,
                    ..
                }),
            ) if !tokens::has_word(body, &|word| word == "return") => {
                let private = self.private_at(tokens::start(body));
                let tags = code_at!(tokens::start(body)=> #private::tag_list(#body));
                code_at!(entry.name.span()=> #capture |#inputs| #tags)
            }
            _ => expr.to_token_stream(),
        }
    }
}

/// A call of the method `carry` for each task-local, whose errors underline that one.
pub(super) fn carry(locals: &syn::ExprArray) -> TokenStream {
    locals.elems.iter().map(|local| code_at!(tokens::start(local)=> .carry(&#local))).collect()
}
