//! Tells a function's cache what its key and value types allow, for the admin routes and snapshots.
//!
//! Each question is a trait for every answer, found by method resolution as in [`super::returns`].
//! That passes over lifetimes, so none asks for `DeserializeOwned`: `&'static str` would seem to
//! have it, and the function would then not compile.

use super::Probe;
use crate::api::cache::builder::CacheBuilder;
use crate::engine::forms::Identity;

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
    use super::{Identity, Probe};

    question!(identity -> Identity<T> {
        HashedPlainly for [&&] where [std::hash::Hash + Eq] => Some(Identity::plain());
        HashedByStructure for [&] where [crate::types::key::structural::Structural<Key = T>] => Some(Identity::structural());
        NotHashed for [] where [] => None;
    });

    #[cfg(feature = "admin")]
    question!(reader -> fn(&str) -> Option<T> {
        Readable for [&] where [serde::Deserialize<'static>] => Some(crate::engine::inspect::read);
        NotReadable for [] where [] => None;
    });

    #[cfg(feature = "admin")]
    question!(shower -> fn(&T) -> serde_json::Value {
        ShownAsJson for [&&] where [serde::Serialize] => Some(crate::engine::inspect::serialized);
        ShownAsDebug for [&] where [std::fmt::Debug] => Some(crate::engine::inspect::debugged);
        NotShown for [] where [] => None;
    });

    #[cfg(feature = "snapshot")]
    question!(codec -> Box<dyn crate::codec::interface::Codec<T>> {
        Encodable for [&] where [serde::Serialize + serde::Deserialize<'static>] => Some(Box::new(crate::codec::serde_formats::StaticPack));
        NotEncodable for [] where [] => None;
    });
}

/// Sets what the admin routes need.
#[cfg(feature = "admin")]
pub fn inspectable<K, V, E>(
    builder: &mut CacheBuilder<K, V, E>,
    identity: Option<Identity<K>>,
    read_key: Option<fn(&str) -> Option<K>>,
    show_key: Option<fn(&K) -> serde_json::Value>,
    show_value: Option<fn(&V) -> serde_json::Value>,
) {
    let forms = &mut builder.forms;
    (forms.identity, forms.read_key, forms.show_key, forms.show_value) =
        (identity, read_key, show_key, show_value);
}

/// Sets what a snapshot needs.
#[cfg(feature = "snapshot")]
pub fn savable<K, V, E>(
    builder: &mut CacheBuilder<K, V, E>,
    identity: Option<Identity<K>>,
    keys: Option<Box<dyn crate::codec::interface::Codec<K>>>,
    values: Option<Box<dyn crate::codec::interface::Codec<V>>>,
    same: Option<fn(&V, &V) -> bool>,
    tagging: &'static str,
) {
    builder.forms.tagging = tagging;
    let forms = &mut builder.forms;
    (forms.identity, forms.key_codec, forms.value_codec, forms.same_value) =
        (identity, keys, values, same);
}
