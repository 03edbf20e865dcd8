//! The builder's options for a store.

use std::fmt::Display;

use serde::Serialize;

use crate::api::cache::builder::CacheBuilder;
use crate::api::cache::typed_option::{StoreCodec, StoreKeys};
use crate::codec::interface::Codec;
use crate::codec::serde_formats::MessagePack;
use crate::store::as_store::AsStore;

impl<K, V, E> CacheBuilder<K, V, E> {
    /// Shares the cache with other processes through a store. The cache then needs a [`name`](Self::name).
    pub fn store(mut self, store: impl AsStore) -> Self
    where
        K: Serialize,
        MessagePack: Codec<V>,
        V: 'static,
    {
        if !self.options.settings.codec {
            self = self.codec(MessagePack);
        }
        self.set_store(&store)
    }

    /// [`store`](Self::store) and [`codec`](Self::codec) at once, for a value that the default
    /// codec does not take.
    pub fn store_with_codec(self, store: impl AsStore, codec: impl Codec<V>) -> Self
    where
        K: Serialize,
    {
        self.set_store(&store).codec(codec)
    }

    fn set_store(mut self, store: &impl AsStore) -> Self
    where
        K: Serialize,
    {
        self.options.settings.store = true;
        self.options.store.store = Some(store.to_store());
        self.typed.push(Box::new(StoreKeys()));
        self
    }

    /// How values become bytes. Default: [`MessagePack`].
    pub fn codec(mut self, codec: impl Codec<V>) -> Self {
        self.options.settings.codec = true;
        self.typed.push(Box::new(StoreCodec(codec)));
        self
    }

    /// Puts a value in a store or a snapshot only if its decoded copy is the same by this test, which also catches
    /// what `Serialize` leaves out.
    ///
    /// Unlike the attribute, a builder cannot detect that the value is `PartialEq`. If it is, pass
    /// `PartialEq::eq`.
    pub fn verify(mut self, same: fn(&V, &V) -> bool) -> Self {
        self.same = Some(same);
        self
    }

    /// A part of every store key. Change it when the value's meaning changes.
    pub fn version(mut self, version: impl Display) -> Self {
        self.options.settings.version = true;
        self.options.store.version = version.to_string();
        self
    }
}
