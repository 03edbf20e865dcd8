//! Options as the `cached` crate and moka spell them. They get one error, which has the whole
//! attribute as it should read here.

mod rewrite;
mod written;

use std::fmt::Write;

use proc_macro2::TokenStream;
use syn::ext::IdentExt;
use syn::parse::ParseStream;
use syn::{Error, Ident};

use super::function::Function;
use super::options::{Attribute, Options, skip_item};
use crate::errors::Errors;
use written::List;

/// The options of `cached` 4.1's macros, and of its earlier releases, that have no namesake here.
const OF_CACHED: &[&str] = &[
    "cache_err",
    "cache_none",
    "cache_prefix_block",
    "companions",
    "companions_vis",
    "connection_config",
    "convert",
    "create",
    "disk",
    "disk_dir",
    "durable",
    "expires",
    "force_refresh",
    "in_impl",
    "map_error",
    "max_size",
    "option",
    "redis",
    "refresh",
    "result",
    "result_fallback",
    "shards",
    "size",
    "sync_lock",
    "sync_to_disk_on_cache_change",
    "sync_writes",
    "sync_writes_buckets",
    "time",
    "time_refresh",
    "ttl_millis",
    "ttl_secs",
    "ty",
    "type",
    "unbound",
    "unsync_reads",
    "with_cached_flag",
];
const OF_MOKA: &[&str] = &["max_capacity", "time_to_idle", "time_to_live"];

/// The options of `#[cached]` or `#[once]` that are sound. Each of the others leaves an error.
pub(crate) fn parse_options(
    attribute: Attribute,
    tokens: TokenStream,
    function: &Function,
    errors: &mut Errors,
) -> Options {
    let (error, covered) = find(attribute, tokens.clone(), function).unzip();
    errors.check(error.map_or(Ok(()), Err));
    let mut skip_covered = |input: ParseStream<'_>| {
        let name = Ident::parse_any(&input.fork()).ok()?;
        covered.as_ref()?.contains(&name.to_string()).then(|| skip_item(input))
    };
    Options::parse_list(attribute, tokens, errors, &mut skip_covered)
}

/// The error for an attribute with another crate's options, and the options that it has dealt with.
fn find(
    attribute: Attribute,
    tokens: TokenStream,
    function: &Function,
) -> Option<(Error, Vec<String>)> {
    let list = List::parse(tokens)?;
    let is_in = |names: &[&str], name: &str| names.contains(&name);
    let is_foreign = |option: &&written::Written| {
        is_in(OF_CACHED, &option.name)
            || is_in(OF_MOKA, &option.name)
            || option.quoted_duration().is_some()
    };
    let mut foreign: Vec<_> = list.0.iter().filter(is_foreign).collect();
    // With an option that only we have, the writer knows memo and wants its defaults.
    let is_port = list.0.iter().all(|option| match &*option.name {
        "ttl" => option.quoted_duration().is_some() || option.number().is_some(),
        "key" | "name" => option.string().is_some(),
        name => is_in(OF_CACHED, name) || !attribute.has(name) && !is_in(OF_MOKA, name),
    });
    let is_our_once = attribute == Attribute::Once && !is_port;
    if is_our_once {
        foreign.retain(|option| option.lifetime().is_some());
    }
    let first = foreign.first()?;

    let mut message = match &foreign[..] {
        [only] if only.name == "ttl" => "`ttl` takes an expression without quotes".to_owned(),
        _ => {
            let mut names: Vec<_> =
                foreign.iter().map(|option| format!("`{}`", option.name)).collect();
            let last = names.pop()?;
            let source = match foreign.iter().filter(|own| is_in(OF_MOKA, &own.name)).count() {
                0 => "the `cached` crate",
                all if all == foreign.len() => "moka",
                _ => "other crates",
            };
            match names.is_empty() {
                true => format!("{last} is an option of {source}"),
                false => format!("{} and {last} are written as for {source}", names.join(", ")),
            }
        }
    };
    let rewritten = match attribute {
        _ if is_our_once => rewrite::only_lifetime(&list),
        Attribute::Once => rewrite::of_once(&list, function),
        _ => rewrite::of_cached(&list, function, is_port),
    };
    let is_covered = |option: &&written::Written| {
        foreign.iter().any(|own| own.name == option.name)
            || option.name == "key" && option.string().is_some()
            || is_port && attribute.has(&option.name)
    };
    let (covered, kept): (Vec<_>, Vec<_>) = list.0.iter().partition(is_covered);
    let kept = kept.iter().map(|option| option.text.clone());
    let options: Vec<_> = rewritten.options.into_iter().chain(kept).collect();
    let name = if is_our_once { "once" } else { "cached" };
    let _ = match options.is_empty() {
        true => write!(message, "; here, write\n#[{name}]"),
        false => write!(message, "; here, write\n#[{name}({})]", options.join(", ")),
    };
    for note in rewritten.notes {
        let _ = write!(message, "\n- {note}");
    }
    let covered = covered.into_iter().map(|option| option.name.clone()).collect();
    Some((Error::new(first.span, message), covered))
}
