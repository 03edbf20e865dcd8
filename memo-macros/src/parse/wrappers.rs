//! Finds the user's own body inside what other macros have already made of it.
//!
//! `#[async_trait]` and `#[async_recursion]` box the body as a future, and an `#[instrument]`
//! above this attribute has put a span around it. The cache goes innermost, so that a hit
//! still has its span and the signature stays as those macros left it.

use proc_macro2::{Delimiter, Group, TokenStream, TokenTree};
use syn::parse::Parser;
use syn::{GenericArgument, Ident, Pat, PathArguments, Signature, Type, TypeParamBound};

use crate::tokens::{self, group, is_ident, is_punct};
use crate::types;

pub(crate) struct Body {
    /// The function's whole block.
    pub(crate) outer: Group,
    /// The indices that lead from it to the user's block.
    path: Vec<usize>,
    /// Whether `async_trait` has moved the arguments into variables of its own.
    pub(crate) is_rebound: bool,
}

/// Also returns the output of the future, if the function returns a boxed one.
pub(super) fn find_body(
    outer: Group,
    signature: &Signature,
    returns: &Type,
) -> (Body, Option<Type>) {
    let is_rebound =
        signature.generics.lifetimes().any(|parameter| parameter.lifetime.ident == "async_trait");
    let output = boxed_output(returns).filter(|_| signature.asyncness.is_none());
    let outer = if output.is_some() { with_move(&outer) } else { outer };
    let boxed = output.as_ref().and_then(|_| {
        let rebound = is_rebound.then(|| locate(&outer, &is_async_trait_block)).flatten();
        rebound.or_else(|| locate_boxed_block(&outer))
    });
    let output = output.filter(|_| boxed.is_some());
    let path = boxed.or_else(|| locate(&outer, &is_instrumented_block)).unwrap_or_default();
    (Body { outer, path, is_rebound }, output)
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

/// The `T` of `Pin<Box<dyn Future<Output = T>>>` or `BoxFuture<'_, T>`.
fn boxed_output(returns: &Type) -> Option<Type> {
    if let Some(output) =
        types::inner(returns, "BoxFuture").or_else(|| types::inner(returns, "LocalBoxFuture"))
    {
        return Some(output.clone());
    }
    let Type::TraitObject(object) =
        types::bare(types::inner(types::inner(returns, "Pin")?, "Box")?)
    else {
        return None;
    };
    object.bounds.iter().find_map(|bound| {
        let TypeParamBound::Trait(bound) = bound else { return None };
        let PathArguments::AngleBracketed(arguments) = &bound.path.segments.last()?.arguments
        else {
            return None;
        };
        match arguments.args.first()? {
            GenericArgument::AssocType(output) if output.ident == "Output" => {
                Some(output.ty.clone())
            }
            _ => None,
        }
    })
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

/// The block of a body that is nothing but `Box::pin(async move { .. })` or `async move { .. }.boxed()`.
fn locate_boxed_block(outer: &Group) -> Option<Vec<usize>> {
    let tokens: Vec<_> = outer.stream().into_iter().collect();
    if let [keyword, _move, block, dot, method, _call] = &tokens[..]
        && is_ident(Some(keyword), "async")
        && group(Some(block), Delimiter::Brace).is_some()
        && is_punct(Some(dot), '.')
        && (is_ident(Some(method), "boxed") || is_ident(Some(method), "boxed_local"))
    {
        return Some(vec![2]);
    }
    let (call, path) = tokens.split_last()?;
    let is_path =
        path.iter().all(|token| matches!(token, TokenTree::Ident(_)) || is_punct(Some(token), ':'));
    let call: Vec<_> = group(Some(call), Delimiter::Parenthesis)?.stream().into_iter().collect();
    let at = call.iter().position(|token| group(Some(token), Delimiter::Brace).is_some())?;
    (is_path && is_ident(path.last(), "pin") && is_ident(call.first(), "async"))
        .then(|| vec![path.len(), at])
}

/// Makes a body that starts with `async { .. }` own the arguments, as its key needs them.
fn with_move(outer: &Group) -> Group {
    let mut tokens: Vec<_> = outer.stream().into_iter().collect();
    if is_ident(tokens.first(), "async") && group(tokens.get(1), Delimiter::Brace).is_some() {
        tokens.insert(1, Ident::new("move", tokens[0].span()).into());
        return tokens::regroup(outer, tokens.into_iter().collect());
    }
    outer.clone()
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
