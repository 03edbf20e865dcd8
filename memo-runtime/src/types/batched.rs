//! What a batch loader can return.

use std::collections::{BTreeMap, HashMap};
use std::convert::Infallible;
use std::hash::{BuildHasher, Hash};

use crate::types::outcome::Outcome;

/// What a batch loader can return: a `HashMap` or a `BTreeMap`, or a `Result` of one.
///
/// It cannot be implemented for other types.
#[diagnostic::on_unimplemented(
    message = "a `batch` function cannot return `{Self}`",
    label = "not a map",
    note = "return a `HashMap` or a `BTreeMap` from each key to its value, or a `Result` of one"
)]
pub trait Batched: Sized + sealed::Sealed {
    /// The map's key.
    type Key: Hash + Eq;
    /// The map's value.
    type Value;
    /// The error, or `Infallible`.
    type Error;
    /// The outcome for one key: `Option<Value>`, or a `Result` of that.
    type One: Outcome<Self::Value, Self::Error>;

    #[doc(hidden)]
    fn into_pairs(self) -> Result<impl Iterator<Item = (Self::Key, Self::Value)>, Self::Error>;

    #[doc(hidden)]
    fn from_pairs(
        pairs: Result<impl IntoIterator<Item = (Self::Key, Self::Value)>, Self::Error>,
    ) -> Self;
}

mod sealed {
    pub trait Sealed {}
}

macro_rules! batched {
    ([$($generics:tt)*] $map:ty) => {
        impl<$($generics)*> sealed::Sealed for $map {}

        #[diagnostic::do_not_recommend]
        impl<$($generics)*> Batched for $map {
            type Key = K;
            type Value = V;
            type Error = Infallible;
            type One = Option<V>;

            fn into_pairs(self) -> Result<impl Iterator<Item = (K, V)>, Infallible> {
                Ok(self.into_iter())
            }

            fn from_pairs(Ok(pairs): Result<impl IntoIterator<Item = (K, V)>, Infallible>) -> Self {
                pairs.into_iter().collect()
            }
        }

        impl<$($generics)*, E> sealed::Sealed for Result<$map, E> {}

        #[diagnostic::do_not_recommend]
        impl<$($generics)*, E> Batched for Result<$map, E> {
            type Key = K;
            type Value = V;
            type Error = E;
            type One = Result<Option<V>, E>;

            fn into_pairs(self) -> Result<impl Iterator<Item = (K, V)>, E> {
                self.map(<$map>::into_iter)
            }

            fn from_pairs(pairs: Result<impl IntoIterator<Item = (K, V)>, E>) -> Self {
                pairs.map(|pairs| pairs.into_iter().collect())
            }
        }
    };
}
batched!([K: Hash + Eq, V, S: BuildHasher + Default] HashMap<K, V, S>);
batched!([K: Hash + Ord, V] BTreeMap<K, V>);
