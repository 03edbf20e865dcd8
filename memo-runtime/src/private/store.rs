//! `store = ..`.

pub use inventory::submit;

use super::returns::Probe;
use crate::api::cache::builder::CacheBuilder;
use crate::api::once::builder::OnceBuilder;
use crate::api::once::ledger::Arguments;
use crate::codec::interface::Codec;
pub use crate::codec::serde_formats::MessagePack;
use crate::store::as_store::AsStore;
pub use crate::store_tier::tier::attachment::StoreSite;

/// A key that a store can have.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be the key of a cache with a store",
    label = "every argument in the key must be `Serialize`",
    note = "derive it, or leave the argument out with `skip(..)`, or write the key out with `key = ..`"
)]
pub trait StoreKey: serde::Serialize {}

#[diagnostic::do_not_recommend]
impl<K: serde::Serialize> StoreKey for K {}

/// Sets the store, and what depends on the types.
pub fn store<K: StoreKey, V, E>(
    builder: CacheBuilder<K, V, E>,
    store: &impl AsStore,
    codec: impl Codec<V>,
    same: Option<fn(&V, &V) -> bool>,
) -> CacheBuilder<K, V, E> {
    same.into_iter().fold(builder.store_with_codec(store, codec), CacheBuilder::verify)
}

/// First choice: a value is compared with its decoded copy.
pub trait Comparable<V> {
    /// The comparison.
    fn equality(&self) -> Option<fn(&V, &V) -> bool>;
}

impl<V: PartialEq> Comparable<V> for &Probe<V> {
    fn equality(&self) -> Option<fn(&V, &V) -> bool> {
        Some(V::eq)
    }
}

/// Otherwise the codec's own check must do.
pub trait NotComparable<V> {
    /// None.
    fn equality(&self) -> Option<fn(&V, &V) -> bool> {
        None
    }
}

impl<V> NotComparable<V> for Probe<V> {}

/// [`store`], for `#[once]`.
pub fn once_store<K: StoreKey, V>(
    builder: OnceBuilder<K, (), V>,
    store: &impl AsStore,
    codec: impl Codec<V>,
    same: Option<fn(&V, &V) -> bool>,
) -> OnceBuilder<K, (), V> {
    same.into_iter().fold(builder.store_with_codec(store, codec), OnceBuilder::verify)
}

/// [`value_of`](super::value_of), for `#[once]`.
pub fn once_value_of<K, V>(_: &OnceBuilder<K, (), V>) -> Probe<V> {
    Probe::new()
}

/// An argument that is compared with a duplicate's, in a store.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be compared with the argument of a duplicate in another process",
    label = "not `Serialize`",
    note = "derive it, or leave the argument out with `skip(..)`"
)]
pub trait Fingerprinted {}

/// Keeps the arguments' hash.
pub fn fingerprint(arguments: &impl serde::Serialize) -> Arguments {
    crate::api::once::stored::fingerprint(arguments)
}
