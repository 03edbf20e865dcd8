//! What an engine can do with its keys and values apart from any call, where their types allow.
//!
//! A call brings its own way to hash and compare its key. A key that comes from an operator or a
//! snapshot has no call, so the cache is told when it is built.

use std::hash::{BuildHasher, Hash};

use foldhash::quality::SeedableRandomState;

#[cfg(feature = "snapshot")]
use crate::codec::erased::AnyCodec;
use crate::types::erased::{Comparison, Erased, ErasedRef};
use crate::types::erased_key::{Feed, Key};
use crate::types::key::AsHash;
use crate::types::key::structural::{ByStructure, Structural};
use crate::types::outcome::Cacheable;

/// Hashes and compares owned keys as calls do.
#[derive(Clone, Copy)]
pub struct Identity {
    feed: Feed,
    hash: fn(&SeedableRandomState, ErasedRef<'_>) -> u64,
    pub(crate) comparison: Comparison,
}

impl Identity {
    pub(crate) fn plain<K: Cacheable + Hash + Eq>() -> Self {
        Self {
            feed: |key, mut hasher| key.downcast::<K>().hash(&mut hasher),
            hash: |hasher, key| hasher.hash_one(key.downcast::<K>()),
            comparison: Comparison::new(K::eq),
        }
    }

    pub(crate) fn structural<K: Cacheable + Structural<Key = K>>() -> Self {
        Self {
            feed: |key, mut hasher| key.downcast::<K>().feed(&mut hasher),
            hash: |hasher, key| hasher.hash_one(AsHash(&ByStructure(key.downcast::<K>()))),
            comparison: Comparison::new(K::same),
        }
    }

    /// The key as a call would have made it, and its hash.
    pub(crate) fn key(self, hasher: &SeedableRandomState, value: Erased) -> (u64, Key) {
        let Self { feed, hash, comparison } = self;
        (hash(hasher, value.as_ref()), Key { value, comparison, feed })
    }
}

/// Makes a key from an operator's text.
#[cfg(feature = "admin")]
pub type ReadKey = fn(&str) -> Option<Erased>;

/// Shows a key or a value to an operator.
#[cfg(feature = "admin")]
pub type Show = fn(ErasedRef<'_>) -> serde_json::Value;

#[derive(Default)]
pub(crate) struct TypeSupport {
    pub(crate) key_type: &'static str,
    #[cfg(feature = "snapshot")]
    pub(crate) value_type: &'static str,
    pub(crate) identity: Option<Identity>,
    #[cfg(feature = "admin")]
    pub(crate) read_key: Option<ReadKey>,
    #[cfg(feature = "admin")]
    pub(crate) show_key: Option<Show>,
    #[cfg(feature = "admin")]
    pub(crate) show_value: Option<Show>,
    #[cfg(feature = "snapshot")]
    pub(crate) key_codec: Option<Box<dyn AnyCodec>>,
    #[cfg(feature = "snapshot")]
    pub(crate) value_codec: Option<Box<dyn AnyCodec>>,
    #[cfg(feature = "snapshot")]
    pub(crate) same_value: Option<Comparison>,
    /// The text of the attribute's `tags`, without spaces. Entries that were saved under other
    /// tags would escape `invalidate_tag`.
    #[cfg(feature = "snapshot")]
    pub(crate) tagging: &'static str,
    /// Held during a save, so that an older one never replaces a newer one's file.
    #[cfg(feature = "snapshot")]
    pub(crate) saving: std::sync::Mutex<()>,
}
