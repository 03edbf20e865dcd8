//! What an engine can do with its keys and values apart from any call, where their types allow.
//!
//! A call brings its own way to hash and compare its key. A key that comes from an operator or a
//! snapshot has no call, so the cache is told when it is built.

use std::hash::{BuildHasher, Hash};

use foldhash::quality::SeedableRandomState;

use crate::types::key::AsHash;
use crate::types::key::structural::{ByStructure, Structural};

/// Hashes and compares owned keys as calls do.
pub struct Identity<K> {
    pub(super) hash: fn(&SeedableRandomState, &K) -> u64,
    pub(super) same: fn(&K, &K) -> bool,
}

impl<K> Identity<K> {
    pub(crate) fn plain() -> Self
    where
        K: Hash + Eq,
    {
        Self { hash: |hasher, key| hasher.hash_one(key), same: K::eq }
    }

    pub(crate) fn structural() -> Self
    where
        K: Structural<Key = K>,
    {
        Self { hash: |hasher, key| hasher.hash_one(AsHash(&ByStructure(key))), same: K::same }
    }
}

impl<K> Clone for Identity<K> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K> Copy for Identity<K> {}

pub(crate) struct Forms<K, V> {
    pub(crate) identity: Option<Identity<K>>,
    #[cfg(feature = "admin")]
    pub(crate) read_key: Option<crate::engine::inspect::Reader<K>>,
    #[cfg(feature = "admin")]
    pub(crate) show_key: Option<crate::engine::inspect::Shower<K>>,
    #[cfg(feature = "admin")]
    pub(crate) show_value: Option<crate::engine::inspect::Shower<V>>,
    #[cfg(feature = "snapshot")]
    pub(crate) key_codec: Option<Box<dyn crate::codec::interface::Codec<K>>>,
    #[cfg(feature = "snapshot")]
    pub(crate) value_codec: Option<Box<dyn crate::codec::interface::Codec<V>>>,
    #[cfg(feature = "snapshot")]
    pub(crate) same_value: Option<fn(&V, &V) -> bool>,
    /// The text of the attribute's `tags`, without spaces. Entries that were saved under other
    /// tags would escape `invalidate_tag`.
    #[cfg(feature = "snapshot")]
    pub(crate) tagging: &'static str,
    /// Held during a save, so that an older one never replaces a newer one's file.
    #[cfg(feature = "snapshot")]
    pub(crate) saving: std::sync::Mutex<()>,
}

impl<K, V> Default for Forms<K, V> {
    fn default() -> Self {
        Self {
            identity: None,
            #[cfg(feature = "admin")]
            read_key: None,
            #[cfg(feature = "admin")]
            show_key: None,
            #[cfg(feature = "admin")]
            show_value: None,
            #[cfg(feature = "snapshot")]
            key_codec: None,
            #[cfg(feature = "snapshot")]
            value_codec: None,
            #[cfg(feature = "snapshot")]
            same_value: None,
            #[cfg(feature = "snapshot")]
            tagging: "",
            #[cfg(feature = "snapshot")]
            saving: Default::default(),
        }
    }
}
