//! Searches and edits on raw tokens, which work on a body that is half typed too.

use proc_macro2::{Delimiter, Group, Ident, Literal, Span, TokenStream, TokenTree};
use quote::ToTokens;
use syn::ext::IdentExt;

/// Macros whose string literal is a format string, and so can capture `self`.
const FORMATTING: &[&str] = &[
    "anyhow",
    "assert",
    "assert_eq",
    "assert_ne",
    "bail",
    "debug",
    "debug_assert",
    "ensure",
    "eprint",
    "eprintln",
    "error",
    "event",
    "eyre",
    "format",
    "format_args",
    "info",
    "panic",
    "print",
    "println",
    "todo",
    "trace",
    "unimplemented",
    "unreachable",
    "warn",
    "write",
    "writeln",
];

pub(crate) fn is_ident(token: Option<&TokenTree>, name: &str) -> bool {
    matches!(token, Some(TokenTree::Ident(ident)) if ident == name)
}

pub(crate) fn is_punct(token: Option<&TokenTree>, mark: char) -> bool {
    matches!(token, Some(TokenTree::Punct(punct)) if punct.as_char() == mark)
}

pub(crate) fn group(token: Option<&TokenTree>, delimiter: Delimiter) -> Option<&Group> {
    match token {
        Some(TokenTree::Group(group)) if group.delimiter() == delimiter => Some(group),
        _ => None,
    }
}

/// The same delimiters and span around other tokens.
pub(crate) fn regroup(group: &Group, tokens: TokenStream) -> Group {
    let mut new = Group::new(group.delimiter(), tokens);
    new.set_span(group.span());
    new
}

/// The span of the first token.
pub(crate) fn start(tokens: &impl ToTokens) -> Span {
    tokens.to_token_stream().into_iter().next().map_or_else(Span::call_site, |token| token.span())
}

/// The first answer of `test`, which gets the tokens before and from each token, at any depth.
pub(crate) fn find<T>(
    tokens: TokenStream,
    test: &impl Fn(&[TokenTree], &[TokenTree]) -> Option<T>,
) -> Option<T> {
    let tokens: Vec<_> = tokens.into_iter().collect();
    (0..tokens.len()).find_map(|at| {
        test(&tokens[..at], &tokens[at..]).or_else(|| match &tokens[at] {
            TokenTree::Group(group) => find(group.stream(), test),
            _ => None,
        })
    })
}

/// Whether `test` takes any identifier or keyword, at any depth.
pub(crate) fn has_word(tokens: &impl ToTokens, test: &dyn Fn(&str) -> bool) -> bool {
    let is_it = |_: &[TokenTree], from: &[TokenTree]| {
        matches!(&from[0], TokenTree::Ident(word) if test(&word.to_string())).then_some(())
    };
    find(tokens.to_token_stream(), &is_it).is_some()
}

fn follows_dot(before: &[TokenTree]) -> bool {
    let mut before = before.iter().rev();
    is_punct(before.next(), '.') && !is_punct(before.next(), '.')
}

fn starts_with_colons(tokens: &[TokenTree]) -> bool {
    is_punct(tokens.first(), ':') && is_punct(tokens.get(1), ':')
}

/// Where an expression seems to use the variable `name`, in a format string or outside.
pub(crate) fn mention(tokens: &impl ToTokens, name: &Ident) -> Option<Span> {
    let name = name.unraw().to_string();
    find(tokens.to_token_stream(), &|before, from| {
        let is_use = match &from[0] {
            TokenTree::Ident(ident) => {
                let in_path = starts_with_colons(&from[1..])
                    || starts_with_colons(&before[before.len().saturating_sub(2)..]);
                let is_called = group(from.get(1), Delimiter::Parenthesis).is_some();
                ident.unraw() == name && !follows_dot(before) && !in_path && !is_called
            }
            TokenTree::Literal(literal) => captures(&literal.to_string(), &name).next().is_some(),
            _ => false,
        };
        is_use.then(|| from[0].span())
    })
}

/// Whether a body seems to call the function `name`, or that method of its own receiver.
pub(crate) fn calls(body: TokenStream, name: &Ident) -> bool {
    let call = |before: &[TokenTree], from: &[TokenTree]| {
        let on_other = follows_dot(before) && !is_ident(before.iter().nth_back(1), "self");
        let is_called =
            group(from.get(1), Delimiter::Parenthesis).is_some() || starts_with_colons(&from[1..]);
        (matches!(&from[0], TokenTree::Ident(ident) if ident == name) && is_called && !on_other)
            .then_some(())
    };
    find(body, &call).is_some()
}

/// The offsets at which a format string captures `name`.
fn captures<'a>(text: &'a str, name: &'a str) -> impl Iterator<Item = usize> + 'a {
    text.match_indices(name).map(|(at, _)| at).filter(move |&at| {
        let braces = text[..at].chars().rev().take_while(|&c| c == '{').count();
        braces % 2 == 1 && text[at + name.len()..].starts_with(['}', ':'])
    })
}

/// Has code that uses `self` use the variable `to`, as code inside a closure must.
pub(crate) fn rename_self(tokens: TokenStream, to: &Ident) -> TokenStream {
    rename(tokens, to, false)
}

fn rename(tokens: TokenStream, to: &Ident, formats: bool) -> TokenStream {
    let tokens: Vec<_> = tokens.into_iter().collect();
    let mut renamed = TokenStream::new();
    // A nested `fn` or `use` has a `self` of its own, until its body or semicolon ends.
    let mut in_item = false;
    for (at, token) in tokens.iter().enumerate() {
        let next = tokens.get(at + 1);
        let starts_item = is_ident(Some(token), "use") || is_ident(Some(token), "fn");
        in_item |=
            starts_item && (matches!(next, Some(TokenTree::Ident(_))) || is_punct(next, ':'));
        renamed.extend([match token {
            _ if in_item => token.clone(),
            TokenTree::Ident(ident)
                if ident == "self" && !starts_with_colons(&tokens[at + 1..]) =>
            {
                Ident::new(&to.to_string(), to.span().located_at(ident.span())).into()
            }
            TokenTree::Group(group) => {
                let name = at.checked_sub(2).map(|at| &tokens[at]);
                let formats = at > 1
                    && is_punct(tokens.get(at - 1), '!')
                    && FORMATTING.iter().any(|known| is_ident(name, known));
                regroup(group, rename(group.stream(), to, formats)).into()
            }
            TokenTree::Literal(literal) if formats => rename_captures(literal, to).into(),
            _ => token.clone(),
        }]);
        in_item &= !is_punct(Some(token), ';') && group(Some(token), Delimiter::Brace).is_none();
    }
    renamed
}

fn rename_captures(literal: &Literal, to: &Ident) -> Literal {
    let mut text = literal.to_string();
    let offsets: Vec<_> = captures(&text, "self").collect();
    for &at in offsets.iter().rev() {
        text.replace_range(at..at + "self".len(), &to.to_string());
    }
    match text.parse::<Literal>() {
        Ok(mut renamed) if !offsets.is_empty() => {
            renamed.set_span(literal.span());
            renamed
        }
        _ => literal.clone(),
    }
}
