//! What an entry depends on, as a lookup shows it.

use serde_json::{Value, json};

use crate::engine::inspect::Dependency;

/// Each has a `kind` and, unless it is a tag, its `cache`. What tells keys or tags apart is there
/// only `with_keys`. That includes a store key, since a guessed key can be checked against its hash.
pub(super) fn listed(dependencies: Vec<Dependency>, with_keys: bool) -> Value {
    let describe = |dependency| {
        let (kind, cache, (field, identity)) = match dependency {
            Dependency::Key { cache, digest } => ("key", cache, ("digest", digest.to_string())),
            Dependency::Entry(key) => ("key", cache_of(&key), ("store_key", key)),
            Dependency::Tag(tag) => ("tag", None, ("tag", tag)),
            Dependency::Token(key) => match cache_of(&key) {
                None => ("tag", None, ("store_key", key)),
                cache => ("cache", cache, ("store_key", key)),
            },
        };
        let mut described = json!({ "kind": kind });
        if kind != "tag" {
            described["cache"] = cache.into();
        }
        if with_keys {
            described[field] = identity.into();
        }
        described
    };
    let mut all: Vec<_> = dependencies.into_iter().map(describe).collect();
    all.sort_by_cached_key(Value::to_string);
    all.into()
}

/// The name in the store key of a cache's entry or token. A tag's token has none.
#[cfg(feature = "store")]
fn cache_of(store_key: &str) -> Option<String> {
    crate::codec::query_key::parse::OwnKey::parse(store_key).map(|key| key.name)
}

#[cfg(not(feature = "store"))]
fn cache_of(_: &str) -> Option<String> {
    None
}
