//! The code that names the return type, makes the cache and sets the rules for errors.

use proc_macro2::{Literal, Span, TokenStream};
use quote::{ToTokens, format_ident};
use syn::{Expr, ExprLit, Lit};

use super::{code, code_at};
use crate::parse::{Entry, Value};
use crate::validate::{Plan, duration_literal};
use crate::{tokens, types};

/// The options that the builder takes as they are, in a method of the same name.
const PASSED_ON: &[&str] = &[
    "name",
    "ttl_from",
    "sliding",
    "jitter",
    "refresh_ahead",
    "inline_refresh",
    "single_flight",
    "max_loads",
    "max_batch",
    "follow",
    "tags_from",
    "local_fallback",
    "capacity",
    "weigher",
    "eviction",
    "doorkeeper",
    "on_remove",
    "hot_keys",
    "version",
];
const DURATIONS: &[&str] = &[
    "ttl",
    "revalidate_window",
    "stale_while_revalidate",
    "wait_for_refresh",
    "stale_if_error",
    "retry_after",
    "negative_ttl",
    "gather",
    "local_ttl",
    "wait",
    "lease",
];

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
        let needs_error = ["negative_if", "share_error", "load_timeout", "stale_if_error"];
        if let Some(Entry { name, .. }) = self.options.0.iter().find(|entry| {
            needs_error.iter().any(|name| entry.name == name && self.options.on(name).is_some())
        }) {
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
        for entry in &self.options.0 {
            let (at, private, value) =
                (entry.name.span(), self.private_at(entry.name.span()), entry.expr());
            let step = match entry.name.to_string().as_str() {
                "negative_if" => code_at!(at=> #private::negative_if(rules, #value)),
                "share_error" if value.is_some() => {
                    code_at!(at=> #private::share_error(rules, #value))
                }
                "share_error" if self.options.on("share_error").is_some() => {
                    code_at!(at=> #private::share_error_text(rules))
                }
                "load_timeout" => code_at!(at=> #private::timeout_error(rules)),
                "detach" if self.options.on("detach").is_some() => {
                    code_at!(at=> #private::detached_error(rules))
                }
                _ => continue,
            };
            rules = code!({ let rules = #rules; #step });
        }
        // An error that borrows cannot be shared, and the probe cannot see lifetimes.
        if types::borrows(&self.function.returns) {
            rules
        } else {
            code!((&&returns.error()).share(#rules))
        }
    }

    /// The cache of this instantiation, given the `PhantomData` of its key.
    pub(super) fn engine(&self, key_type: &TokenStream, is_handle: bool) -> TokenStream {
        let private = self.private();
        if let Some(entry) = self.options.get("cache") {
            return self.check(entry.name.span(), &code!((#key_type, cache)), "engine_for");
        }
        let pairing = self.pairing(is_handle);
        let of_store = |entry: &&Entry| {
            ["version", "local_ttl", "local_fallback"].iter().any(|name| entry.name == name)
        };
        let settings =
            self.options.0.iter().filter(|entry| !of_store(entry)).map(|entry| self.setting(entry));
        let store = self.store(
            self.options.0.iter().filter(of_store).map(|entry| self.setting(entry)).collect(),
            is_handle,
        );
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
            returns.engine(&__MEMO_SITE, || (), #key_type, #pairing, |builder| { #(#settings)* #store #savable #runtime::__inspectable!(builder) })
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

    pub(super) fn setting(&self, entry: &Entry) -> TokenStream {
        let (name, at, private) = (&entry.name, entry.name.span(), self.private());
        let value = match &entry.value {
            Value::Flag(flag) => flag.to_token_stream(),
            Value::Expr(expr) => match &**expr {
                // Left alone, a large number would be an `i32` that overflows.
                Expr::Lit(ExprLit { lit: Lit::Int(number), .. }) => {
                    number.base10_parse().map(Literal::u64_suffixed).ok().to_token_stream()
                }
                expr => expr.to_token_stream(),
            },
            Value::Names(_) => return code!(),
        };
        let duration = || match duration_literal(entry) {
            Ok(Some(duration)) => {
                let (seconds, nanos) = (duration.as_secs(), duration.subsec_nanos());
                code!(#private::Duration::new(#seconds, #nanos))
            }
            _ => value.clone(),
        };
        let is_one_of = |names: &[&str]| names.iter().any(|known| name == known);
        let takes_key =
            matches!(entry.expr(), Some(Expr::Closure(closure)) if closure.inputs.len() == 2);
        let next = if name == "weigher" && takes_key {
            code_at!(at=> builder.weigher_with_key(#value))
        } else if let (Some(Expr::Closure(closure)), true) = (entry.expr(), name == "tags_from")
            && let syn::ReturnType::Default = closure.output
        {
            // A closure cannot return an iterator that borrows from its argument.
            let (syn::ExprClosure { capture, inputs, body, .. }, private) =
                (closure, self.private_at(tokens::start(&closure.body)));
            match tokens::find(body.to_token_stream(), &|_, from| {
                tokens::is_ident(from.first(), "return").then_some(())
            }) {
                Some(()) => code_at!(at=> builder.tags_from(#closure)),
                None => {
                    let tags = code_at!(tokens::start(body)=> #private::tag_list(#body));
                    code_at!(at=> builder.tags_from(#capture |#inputs| #tags))
                }
            }
        } else if let (Some(Expr::Array(locals)), true) = (entry.expr(), name == "carry") {
            let carry = carry(locals);
            code_at!(at=> builder #carry)
        } else if is_one_of(PASSED_ON) {
            code_at!(at=> builder.#name(#value))
        } else if is_one_of(DURATIONS) {
            let duration = duration();
            code_at!(at=> builder.#name(#duration))
        } else if name == "load_timeout" {
            let duration = duration();
            code_at!(at=> #private::load_timeout(builder, #duration))
        } else if name == "detach" && self.options.on("detach").is_some() {
            code!(#private::detach(builder))
        } else {
            return code!();
        };
        code!(let builder = #next;)
    }
}

/// A call of the method `carry` for each task-local, whose errors underline that one.
pub(super) fn carry(locals: &syn::ExprArray) -> TokenStream {
    locals.elems.iter().map(|local| code_at!(tokens::start(local)=> .carry(&#local))).collect()
}
