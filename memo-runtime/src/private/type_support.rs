//! Tells a function's cache what its key and value types allow, for the admin routes and snapshots.
//!
//! Each question is a trait for every answer, found by method resolution as in [`super::returns`].
//! That passes over lifetimes, so none asks for `DeserializeOwned`: `&'static str` would seem to
//! have it, and the function would then not compile.

use super::returns::Probe;
use crate::api::cache::builder::CacheBuilder;
#[cfg(feature = "snapshot")]
use crate::codec::erased::AnyCodec;
use crate::engine::state::type_support::Identity;
#[cfg(feature = "admin")]
use crate::engine::state::type_support::{ReadKey, Show};

/// Asks about a builder's key type.
pub fn key_of<K, V, E>(_: &CacheBuilder<K, V, E>) -> Probe<K> {
    Probe::new()
}

/// The traits that answer one question, best first.
macro_rules! question {
    ($method:ident -> $answer:ty { $($name:ident for [$($references:tt)*] where [$($bounds:tt)*] => $value:expr;)* }) => {$(
        /// One answer about a type.
        pub trait $name<T> {
            /// The answer.
            fn $method(&self) -> Option<$answer>;
        }

        impl<T: $($bounds)*> $name<T> for $($references)* Probe<T> {
            fn $method(&self) -> Option<$answer> {
                $value
            }
        }
    )*};
}

/// The traits, which must be in scope.
pub mod answers {
    use super::*;
    use crate::types::outcome::Cacheable;

    question!(identity -> Identity {
        HashedPlainly for [&&] where [Cacheable + std::hash::Hash + Eq] => Some(Identity::plain::<T>());
        HashedByStructure for [&] where [Cacheable + crate::types::key::structural::Structural<Key = T>] => Some(Identity::structural::<T>());
        NotHashed for [] where [] => None;
    });

    #[cfg(feature = "admin")]
    question!(reader -> ReadKey {
        Readable for [&] where [Cacheable + serde::Deserialize<'static>] => Some(crate::engine::inspect::read::<T>);
        NotReadable for [] where [] => None;
    });

    #[cfg(feature = "admin")]
    question!(shower -> Show {
        ShownAsJson for [&&] where [Cacheable + serde::Serialize] => Some(crate::engine::inspect::serialized::<T>);
        ShownAsDebug for [&] where [Cacheable + std::fmt::Debug] => Some(crate::engine::inspect::debugged::<T>);
        NotShown for [] where [] => None;
    });

    #[cfg(feature = "snapshot")]
    question!(codec -> Box<dyn AnyCodec> {
        Encodable for [&] where [Cacheable + serde::Serialize + serde::Deserialize<'static>] => Some(crate::codec::erased_pack::ErasedPack::of::<T>());
        NotEncodable for [] where [] => None;
    });
}

/// Sets what the admin routes need.
#[cfg(feature = "admin")]
pub fn inspectable<K, V, E>(
    builder: &mut CacheBuilder<K, V, E>,
    identity: Option<Identity>,
    read_key: Option<ReadKey>,
    show_key: Option<Show>,
    show_value: Option<Show>,
) {
    let support = &mut builder.options.support;
    (support.identity, support.read_key, support.show_key, support.show_value) =
        (identity, read_key, show_key, show_value);
}

/// Sets what a snapshot needs.
#[cfg(feature = "snapshot")]
pub fn savable<K, V: crate::types::outcome::Cacheable, E>(
    builder: &mut CacheBuilder<K, V, E>,
    identity: Option<Identity>,
    keys: Option<Box<dyn AnyCodec>>,
    values: Option<Box<dyn AnyCodec>>,
    same: Option<fn(&V, &V) -> bool>,
    tagging: &'static str,
) {
    builder.options.support.tagging = tagging;
    let support = &mut builder.options.support;
    (support.identity, support.key_codec, support.value_codec, support.same_value) =
        (identity, keys, values, same.map(crate::types::erased::Comparison::new));
}
