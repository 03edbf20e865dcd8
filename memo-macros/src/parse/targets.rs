//! The list of `#[invalidates]`, which has things to invalidate among its options.

use proc_macro2::TokenStream;
use syn::ext::IdentExt;
use syn::parse::ParseStream;
use syn::{Error, Expr, Ident, Result, Token, parse_quote};

use super::options::{Attribute, Options, ungrouped};
use crate::errors::Errors;

/// One item of the list that says what to invalidate.
pub(crate) enum Target {
    /// `users(a, b)`. For `users(..)` there is no key.
    Keys { cache: Box<Expr>, key: Option<Vec<Expr>> },
    /// The place of the option `tags` among the others.
    Tags,
}

pub(crate) fn parse(tokens: TokenStream, errors: &mut Errors) -> (Vec<Target>, Options) {
    let mut targets = Vec::new();
    let mut take_target = |input: ParseStream<'_>| {
        let ahead = input.fork();
        let name = Ident::parse_any(&ahead).ok();
        let is_bare = ahead.is_empty() || ahead.peek(Token![,]);
        let is_option =
            |name: &Ident| ahead.peek(Token![=]) || is_bare && Attribute::Invalidates.is_near(name);
        match name.filter(is_option) {
            Some(name) => {
                targets.extend((name == "tags").then_some(Target::Tags));
                None
            }
            None => Some(input.parse().and_then(target).map(|target| targets.push(target))),
        }
    };
    let options = Options::parse_list(Attribute::Invalidates, tokens, errors, &mut take_target);
    (targets, options)
}

fn target(expr: Expr) -> Result<Target> {
    let (cache, arguments) = match ungrouped(expr) {
        Expr::Call(call) => (ungrouped(*call.func), call.args),
        // A handle never has a receiver, so this is a field.
        Expr::MethodCall(syn::ExprMethodCall { receiver, dot_token, method, args, .. }) => {
            (parse_quote!(#receiver #dot_token #method), args)
        }
        name @ (Expr::Path(_) | Expr::Field(_)) => {
            let text = quote::quote!(#name).to_string().replace(' ', "");
            let message = format!(
                "say what to invalidate in `{text}`: one key, like `{text}(id)`, or every key, with `{text}(..)`"
            );
            return Err(Error::new_spanned(name, message));
        }
        other => {
            let message = "expected a handle with a key, like `users(id)`; a whole cache, like `users(..)`; or tags, like `tags = [\"users\"]`";
            return Err(Error::new_spanned(other, message));
        }
    };
    let is_all = |part: &Expr| matches!(part, Expr::Range(range) if range.start.is_none() && range.end.is_none());
    let key: Vec<_> = arguments.into_iter().map(ungrouped).collect();
    match key.iter().find(|part| is_all(part)) {
        Some(dots) if key.len() > 1 => Err(Error::new_spanned(
            dots,
            "`..` stands for every key, and cannot stand for a part of one; write it alone, or give these entries a tag and invalidate that",
        )),
        Some(_) => Ok(Target::Keys { cache: Box::new(cache), key: None }),
        None => Ok(Target::Keys { cache: Box::new(cache), key: Some(key) }),
    }
}
