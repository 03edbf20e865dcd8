//! Owned copies of arguments, for a body that runs as a task or more than once.

use std::borrow::Borrow;
use std::marker::PhantomData;

use crate::types::key::probe::Part;

macro_rules! copyable {
    ($name:ident, $message:literal, $label:literal, $($note:literal),*) => {
        /// An argument that can be copied for one purpose. Each purpose has its own words.
        #[diagnostic::on_unimplemented(message = $message, label = $label, $(note = $note),*)]
        pub trait $name {
            /// The owned copy.
            type Copied;
            /// Makes it.
            fn copy(&self) -> Self::Copied;
        }

        #[diagnostic::do_not_recommend]
        impl<T: ?Sized + ToOwned<Owned: Send>> $name for T {
            type Copied = Copied<T, T::Owned>;

            #[inline]
            fn copy(&self) -> Self::Copied {
                Copied(self.to_owned(), PhantomData)
            }
        }
    };
}
copyable!(
    ForRefresh,
    "a background refresh needs its own copy of this argument, and `{Self}` cannot be copied",
    "not `Clone + Send`",
    "pass it in an `Arc`, or add `inline_refresh` to have the caller run the refresh"
);
copyable!(
    ForDetach,
    "a detached load needs its own copy of this argument, and `{Self}` cannot be copied",
    "not `Clone + Send`",
    "pass it in an `Arc`, or remove `detach`"
);
copyable!(
    ForWrite,
    "a detached write needs its own copy of this argument, and `{Self}` cannot be copied",
    "not `Clone + Send`",
    "pass it in an `Arc`, or remove `detach`"
);
copyable!(
    ForOnce,
    "`#[once]` needs its own copy of this argument, and `{Self}` cannot be copied",
    "not `Clone + Send`",
    "derive `Clone`, or pass it in an `Arc`"
);

/// An argument that can be given to the body of a batch more than once.
#[diagnostic::on_unimplemented(
    message = "a batch may run its body more than once, and `{Self}` cannot be copied for that",
    label = "not `Clone`",
    note = "pass it by reference or in an `Arc`"
)]
pub trait ForBatch: Sized {
    /// Makes a copy.
    fn copy(&self) -> Self;
}

#[diagnostic::do_not_recommend]
impl<T: Clone> ForBatch for T {
    #[inline]
    fn copy(&self) -> T {
        self.clone()
    }
}

/// Names the type of a value that has none written out.
#[inline]
pub fn type_of<T: ?Sized>(_: &T) -> PhantomData<fn(&T)> {
    PhantomData
}

/// Tells inference that a closure's parameter has that type.
#[inline]
pub fn has_type<T: ?Sized>(_: &T, _: PhantomData<fn(&T)>) {}

/// With `cache = ..` the options are not known, so an argument that cannot be copied is no
/// error: the refresh is then inline. First choice: it can be.
pub trait CanCopy<T: ?Sized + ToOwned> {
    /// Says so.
    #[inline]
    fn can_copy(&self) -> bool {
        true
    }

    /// Makes the copy.
    fn try_copy(&self) -> Copied<T, T::Owned>;
}

impl<T: ?Sized + ToOwned<Owned: Send>> CanCopy<T> for &Part<'_, T> {
    fn try_copy(&self) -> Copied<T, T::Owned> {
        Copied(self.0.to_owned(), PhantomData)
    }
}

/// Otherwise.
pub trait CannotCopy<T: ?Sized> {
    /// Says so.
    #[inline]
    fn can_copy(&self) -> bool {
        false
    }

    /// Stands in the branch that is then never taken.
    fn try_copy(&self) -> NoCopy {
        unreachable!("nothing is spawned with an argument that cannot be copied")
    }
}

impl<T: ?Sized> CannotCopy<T> for Part<'_, T> {}

/// The copy of an argument that has none.
pub enum NoCopy {}

impl NoCopy {
    /// See [`Copied::lend`].
    pub fn lend<T: ?Sized>(&self) -> &T {
        match *self {}
    }

    /// See [`Copied::give`].
    pub fn give<T>(self) -> T {
        match self {}
    }
}

/// A task's own copy of an argument of type `T` or `&T`.
pub struct Copied<T: ?Sized, O>(O, PhantomData<fn(&T)>);

impl<T: ?Sized, O: Borrow<T>> Copied<T, O> {
    /// For an argument that is a reference.
    #[inline]
    pub fn lend(&self) -> &T {
        self.0.borrow()
    }

    /// For an argument that is a value.
    #[inline]
    pub fn give(self) -> O {
        self.0
    }
}
