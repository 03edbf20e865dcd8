//! An invalidation as a store sees it: a key to delete, and then a notice for the bus.

use std::sync::Arc;

use crate::store::notice::Notice;
use crate::store_tier::entries::generations::{TAG_KEYS, generation_key, tag_key};

#[derive(Clone)]
pub(crate) enum Invalidation {
    /// The entry with this key, in the cache with this prefix.
    Entry {
        prefix: Arc<str>,
        key: Arc<str>,
    },
    /// The cache with this prefix.
    Cache(Arc<str>),
    Tag(Arc<str>),
    /// What too many tags are widened to.
    EveryTag,
}

impl Invalidation {
    /// The key that it deletes. For [`Invalidation::EveryTag`], the start of those keys.
    pub(crate) fn store_key(&self) -> Arc<str> {
        match self {
            Self::Entry { key, .. } => Arc::clone(key),
            Self::Cache(prefix) => generation_key(prefix).into(),
            Self::Tag(tag) => tag_key(tag).into(),
            Self::EveryTag => TAG_KEYS.into(),
        }
    }

    pub(crate) fn is_of_tags(&self) -> bool {
        matches!(self, Self::Tag(_) | Self::EveryTag)
    }

    pub(crate) fn notices(&self) -> Vec<Notice<'_>> {
        match self {
            Self::Entry { key, .. } => vec![Notice::Entry(key)],
            Self::Cache(prefix) => vec![Notice::Cache(prefix)],
            Self::Tag(tag) => vec![Notice::Tag(tag)],
            // Releases that do not know of the first still drop their copies for the second.
            Self::EveryTag => {
                vec![Notice::Tag(crate::context::tags::EVERY_TAG), Notice::Everything]
            }
        }
    }

    /// The one that covers it and all like it, and the start of their keys.
    pub(crate) fn widened(&self) -> (Self, &str) {
        match self {
            Self::Entry { prefix, .. } | Self::Cache(prefix) => {
                (Self::Cache(Arc::clone(prefix)), prefix)
            }
            Self::Tag(_) | Self::EveryTag => (Self::EveryTag, TAG_KEYS),
        }
    }
}
