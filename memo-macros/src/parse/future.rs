//! A function that is not `async` and returns a future.

use proc_macro2::{Delimiter, Group, TokenTree};
use quote::ToTokens;
use syn::{Ident, Type, parse_quote};

use crate::tokens::{self, group, is_ident, is_punct};
use crate::types;

/// What the signature and the end of the body tell of the future.
pub(crate) struct Future {
    /// The return type as it is written.
    pub(crate) declared: Type,
    /// The indices that lead to the async block which the body ends with, unless it may return earlier.
    pub(crate) block: Option<Vec<usize>>,
    /// Whether that block is all of the body.
    pub(crate) is_whole: bool,
}

/// The future with its output. An alias counts as one if the body ends with a boxed async block.
pub(super) fn find(body: &mut Group, declared: &Type) -> Option<(Future, Type)> {
    let mut tokens: Vec<_> = body.stream().into_iter().collect();
    let ending = ending(&mut tokens);
    let output = types::output(declared).or_else(|| {
        let is_alias = matches!(types::bare(declared), Type::Path(_))
            && types::inner(declared, "Pin").is_none();
        let future = types::with_lifetime(declared, parse_quote!('static));
        (is_alias && ending.is_some())
            .then(|| parse_quote!(<#future as ::core::future::Future>::Output))
    })?;
    *body = tokens::regroup(body, tokens.iter().cloned().collect());
    let is_whole = matches!(ending, Some((0, _)));
    let block = ending.filter(|&(start, _)| {
        !tokens[..start].iter().any(|token| tokens::has_word(token, &|word| word == "return"))
    });
    let block = block.map(|(_, path)| path);
    Some((Future { declared: declared.clone(), block, is_whole }, output))
}

/// Where the last expression starts, and the path to its block, if it is an async block: bare,
/// in `Box::pin(..)`, or with `.boxed()`.
fn ending(tokens: &mut Vec<TokenTree>) -> Option<(usize, Vec<usize>)> {
    let ends_statement = |token: &TokenTree| {
        is_punct(Some(token), ';') || group(Some(token), Delimiter::Brace).is_some()
    };
    // The last four tokens may be the block and `.boxed()`.
    let is_boxing = |token| is_ident(token, "boxed") || is_ident(token, "boxed_local");
    let has_method =
        is_boxing(tokens.iter().nth_back(1)) && is_punct(tokens.iter().nth_back(2), '.');
    let last = tokens.len().checked_sub(if has_method { 4 } else { 1 })?;
    let start = tokens[..last].iter().rposition(ends_statement).map_or(0, |end| end + 1);
    if let Some(block) = moving_block(tokens, start, last) {
        return Some((start, vec![block]));
    }
    let path: String = tokens[start..last].iter().map(ToString::to_string).collect();
    let boxes = ["Box::pin", "FutureExt::boxed"].iter().any(|end| path.ends_with(end))
        && path.chars().all(|letter| letter.is_alphanumeric() || "_:".contains(letter));
    let call = group(tokens.get(last), Delimiter::Parenthesis).filter(|_| boxes && !has_method)?;
    let mut argument: Vec<_> = call.stream().into_iter().collect();
    argument.pop_if(|token| is_punct(Some(token), ','));
    let end = argument.len().checked_sub(1)?;
    let block = moving_block(&mut argument, 0, end)?;
    tokens[last] = tokens::regroup(call, argument.into_iter().collect()).into();
    Some((start, vec![last, block]))
}

/// The place of the block, if the tokens from `start` to `last` are an async block. It gets a `move`.
fn moving_block(tokens: &mut Vec<TokenTree>, start: usize, last: usize) -> Option<usize> {
    group(tokens.get(last), Delimiter::Brace).filter(|_| is_ident(tokens.get(start), "async"))?;
    if last == start + 1 {
        tokens.insert(last, Ident::new("move", tokens[start].span()).into());
    }
    (last <= start + 2).then_some(start + 2)
}

impl Future {
    /// Whether an async block must be boxed to be returned.
    pub(crate) fn needs_box(&self) -> bool {
        !self.is_opaque() || tokens::has_word(&self.declared, &|word| word == "Unpin")
    }

    /// Whether it is `impl Future`.
    pub(crate) fn is_opaque(&self) -> bool {
        matches!(types::bare(&self.declared), Type::ImplTrait(_))
    }

    /// Whether its type shows that it borrows nothing, unless it is a plain `impl Future`.
    pub(crate) fn is_static(&self) -> bool {
        let text = self.declared.to_token_stream().to_string();
        // A `BoxFuture` has a lifetime even where none is written.
        let may_hide = types::box_future(&self.declared).is_some() && !text.contains('\'');
        !may_hide && !text.replace("'static", "").contains('\'')
    }

    /// Whether its type lets it keep an argument of type `ty`. `'_` is the lifetime of that
    /// argument only if it `owns_elided`.
    pub(crate) fn can_hold(&self, ty: &Type, owns_elided: bool) -> bool {
        let shown = match types::bare(&self.declared) {
            Type::ImplTrait(opaque) => {
                let is_limit = |bound: &&_| !matches!(bound, syn::TypeParamBound::Trait(_));
                let limits: Vec<_> = opaque.bounds.iter().filter(is_limit).collect();
                if limits.is_empty() {
                    return true;
                }
                quote::quote!(#(#limits)*)
            }
            declared => declared.to_token_stream(),
        };
        if types::is_opaque(ty) && self.is_static() {
            return !types::borrows(ty) && tokens::has_word(ty, &|word| word == "static");
        }
        types::lifetimes(ty).iter().all(|lifetime| {
            (owns_elided || lifetime != "_") && tokens::has_word(&shown, &|word| lifetime == word)
        })
    }
}
