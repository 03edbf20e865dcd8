//! The tags by which a value with `follow` is found when something that it depends on changes.
//!
//! A value has one for each of its dependencies, and all those of its dependencies in turn. So
//! nothing has to be looked up in an inner cache, whose entry may be gone.

use crate::context::tags::{ANY_TAG, Tag};
use crate::types::link::Link;

/// What each of them starts with. A letter for its kind follows.
const PREFIX: char = '\u{1}';

/// For a key of a cache in memory, which is named by its address.
pub(crate) fn key(cache: usize, hash: u64) -> Tag {
    format!("{PREFIX}k{cache:x}:{hash:x}").into()
}

/// For whichever key of a cache.
pub(crate) fn any_key(cache: usize) -> Tag {
    format!("{PREFIX}a{cache:x}").into()
}

/// For a cache in memory as a whole.
pub(crate) fn cache(cache: usize) -> Tag {
    format!("{PREFIX}c{cache:x}").into()
}

/// For the entry with this key in a store.
pub(crate) fn entry(store_key: &str) -> Tag {
    format!("{PREFIX}k{store_key}").into()
}

/// For the cache or the tag whose generation has this key in a store.
pub(crate) fn generation(store_key: &str) -> Tag {
    format!("{PREFIX}s{store_key}").into()
}

pub(crate) fn link(link: &Link) -> Tag {
    if link.is_entry { entry(&link.key) } else { generation(&link.key) }
}

/// For a tag that a dependency has.
pub(crate) fn tag(tag: &Tag) -> Tag {
    if is_one(tag) { Tag::clone(tag) } else { format!("{PREFIX}t{tag}").into() }
}

/// Those that invalidating a tag removes.
pub(crate) fn of_invalidated(invalidated: &Tag) -> Vec<Tag> {
    vec![tag(invalidated), tag(&ANY_TAG.into())]
}

pub(crate) fn is_one(tag: &str) -> bool {
    tag.starts_with(PREFIX)
}

/// Whether it stands for one key, and so counts as a dependency.
pub(crate) fn is_key(tag: &str) -> bool {
    tag.strip_prefix(PREFIX).is_some_and(|rest| rest.starts_with('k'))
}

/// What one of them stands for.
#[cfg(feature = "admin")]
pub(crate) enum Subject<'a> {
    /// The address of a cache, and the hash of a key.
    Key(usize, u64),
    /// A key in a store.
    Entry(&'a str),
    Tag(&'a str),
    /// The key of a generation in a store.
    Generation(&'a str),
}

/// `None` for any other tag, and for those that stand for a whole cache in memory.
#[cfg(feature = "admin")]
pub(crate) fn subject(tag: &str) -> Option<Subject<'_>> {
    let (kind, rest) = tag.strip_prefix(PREFIX)?.split_at_checked(1)?;
    let in_memory = || {
        let (cache, hash) = rest.split_once(':')?;
        Some(Subject::Key(
            usize::from_str_radix(cache, 16).ok()?,
            u64::from_str_radix(hash, 16).ok()?,
        ))
    };
    match kind {
        "k" => in_memory().or(Some(Subject::Entry(rest))),
        "t" => Some(Subject::Tag(rest)),
        "s" => Some(Subject::Generation(rest)),
        _ => None,
    }
}
