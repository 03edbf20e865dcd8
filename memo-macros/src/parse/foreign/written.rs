//! A list of options with any names, each with the text that the user typed.

use proc_macro2::{Span, TokenStream, TokenTree};
use syn::ext::IdentExt;
use syn::parse::{ParseStream, Parser};
use syn::punctuated::Punctuated;
use syn::{Expr, ExprLit, Ident, Lit, Result, Token, token};

use crate::parse::options::ungrouped;

pub(super) struct List(pub(super) Vec<Written>);

pub(super) struct Written {
    pub(super) name: String,
    pub(super) span: Span,
    /// The whole option.
    pub(super) text: String,
    /// What follows the `=`, and its text.
    value: Option<(Expr, String)>,
}

impl List {
    /// `None` if it is not even a list of options.
    pub(super) fn parse(tokens: TokenStream) -> Option<Self> {
        let list = |input: ParseStream<'_>| {
            Punctuated::<_, Token![,]>::parse_terminated_with(input, Written::parse)
        };
        Some(Self(list.parse2(tokens).ok()?.into_iter().collect()))
    }

    /// The first option that has any of these names.
    pub(super) fn get(&self, names: &[&str]) -> Option<&Written> {
        self.0.iter().find(|option| names.contains(&&*option.name))
    }

    /// Whether any of them is there, and not turned off.
    pub(super) fn is_on(&self, names: &[&str]) -> bool {
        self.get(names).is_some_and(|option| !matches!(&*option.code(), "false" | "disabled"))
    }
}

impl Written {
    fn parse(input: ParseStream<'_>) -> Result<Self> {
        let (start, name) = (input.cursor(), Ident::parse_any(input)?);
        let mut value = None;
        if input.parse::<Option<Token![=]>>()?.is_some() {
            let start = input.cursor();
            value = Some((ungrouped(input.parse()?), text_between(start, input.cursor())));
        } else if input.peek(token::Paren) {
            input.parse::<TokenTree>()?;
        }
        let text = text_between(start, input.cursor());
        Ok(Self { name: name.to_string(), span: name.span(), text, value })
    }

    fn literal(&self) -> Option<&Lit> {
        if let (Expr::Lit(ExprLit { lit, .. }), _) = self.value.as_ref()? {
            Some(lit)
        } else {
            None
        }
    }

    pub(super) fn string(&self) -> Option<String> {
        if let Lit::Str(text) = self.literal()? { Some(text.value()) } else { None }
    }

    pub(super) fn number(&self) -> Option<&str> {
        if let Lit::Int(number) = self.literal()? { Some(number.base10_digits()) } else { None }
    }

    /// The value as it was typed.
    pub(super) fn value(&self) -> &str {
        self.value.as_ref().map_or("", |(_, text)| text)
    }

    /// The value as code on one line, without the quotes and braces that `cached` puts around code.
    pub(super) fn code(&self) -> String {
        let text = self.string().unwrap_or_else(|| self.value().to_owned());
        let text = text.lines().map(str::trim).collect::<Vec<_>>().join(" ");
        let inner = text.trim().strip_prefix('{').and_then(|text| text.strip_suffix('}'));
        let inner = inner.filter(|inner| syn::parse_str::<Expr>(inner).is_ok());
        inner.unwrap_or(&text).trim().to_owned()
    }

    /// The code in `ttl = "Duration::from_secs(60)"` or `ttl = "LIFETIME"`.
    pub(super) fn quoted_duration(&self) -> Option<String> {
        let text = self.string().filter(|_| self.name == "ttl")?;
        let is_code = text.contains(['(', ':']) || !text.contains(char::is_lowercase);
        let starts_with_name = self.code().starts_with(|c: char| c.is_alphabetic() || c == ':');
        (is_code && starts_with_name && syn::parse_str::<Expr>(&text).is_ok()).then(|| self.code())
    }

    /// The value of our `ttl`, if this is another crate's way to give one.
    pub(super) fn lifetime(&self) -> Option<String> {
        let (unit, constructor) = match &*self.name {
            "ttl" if self.number().is_none() => return self.quoted_duration(),
            "time_to_live" | "time_to_idle" if self.number().is_none() => {
                return Some(self.value().to_owned());
            }
            "ttl" | "time" | "ttl_secs" | "time_to_live" | "time_to_idle" => ("s", "from_secs"),
            "ttl_millis" => ("ms", "from_millis"),
            _ => return None,
        };
        Some(match self.number() {
            Some(number) => format!("\"{number}{unit}\""),
            None => format!("std::time::Duration::{constructor}({})", self.code()),
        })
    }
}

/// The source of some tokens, with a space wherever the user left a gap between two.
fn text_between(mut from: syn::buffer::Cursor<'_>, to: syn::buffer::Cursor<'_>) -> String {
    let (mut text, mut end) = (String::new(), None);
    while let Some((token, next)) = from.token_tree().filter(|_| from < to) {
        let span = token.span().unwrap();
        if end.is_some_and(|end| end != (span.line(), span.column())) {
            text.push(' ');
        }
        let source = matches!(token, TokenTree::Group(_)).then(|| span.source_text()).flatten();
        // In a macro's definition, the source has `$name` where the tokens have a value.
        text += &source.filter(|source| !source.contains('$')).unwrap_or_else(|| token.to_string());
        (from, end) = (next, Some((span.end().line(), span.end().column())));
    }
    text
}
