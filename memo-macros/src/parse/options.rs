//! The attribute's list of options, before any is looked into.

use proc_macro2::{TokenStream, TokenTree};
use quote::ToTokens;
use syn::ext::IdentExt;
use syn::parse::discouraged::Speculative;
use syn::parse::{ParseStream, Parser};
use syn::punctuated::Punctuated;
use syn::{Error, Expr, Ident, Result, Token, parenthesized, token};

use super::foreign;
use super::function::Function;
use crate::errors::Errors;
use crate::tokens::is_punct;

#[derive(Clone, Copy, PartialEq)]
enum Form {
    /// `name`, or `name = true` or `false`.
    Flag,
    /// `name = expression`
    Value,
    /// Either of the two.
    FlagOrValue,
    /// `name(a, b)`
    Names,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Attribute {
    Cached,
    Once,
    Invalidates,
}

/// Every option of an attribute, with its form and an example of it.
type Table = &'static [(&'static str, Form, &'static str)];

impl Attribute {
    fn options(self) -> Table {
        match self {
            Self::Cached => CACHED,
            Self::Once => ONCE,
            Self::Invalidates => INVALIDATES,
        }
    }

    fn names(self) -> impl Iterator<Item = String> {
        self.options().iter().map(|(name, ..)| (*name).to_owned())
    }

    pub(super) fn has(self, name: &str) -> bool {
        self.names().any(|known| known == name)
    }

    /// Whether this is one of its options, or one letter away from one.
    pub(super) fn is_near(self, name: &Ident) -> bool {
        self.names().any(|known| strsim::damerau_levenshtein(&name.to_string(), &known) <= 1)
    }
}

const INVALIDATES: Table = &[
    ("tags", Form::Value, "tags = [format!(\"org:{org}\")]"),
    ("detach", Form::Flag, "detach"),
    ("carry", Form::Value, "carry = [TENANT]"),
    ("crate", Form::Value, "crate = my_crate::memo"),
];

const ONCE: Table = &[
    ("name", Form::Value, "name = \"charge\""),
    ("key", Form::Value, "key = request_id"),
    ("skip", Form::Names, "skip(gateway, self)"),
    ("when", Form::Value, "when = key.is_some()"),
    ("ttl", Form::Value, "ttl = \"24h\""),
    ("wait", Form::Value, "wait = \"30s\""),
    ("lease", Form::Value, "lease = \"10s\""),
    ("on_abandoned", Form::Value, "on_abandoned = \"retry\""),
    ("capacity", Form::Value, "capacity = 100_000"),
    ("carry", Form::Value, "carry = [TENANT]"),
    ("store", Form::Value, "store = STORE"),
    ("codec", Form::Value, "codec = Json"),
    ("handle", Form::Value, "handle = charges"),
    ("crate", Form::Value, "crate = my_crate::memo"),
];

const CACHED: Table = &[
    ("ttl", Form::Value, "ttl = \"5m\""),
    ("ttl_from", Form::Value, "ttl_from = |token| token.expires_in"),
    ("sliding", Form::Flag, "sliding"),
    ("jitter", Form::Value, "jitter = 0.1"),
    ("revalidate_window", Form::Value, "revalidate_window = \"30s\""),
    ("refresh_ahead", Form::Value, "refresh_ahead = 0.8"),
    ("stale_while_revalidate", Form::Value, "stale_while_revalidate = \"1m\""),
    ("wait_for_refresh", Form::Value, "wait_for_refresh = \"50ms\""),
    ("stale_if_error", Form::Value, "stale_if_error = \"1h\""),
    ("retry_after", Form::Value, "retry_after = \"5s\""),
    ("negative_ttl", Form::Value, "negative_ttl = \"15s\""),
    ("negative_if", Form::Value, "negative_if = |error| error.is_not_found()"),
    ("load_timeout", Form::Value, "load_timeout = \"2s\""),
    ("detach", Form::Flag, "detach"),
    ("inline_refresh", Form::Flag, "inline_refresh"),
    ("single_flight", Form::Flag, "single_flight = false"),
    ("max_loads", Form::Value, "max_loads = 32"),
    ("carry", Form::Value, "carry = [TENANT]"),
    ("share_error", Form::FlagOrValue, "share_error = |error| error.kind().into()"),
    ("capacity", Form::Value, "capacity = 1_000"),
    ("weigher", Form::Value, "weigher = |page| page.len()"),
    ("eviction", Form::Value, "eviction = \"lru\""),
    ("doorkeeper", Form::Flag, "doorkeeper"),
    ("on_remove", Form::Value, "on_remove = |key, value, cause| .."),
    ("hot_keys", Form::Flag, "hot_keys"),
    ("skip", Form::Names, "skip(db, self)"),
    ("key", Form::Value, "key = (org, id)"),
    ("tags", Form::Value, "tags = [format!(\"org:{org}\")]"),
    ("tags_from", Form::Value, "tags_from = |user| [format!(\"org:{}\", user.org)]"),
    ("follow", Form::Flag, "follow"),
    ("when", Form::Value, "when = !query.is_empty()"),
    ("batch", Form::Value, "batch = ids"),
    ("max_batch", Form::Value, "max_batch = 500"),
    ("gather", Form::Value, "gather = \"2ms\""),
    ("handle", Form::Value, "handle = users"),
    ("cache", Form::Value, "cache = self.users"),
    ("name", Form::Value, "name = \"users\""),
    ("store", Form::Value, "store = STORE"),
    ("version", Form::Value, "version = 2"),
    ("codec", Form::Value, "codec = Json"),
    ("local_ttl", Form::Value, "local_ttl = \"10s\""),
    ("local_fallback", Form::Flag, "local_fallback"),
    ("crate", Form::Value, "crate = my_crate::memo"),
];

/// The options in the order written, each at most once.
pub(crate) struct Options(pub(crate) Vec<Entry>);

pub(crate) struct Entry {
    pub(crate) name: Ident,
    pub(crate) value: Value,
    pub(crate) example: &'static str,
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
        Self(
            entries
                .filter(|entry| {
                    ["handle", "skip", "key", "batch", "crate"]
                        .iter()
                        .any(|name| entry.name == name)
                })
                .collect(),
        )
    }

