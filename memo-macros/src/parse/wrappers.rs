//! Finds the user's own body inside what other macros have already made of it.
//!
//! `#[async_trait]` and `#[async_recursion]` box the body as a future, and an `#[instrument]`
//! above this attribute has put a span around it. The cache goes innermost, so that a hit
//! still has its span and the signature stays as those macros left it.

use proc_macro2::{Delimiter, Group, TokenStream, TokenTree};
use syn::parse::Parser;
use syn::{Ident, Pat, Signature};

use super::future::Future;
use crate::tokens::{self, group, is_ident, is_punct};

pub(crate) struct Body {
    /// The function's whole block.
    pub(crate) outer: Group,
    /// The indices that lead from it to the user's block.
    path: Vec<usize>,
    /// Whether `async_trait` has moved the arguments into variables of its own.
    pub(crate) is_rebound: bool,
}

pub(super) fn find_body(outer: Group, signature: &Signature, future: Option<&Future>) -> Body {
    let is_rebound =
        signature.generics.lifetimes().any(|parameter| parameter.lifetime.ident == "async_trait");
    let path = match future {
        Some(future) => {
            let rebound = is_rebound.then(|| locate(&outer, &is_async_trait_block)).flatten();
            rebound.or_else(|| future.block.clone())
        }
        None => locate(&outer, &is_instrumented_block),
    };
    Body { outer, path: path.unwrap_or_default(), is_rebound }
}

impl Body {
    /// The user's block.
    pub(crate) fn own(&self) -> Group {
        self.path.iter().fold(self.outer.clone(), |outer, &at| {
            match outer.stream().into_iter().nth(at) {
                Some(TokenTree::Group(inner)) => inner,
                _ => outer,
            }
        })
    }

    /// The contents of the whole block, with `own` in place of the user's statements.
    pub(crate) fn with_own(&self, own: &TokenStream) -> TokenStream {
        fn replace(outer: &Group, path: &[usize], own: &TokenStream) -> TokenStream {
            let Some((&next, rest)) = path.split_first() else { return own.clone() };
            let token = |(at, token)| match token {
                TokenTree::Group(inner) if at == next => {
                    tokens::regroup(&inner, replace(&inner, rest, own)).into()
                }
                token => token,
            };
            outer.stream().into_iter().enumerate().map(token).collect()
        }
        replace(&self.outer, &self.path, own)
    }

    /// The variable that `async_trait` has put in the place of `self`.
    pub(super) fn receiver(&self) -> Option<Ident> {
        let declared = |_: &[TokenTree], from: &[TokenTree]| match from {
            [TokenTree::Ident(name), _, value, ..]
                if name == "__self" && is_ident(Some(value), "self") =>
            {
                Some(name.clone())
            }
            _ => None,
        };
        self.is_rebound.then(|| tokens::find(self.outer.stream(), &declared)).flatten()
    }

    /// The pattern that `async_trait` has moved to `let PATTERN = { let __arg1 = .. }`.
    pub(super) fn original_pattern(&self, parameter: &Pat) -> Option<Pat> {
        let Pat::Ident(parameter) = parameter else { return None };
        let name = parameter.ident.to_string();
        if !self.is_rebound || !name.starts_with("__arg") {
            return None;
        }
        let declared = |before: &[TokenTree], from: &[TokenTree]| {
            let value =
                group(from.get(1), Delimiter::Brace).filter(|_| is_punct(from.first(), '='))?;
            is_ident(value.stream().into_iter().nth(1).as_ref(), &name).then_some(())?;
            let start = before.iter().rposition(|token| is_ident(Some(token), "let"))?;
            Pat::parse_single.parse2(before[start + 1..].iter().cloned().collect()).ok()
        };
        Some(tokens::find(self.outer.stream(), &declared).unwrap_or_else(|| syn::parse_quote!(_)))
    }
}

/// The path to the first block that `test` takes. It gets the tokens before the block too.
fn locate(outer: &Group, test: &impl Fn(&[TokenTree], &Group) -> bool) -> Option<Vec<usize>> {
    let tokens: Vec<_> = outer.stream().into_iter().collect();
    tokens.iter().enumerate().find_map(|(at, token)| {
        let TokenTree::Group(inner) = token else { return None };
        let is_found = inner.delimiter() == Delimiter::Brace && test(&tokens[..at], inner);
        let rest = if is_found { Vec::new() } else { locate(inner, test)? };
        Some([vec![at], rest].concat())
    })
}

/// `let __ret: T = { .. }`, or `let _: () = { .. }`.
fn is_async_trait_block(before: &[TokenTree], _: &Group) -> bool {
    let statement = before
        .iter()
        .rposition(|token| is_ident(Some(token), "let"))
        .map_or(&[][..], |at| &before[at + 1..]);
    let is_result = is_ident(statement.first(), "__ret") || is_ident(statement.first(), "_");
    is_result && is_punct(statement.get(1), ':') && is_punct(statement.last(), '=')
}

/// The block that follows `if false { let __tracing_attr_fake_return .. }`.
fn is_instrumented_block(before: &[TokenTree], _: &Group) -> bool {
    let guard = group(before.last(), Delimiter::Brace);
    guard.is_some_and(|guard| {
        is_ident(guard.stream().into_iter().nth(1).as_ref(), "__tracing_attr_fake_return")
    })
}
