//! What an entry depends on, as a lookup shows it.

use serde_json::{Value, json};

use crate::context::Context;
use crate::context::events::event::KeyDigest;
use crate::context::followed::{self, Subject};
use crate::context::tags::{ANY_TAG, Tag};
use crate::ops::admin::survey::engine;

/// The things whose invalidation removes an entry with these tags. None of them shows a key.
pub(super) fn among(tags: &[Tag]) -> Vec<Subject<'_>> {
    let subjects = tags.iter().filter_map(|tag| followed::subject(tag));
    subjects.filter(|subject| !matches!(subject, Subject::Tag(ANY_TAG))).collect()
}

/// Each has a `kind` and, unless it is a tag, its `cache`. What tells keys or tags apart is there
/// only `with_keys`. That includes a store key, since a guessed key can be checked against its hash.
pub(super) fn listed(context: &Context, dependencies: Vec<Subject<'_>>, with_keys: bool) -> Value {
    let caches = context.caches.all();
    let describe = |dependency| {
        let (kind, cache, (field, identity)) = match dependency {
            Subject::Key(address, hash) => {
                // There is none if that cache has been dropped.
                let cache =
                    caches.iter().find(|cache| engine(cache).address_in_memory() == address);
                let digest = KeyDigest::of(hash as u32).to_string();
                ("key", cache.map(|cache| cache.name().to_owned()), ("digest", digest))
            }
            Subject::Entry(key) => ("key", cache_of(key), ("store_key", key.to_owned())),
            Subject::Tag(tag) => ("tag", None, ("tag", tag.to_owned())),
            Subject::Generation(key) => match cache_of(key) {
                None => ("tag", None, ("store_key", key.to_owned())),
                cache => ("cache", cache, ("store_key", key.to_owned())),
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

/// The name in the store key of a cache's entry or generation. A tag's generation has none.
#[cfg(feature = "store")]
fn cache_of(store_key: &str) -> Option<String> {
    crate::codec::query_key::parse::OwnKey::parse(store_key).map(|key| key.name)
}

#[cfg(not(feature = "store"))]
fn cache_of(_: &str) -> Option<String> {
    None
}
