//! Picks the [`Lookup`](super::Lookup) for an argument by its type.
//!
//! Generated code calls `(&&&&&Part(&argument)).lookup()`. Method resolution tries the impl
//! with the most references first, and passes over one whose bounds do not hold.

use std::hash::Hash;

use crate::types::key::Borrowed;
use crate::types::key::structural::{ByStructure, Structural};

/// One part of a key.
pub struct Part<'a, T: ?Sized>(pub &'a T);

/// A type that can be an argument of a cached function, and so a part of its key.
///
/// Floats can too, and the standard containers of floats and of references.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be part of a cache key",
    label = "a key must be `Hash + Eq + Clone + Send + Sync`",
    note = "derive those, or leave it out of the key with `skip(..)`, or write the key out with `key = ..`"
)]
pub trait CacheKey: Hash + Eq + ToOwned<Owned: Clone + Send + Sync + 'static> {}

#[diagnostic::do_not_recommend]
impl<T: ?Sized + Hash + Eq + ToOwned<Owned: Clone + Send + Sync + 'static>> CacheKey for T {}

/// First choice: standard types, with floats and references inside.
pub trait StructuralPart {
    /// The borrowed form.
    type Lookup;
    /// Borrows the part.
    fn lookup(&self) -> Self::Lookup;
}

impl<'a, T: ?Sized + Structural> StructuralPart for &&&&Part<'a, T> {
    type Lookup = ByStructure<'a, T>;

    #[inline]
    fn lookup(&self) -> Self::Lookup {
        ByStructure(self.0)
    }
}

/// Then: a user's type behind a reference, optional or not.
pub trait ReferencePart {
    /// The borrowed form.
    type Lookup;
    /// Borrows the part.
    fn lookup(&self) -> Self::Lookup;
}

impl<'a, T: ?Sized + CacheKey> ReferencePart for &&&Part<'a, Option<&T>> {
    type Lookup = Option<Borrowed<'a, T, T::Owned>>;

    #[inline]
    fn lookup(&self) -> Self::Lookup {
        self.0.map(Borrowed::new)
    }
}

impl<'a, T: ?Sized + CacheKey> ReferencePart for &&&Part<'a, &T> {
    type Lookup = Borrowed<'a, T, T::Owned>;

    #[inline]
    fn lookup(&self) -> Self::Lookup {
        Borrowed::new(*self.0)
    }
}

/// Then: a user's type.
pub trait PlainPart {
    /// The borrowed form.
    type Lookup;
    /// Borrows the part.
    fn lookup(&self) -> Self::Lookup;
}

impl<'a, T: ?Sized + CacheKey> PlainPart for &&Part<'a, T> {
    type Lookup = Borrowed<'a, T, T::Owned>;

    #[inline]
    fn lookup(&self) -> Self::Lookup {
        Borrowed::new(self.0)
    }
}

/// Last: a type that is no key. It gets one error, as at a failed check.
pub trait RejectedPart<T: ?Sized> {
    /// Never compiles.
    fn lookup<Unknown>(&self) -> Unknown
    where
        T: CacheKey,
    {
        unreachable!()
    }
}

impl<T: ?Sized> RejectedPart<T> for &Part<'_, T> {}
