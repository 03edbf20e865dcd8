//! The attribute's list of options, before any is looked into.

use memo_options::{COMMON, INVALIDATES, Kind, OnceSettings, Row, Settings};
use proc_macro2::{TokenStream, TokenTree};
use quote::ToTokens;
use syn::ext::IdentExt;
use syn::parse::discouraged::Speculative;
use syn::parse::{ParseStream, Parser};
use syn::punctuated::Punctuated;
use syn::{Error, Expr, Ident, Result, Token, parenthesized, token};

use crate::errors::Errors;
use crate::tokens::is_punct;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Attribute {
    Cached,
    Once,
    Invalidates,
}

impl Attribute {
    fn rows(self) -> impl Iterator<Item = &'static Row> {
        let own = match self {
            Self::Cached => Settings::ROWS,
            Self::Once => OnceSettings::ROWS,
            Self::Invalidates => INVALIDATES,
        };
        own.iter().chain(COMMON)
    }

    fn names(self) -> impl Iterator<Item = String> {
        self.rows().map(|row| row.name.to_owned())
    }

    pub(super) fn has(self, name: &str) -> bool {
        self.names().any(|known| known == name)
    }

    /// Whether this is one of its options, or one letter away from one.
    pub(super) fn is_near(self, name: &Ident) -> bool {
        self.names().any(|known| strsim::damerau_levenshtein(&name.to_string(), &known) <= 1)
    }
}

/// The options in the order written, each at most once.
pub(crate) struct Options(pub(crate) Vec<Entry>);

pub(crate) struct Entry {
    pub(crate) name: Ident,
    pub(crate) value: Value,
    pub(crate) row: &'static Row,
}

pub(crate) enum Value {
    Flag(bool),
    Expr(Box<Expr>),
    Names(Vec<Ident>),
}

impl Options {
    /// From a list with a mistake in it, the sound options that a handle's type depends on.
    pub(crate) fn salvage(attribute: Attribute, tokens: TokenStream) -> Self {
        let tokens: Vec<_> = tokens.into_iter().collect();
        let pieces = tokens.split(|token| is_punct(Some(token), ','));
        let entries = pieces.filter_map(|piece| {
            (|input: ParseStream<'_>| parse_entry(attribute, input))
                .parse2(piece.iter().cloned().collect())
                .ok()
        });
        let shapes_handle =
            |entry: &Entry| matches!(entry.row.name, "handle" | "skip" | "key" | "batch" | "crate");
        Self(entries.filter(shapes_handle).collect())
    }

    pub(crate) fn get(&self, name: &str) -> Option<&Entry> {
        self.0.iter().find(|entry| entry.name == name)
    }

    pub(crate) fn expr(&self, name: &str) -> Option<&Expr> {
        self.get(name).and_then(Entry::expr)
    }

    /// The option, unless it is absent or `= false`.
    pub(crate) fn on(&self, name: &str) -> Option<&Entry> {
        self.get(name).filter(|entry| entry.is_on())
    }
}

impl Entry {
    pub(crate) fn is_on(&self) -> bool {
        !matches!(self.value, Value::Flag(false))
    }

    pub(crate) fn expr(&self) -> Option<&Expr> {
        if let Value::Expr(expr) = &self.value { Some(expr) } else { None }
    }

    /// An error at the option's name, in a sentence that begins with it.
    pub(crate) fn error(&self, problem: impl std::fmt::Display) -> Error {
        Error::new(self.name.span(), format!("`{}` {problem}", self.name))
    }

    /// An error at `tokens`, which shows how the option is written.
    pub(crate) fn expected(&self, tokens: impl ToTokens, what: &str) -> Error {
        Error::new_spanned(
            tokens,
            format!("`{}` takes {what}, like `{}`", self.name, self.row.written()),
        )
    }
}

impl Options {
    /// The options that are sound. Each of the others leaves an error.
    ///
    /// `other` gets the first look at each item, and answers `None` to leave it as an option.
    pub(super) fn parse_list(
        attribute: Attribute,
        tokens: TokenStream,
        errors: &mut Errors,
        other: &mut dyn FnMut(ParseStream<'_>) -> Option<Result<()>>,
    ) -> Self {
        let mut options = Self(Vec::new());
        let mut item = |input: ParseStream<'_>| {
            if other(input).transpose()?.is_none() {
                let entry = parse_entry(attribute, input)?;
                if options.0.iter().any(|earlier| earlier.name == entry.name) {
                    return Err(entry.error("is given twice; keep one"));
                }
                options.0.push(entry);
            }
            if input.is_empty() || input.peek(Token![,]) {
                return Ok(());
            }
            Err(input.error("expected a comma between options"))
        };
        let list = |input: ParseStream<'_>| {
            while !input.is_empty() {
                let ahead = input.fork();
                match errors.check(item(&ahead)) {
                    Some(()) => input.advance_to(&ahead),
                    None => skip_item(input)?,
                }
                input.parse::<Option<Token![,]>>()?;
            }
            Ok(())
        };
        let parsed = list.parse2(tokens);
        errors.check(parsed);
        options
    }
}