    pub(crate) fn get(&self, name: &str) -> Option<&Entry> {
        self.0.iter().find(|entry| entry.name == name)
    }

    pub(crate) fn expr(&self, name: &str) -> Option<&Expr> {
        self.get(name).and_then(Entry::expr)
    }

    /// The option, unless it is absent or `= false`.
    pub(crate) fn on(&self, name: &str) -> Option<&Entry> {
        self.get(name).filter(|entry| !matches!(entry.value, Value::Flag(false)))
    }
}

impl Entry {
    pub(crate) fn expr(&self) -> Option<&Expr> {
        if let Value::Expr(expr) = &self.value { Some(expr) } else { None }
    }

    /// An error at the option's name, in a sentence that begins with it.
    pub(crate) fn error(&self, problem: impl std::fmt::Display) -> Error {
        Error::new(self.name.span(), format!("`{}` {problem}", self.name))
    }

    /// An error at `tokens`, which shows how the option is written.
    pub(crate) fn expected(&self, tokens: impl ToTokens, what: &str) -> Error {
        Error::new_spanned(tokens, format!("`{}` takes {what}, like `{}`", self.name, self.example))
    }
}

impl Options {
    /// The options that are sound. Each of the others leaves an error.
    pub(crate) fn parse(
        attribute: Attribute,
        tokens: TokenStream,
        function: &Function,
        errors: &mut Errors,
    ) -> Self {
        let mut covered = Vec::new();
        if let Some(foreign) = foreign::find(attribute, tokens.clone(), function) {
            errors.push(foreign.error);
            covered = foreign.covered;
        }
        let mut skip_covered = |input: ParseStream<'_>| {
            let name = Ident::parse_any(&input.fork()).ok()?;
            covered.contains(&name.to_string()).then(|| skip_item(input))
        };
        Self::parse_list(attribute, tokens, errors, &mut skip_covered)
    }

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
fn skip_item(input: ParseStream<'_>) -> Result<()> {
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
    let &(_, form, example) = attribute
        .options()
        .iter()
        .find(|(known, ..)| name == known)
        .ok_or_else(|| unknown(attribute, &name))?;
    let mut entry = Entry { name, value: Value::Flag(true), example };
    let has_value = input.parse::<Option<Token![=]>>()?.is_some();
    entry.value = match form {
        Form::Value if has_value => Value::Expr(Box::new(parse_value(input, &entry)?)),
        Form::Value => return Err(entry.expected(&entry.name, "a value")),
        Form::Flag | Form::FlagOrValue if !has_value => Value::Flag(true),
        Form::FlagOrValue => match parse_value(input, &entry)? {
            Expr::Lit(syn::ExprLit { lit: syn::Lit::Bool(flag), .. }) => Value::Flag(flag.value),
            other => Value::Expr(Box::new(other)),
        },
        Form::Flag => match parse_value(input, &entry)? {
            Expr::Lit(syn::ExprLit { lit: syn::Lit::Bool(flag), .. }) => Value::Flag(flag.value),
            other => return Err(entry.expected(other, "`true`, `false` or nothing")),
        },
        Form::Names if !has_value && input.peek(token::Paren) => {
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
        Form::Names => return Err(entry.expected(&entry.name, "names of arguments in parentheses")),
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
