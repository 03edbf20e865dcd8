//! `batch = ..`: the types that the returned map determines.

use std::marker::PhantomData;

use super::returns::{Probe, Returns};
use crate::api::batch::lookups::Lookups;
use crate::types::batched::Batched;
use crate::types::error_rules::ErrorRules;
use crate::types::key::Lookup;
use crate::types::outcome::Cacheable;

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

/// An element of a list that can be made from another caller's key.
#[diagnostic::on_unimplemented(
    message = "`gather` needs a list of owned keys, and this one has `{Self}`",
    label = "the body also gets the keys of other callers, which it cannot borrow from them",
    note = "take a list of `{Id}`"
)]
pub trait Gathered<Id> {
    /// A copy of the key.
    fn of(id: &Id) -> Self;
}

#[diagnostic::do_not_recommend]
impl<Id: Clone> Gathered<Id> for Id {
    fn of(id: &Id) -> Self {
        id.clone()
    }
}

/// Lets a batch share runs with the calls of the function that the closure `marker` belongs to.
pub fn gather<R, T, X, M>(
    batch: &mut Lookups<'_, R, T, X>,
    _marker: M,
    others: &impl Lookup,
    element_of: Option<fn(&R::Key) -> T>,
) where
    R: Batched<Key: Cacheable, Value: Cacheable>,
    T: Clone,
    X: Fn() -> ErrorRules<R::Error>,
{
    if let Some(element_of) = element_of {
        batch.gather(typeid::of::<M>(), others, element_of);
    }
}

impl<R: Batched> Map<R> {
    /// How to make an element like this one. For the option `gather`.
    pub fn element_of<T: Gathered<R::Key>>(self, _: Option<&T>) -> Option<fn(&R::Key) -> T> {
        Some(T::of)
    }

    /// Asks whether such an element is the key itself. For `cache = ..`, which may have `gather`.
    pub fn elements<T>(self, _: Option<&T>) -> Probe<(R::Key, T)> {
        Probe::new()
    }
}

/// First choice: the elements are the keys.
pub trait OwnedElements<Id> {
    /// How to make one.
    fn element_of(&self) -> Option<fn(&Id) -> Id>;
}

impl<Id: Clone> OwnedElements<Id> for &Probe<(Id, Id)> {
    fn element_of(&self) -> Option<fn(&Id) -> Id> {
        Some(Id::clone)
    }
}

/// Otherwise the call runs the body by itself.
pub trait BorrowedElements<Id, T> {
    /// None.
    fn element_of(&self) -> Option<fn(&Id) -> T> {
        None
    }
}

impl<Id, T> BorrowedElements<Id, T> for Probe<(Id, T)> {}