/// Moves to the comma that ends an item. A value is parsed if it can be, as it may hold commas.
pub(super) fn skip_item(input: ParseStream<'_>) -> Result<()> {
    let ahead = input.fork();
    let named = Ident::parse_any(&ahead).and_then(|_| ahead.parse::<Token![=]>());
    if named.and_then(|_| ahead.parse::<Expr>()).is_ok() {
        input.advance_to(&ahead);
    }
    while !input.is_empty() && !input.peek(Token![,]) {
        input.parse::<TokenTree>()?;
    }
    Ok(())
}

fn parse_entry(attribute: Attribute, input: ParseStream<'_>) -> Result<Entry> {
    let name = Ident::parse_any(input)
        .map_err(|error| Error::new(error.span(), "expected an option, like `ttl = \"5m\"`"))?;
    let row =
        attribute.rows().find(|row| name == row.name).ok_or_else(|| unknown(attribute, &name))?;
    let mut entry = Entry { name, value: Value::Flag(true), row };
    let has_value = input.parse::<Option<Token![=]>>()?.is_some();
    entry.value = match row.kind {
        Kind::Flag | Kind::Switch | Kind::FlagOrCode if !has_value => Value::Flag(true),
        Kind::Flag | Kind::Switch | Kind::FlagOrCode => match parse_value(input, &entry)? {
            Expr::Lit(syn::ExprLit { lit: syn::Lit::Bool(flag), .. }) => Value::Flag(flag.value),
            other if row.kind == Kind::FlagOrCode => Value::Expr(Box::new(other)),
            other => return Err(entry.expected(other, "`true`, `false` or nothing")),
        },
        Kind::Names if !has_value && input.peek(token::Paren) => {
            let names;
            parenthesized!(names in input);
            let tokens: TokenStream = names.fork().parse()?;
            let names = Punctuated::<_, Token![,]>::parse_terminated_with(&names, Ident::parse_any);
            Value::Names(
                names
                    .map_err(|_| entry.expected(tokens, "names of arguments"))?
                    .into_iter()
                    .collect(),
            )
        }
        Kind::Names => return Err(entry.expected(&entry.name, "names of arguments in parentheses")),
        _ if has_value => Value::Expr(Box::new(parse_value(input, &entry)?)),
        _ => return Err(entry.expected(&entry.name, "a value")),
    };
    Ok(entry)
}

fn parse_value(input: ParseStream<'_>, entry: &Entry) -> Result<Expr> {
    if input.is_empty() || input.peek(Token![,]) {
        return Err(entry.expected(&entry.name, "a value"));
    }
    input.parse().map(ungrouped)
}

/// Without the invisible parentheses around a `$value`.
pub(super) fn ungrouped(mut expr: Expr) -> Expr {
    while let Expr::Group(group) = expr {
        expr = *group.expr;
    }
    expr
}

fn unknown(attribute: Attribute, name: &Ident) -> Error {
    let typed = name.to_string();
    let known = || attribute.names();
    let advice = match nearest(&typed, known()) {
        Some(nearest) => format!("did you mean `{nearest}`?"),
        None => format!("the options are {}", known().collect::<Vec<_>>().join(", ")),
    };
    Error::new(name.span(), format!("unknown option `{typed}`; {advice}"))
}

/// The name that was most likely meant, if any is close.
pub(crate) fn nearest(typed: &str, known: impl Iterator<Item = String>) -> Option<String> {
    let typed = typed.to_lowercase();
    let likeness = |known: &str| {
        let is_part = typed.len() > 3 && known.contains(&typed);
        strsim::normalized_damerau_levenshtein(&typed, known).max(if is_part { 0.6 } else { 0.0 })
    };
    let scored = known.map(|known| (likeness(&known), known)).filter(|&(score, _)| score >= 0.5);
    scored.min_by(|a, b| b.0.total_cmp(&a.0)).map(|(_, known)| known)
}
