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
    type Map;

    #[doc(hidden)]
    fn into_pairs(self) -> Result<impl Iterator<Item = (Self::Key, Self::Value)>, Self::Error>;

    /// Adds a pair. With the first, the map is made with room for the `expected` number.
    #[doc(hidden)]
    fn insert(map: &mut Option<Self::Map>, key: Self::Key, value: Self::Value, expected: usize);

    /// `None` stands for an empty map.
    #[doc(hidden)]
    fn from_map(map: Result<Option<Self::Map>, Self::Error>) -> Self;
}

mod sealed {
    pub trait Sealed {}
}

macro_rules! batched {
    ([$($generics:tt)*] $map:ty, $with_room:expr) => {
        impl<$($generics)*> sealed::Sealed for $map {}

        #[diagnostic::do_not_recommend]
        impl<$($generics)*> Batched for $map {
            type Key = K;
            type Value = V;
            type Error = Infallible;
            type One = Option<V>;
            type Map = $map;

            fn into_pairs(self) -> Result<impl Iterator<Item = (K, V)>, Infallible> {
                Ok(self.into_iter())
            }

            fn insert(map: &mut Option<Self>, key: K, value: V, expected: usize) {
                match map {
                    Some(map) => map.insert(key, value),
                    None => map.insert($with_room(expected)).insert(key, value),
                };
            }

            fn from_map(Ok(map): Result<Option<Self>, Infallible>) -> Self {
                map.unwrap_or_default()
            }
        }

        impl<$($generics)*, E> sealed::Sealed for Result<$map, E> {}

        #[diagnostic::do_not_recommend]
        impl<$($generics)*, E> Batched for Result<$map, E> {
            type Key = K;
            type Value = V;
            type Error = E;
            type One = Result<Option<V>, E>;
            type Map = $map;

            fn into_pairs(self) -> Result<impl Iterator<Item = (K, V)>, E> {
                self.map(<$map>::into_iter)
            }

            fn insert(map: &mut Option<$map>, key: K, value: V, expected: usize) {
                <$map as Batched>::insert(map, key, value, expected);
            }

            fn from_map(map: Result<Option<$map>, E>) -> Self {
                map.map(Option::unwrap_or_default)
            }
        }
    };
}
batched!([K: Hash + Eq, V, S: BuildHasher + Default] HashMap<K, V, S>, |room| {
    HashMap::with_capacity_and_hasher(room, S::default())
});
batched!([K: Hash + Ord, V] BTreeMap<K, V>, |_| BTreeMap::new());
