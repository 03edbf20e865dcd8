//! The builder's options for a store.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use memo_options::{Settings, parse_duration};
use serde::Serialize;

use crate::api::cache::builder::CacheBuilder;
use crate::api::cache::setting::IntoDuration;
use crate::codec::error::CodecError;
use crate::codec::interface::Codec;
use crate::codec::query_key::QueryKey;
use crate::codec::serde_formats::MessagePack;
use crate::context::events::reporter::Reporter;
use crate::store::as_store::AsStore;
use crate::store::handle::SharedStore;
use crate::store_tier::{Coding, Rules, SharedTier};
use crate::types::error::{ConfigError, Error};
use crate::types::outcome::Cacheable;
use crate::types::time::nanos;

const DEFAULT_LOCAL_TTL: Duration = Duration::from_secs(10);

type KeyOf<K> = fn(&str, &K) -> Result<QueryKey, CodecError>;

pub(crate) struct Sharing<K, V> {
    store: Option<(Result<SharedStore, Error>, KeyOf<K>)>,
    pub(crate) codec: Option<Box<dyn Codec<V>>>,
    pub(crate) same: Option<fn(&V, &V) -> bool>,
    version: String,
}

impl<K, V> Default for Sharing<K, V> {
    fn default() -> Self {
        Self { store: None, codec: None, same: None, version: String::new() }
    }
}

impl<K, V, E> CacheBuilder<K, V, E> {
    /// Puts a store behind the memory tier. The cache then needs a [`name`](Self::name).
    pub fn store(mut self, store: impl AsStore) -> Self
    where
        K: Serialize,
        MessagePack: Codec<V>,
        V: 'static,
    {
        let codec = self.sharing.codec.take();
        self = self.store_with_codec(store, MessagePack);
        self.sharing.codec = codec.or(self.sharing.codec);
        self
    }

    /// [`store`](Self::store) and [`codec`](Self::codec) at once, for a value that the default
    /// codec does not take.
    pub fn store_with_codec(mut self, store: impl AsStore, codec: impl Codec<V>) -> Self
    where
        K: Serialize,
    {
        self.plain.settings.store = true;
        self.sharing.set_store(&store);
        self.codec(codec)
    }

    /// How values become bytes. Default: [`MessagePack`].
    pub fn codec(mut self, codec: impl Codec<V>) -> Self {
        self.plain.settings.codec = true;
        self.sharing.codec = Some(Box::new(codec));
        self
    }

    /// Puts a value in a store or a snapshot only if its decoded copy is the same by this test, which also catches
    /// what `Serialize` leaves out.
    ///
    /// The attribute sees for itself that a value is `PartialEq`. Here, pass `PartialEq::eq`.
    pub fn verify(mut self, same: fn(&V, &V) -> bool) -> Self {
        self.sharing.same = Some(same);
        #[cfg(feature = "snapshot")]
        self.forms.same_value.replace(same);
        self
    }

    /// A part of every store key. Change it when the value's meaning changes.
    pub fn version(mut self, version: impl Display) -> Self {
        self.plain.settings.version = true;
        self.sharing.version = version.to_string();
        self
    }

    /// How long a copy in memory is trusted. Default: 10s. Zero keeps none.
    pub fn local_ttl(mut self, duration: impl IntoDuration) -> Self {
        self.plain.settings.local_ttl = self.plain.read("local_ttl", duration.read(parse_duration));
        self
    }
}

impl<K: Cacheable, V: Cacheable> Sharing<K, V> {
    pub(super) fn into_tier(
        self,
        reporter: &Arc<Reporter>,
        settings: &Settings,
        rules: Rules,
    ) -> Result<Option<Arc<SharedTier<K, V>>>, ConfigError> {
        let (prefix, local_ttl) = (
            QueryKey::prefix(&reporter.name, &self.version),
            settings.local_ttl.value().unwrap_or(DEFAULT_LOCAL_TTL),
        );
        let tier =
            |(store, coding)| SharedTier::new(reporter, store, coding, rules, nanos(local_ttl));
        Ok(self.into_parts(prefix)?.map(tier))
    }
}

type Parts<K, V> = (SharedStore, Coding<K, V>);

impl<K, V> Sharing<K, V> {
    pub(crate) fn set_store(&mut self, store: &impl AsStore)
    where
        K: Serialize,
    {
        self.store = Some((store.to_store(), |prefix, key| QueryKey::with_prefix(prefix, key)));
    }

    /// The store, its namespace and the version.
    pub(super) fn place(&self) -> Option<String> {
        let store = self.store.as_ref()?.0.as_ref().ok()?;
        Some(format!("{} {}", store.identity(), self.version))
    }

    /// Empty without a store.
    pub(super) fn namespace(&self) -> String {
        let store = self.store.as_ref().and_then(|(store, _)| store.as_ref().ok());
        store.map(SharedStore::namespace_name).unwrap_or_default()
    }

    /// `None` without a store.
    pub(crate) fn into_parts(self, prefix: String) -> Result<Option<Parts<K, V>>, ConfigError> {
        let Some(((store, key_of), codec)) = self.store.zip(self.codec) else { return Ok(None) };
        let store = store.map_err(|error| ConfigError {
            option: "store",
            message: format!("`store`: {error}"),
        })?;
        Ok(Some((store, Coding { prefix, key_of, codec, same: self.same })))
    }
}
