//! `batch = ..`: the types that the returned map determines.

use std::marker::PhantomData;

use super::returns::Returns;
use crate::types::batched::Batched;

/// A return type `R` that is a map.
pub struct Map<R>(PhantomData<fn(R)>);

impl<R> Clone for Map<R> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<R> Copy for Map<R> {}

impl<R: Batched> Map<R> {
    pub(super) const NEW: Self = Self(PhantomData);

    /// Names the outcome of one key.
    #[inline]
    pub fn one_key(self) -> Returns<R::One, R::Value, R::Error> {
        Returns::NEW
    }

    /// Names the type of a key where the list may be empty.
    #[inline]
    pub fn no_key<'a>(self) -> Option<&'a R::Key> {
        None
    }

    /// Checks that the list and the map have one type of key.
    #[inline]
    pub fn key(self, key: &impl MapKey<R::Key>) -> &R::Key {
        key.id()
    }
}

/// The owned form of an element of the list.
#[diagnostic::on_unimplemented(
    message = "this list has keys of type `{Self}`, but the returned map has `{Id}`",
    label = "a list of `{Self}`",
    note = "return a map from each element, in its owned form, to its value"
)]
pub trait MapKey<Id> {
    /// Itself.
    fn id(&self) -> &Id;
}

#[diagnostic::do_not_recommend]
impl<Id> MapKey<Id> for Id {
    #[inline]
    fn id(&self) -> &Id {
        self
    }
}
