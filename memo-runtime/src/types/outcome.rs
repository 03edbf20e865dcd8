//! What a load can return: a value, "not found" or an error.

use std::any::Any;
use std::convert::Infallible;
use std::sync::Arc;

/// Every return type, in one shape.
pub(crate) type Loaded<V, E> = Result<Option<V>, E>;

/// A type that a cache can hold: every caller, on any thread, gets a clone.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be cached",
    label = "a cached value must be `Clone + Send + Sync`",
    note = "every caller gets a clone: derive `Clone`, or return the value in an `Arc`"
)]
pub trait Cacheable: Clone + Send + Sync + 'static {}

#[diagnostic::do_not_recommend]
impl<T: Clone + Send + Sync + 'static> Cacheable for T {}

/// What the loader of a [`Cache<K, V, E>`](crate::Cache) can return.
///
/// | Type | Cached for `ttl` | Negative outcome |
/// |---|---|---|
/// | `V` | always | none |
/// | `Option<V>` | `Some` | `None` |
/// | `Result<Option<V>, E>` | `Ok(Some)` | `Ok(None)`, and errors picked by `negative_if` |
/// | `Result<V, E>` | `Ok` | every `Err`, or those picked by `negative_if` |
///
/// It cannot be implemented for other types.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an outcome of a `Cache<_, {V}, {E}>`",
    label = "does not match the cache",
    note = "a `Cache<K, V, E>` loads `Result<V, E>` or `Result<Option<V>, E>`, and a `Cache<K, V>` loads `V` or `Option<V>`"
)]
pub trait Outcome<V, E>: Sized + sealed::Sealed<V, E> {
    #[doc(hidden)]
    const OPTIONAL: bool;

    #[doc(hidden)]
    const FALLIBLE: bool;

    #[doc(hidden)]
    fn into_loaded(self) -> Result<Option<V>, E>;

    /// Never given `Ok(None)` unless `OPTIONAL`.
    #[doc(hidden)]
    fn from_loaded(loaded: Result<Option<V>, E>) -> Self;
}

mod sealed {
    pub trait Sealed<V, E> {}

    impl<V> Sealed<V, super::Infallible> for V {}
    impl<V> Sealed<V, super::Infallible> for Option<V> {}
    impl<V, E> Sealed<V, E> for Result<V, E> {}
    impl<V, E> Sealed<V, E> for Result<Option<V>, E> {}
}

const NOT_OPTIONAL: &str = "`None` is only given to a caller that can return it";

#[diagnostic::do_not_recommend]
impl<V> Outcome<V, Infallible> for V {
    const OPTIONAL: bool = false;
    const FALLIBLE: bool = false;

    fn into_loaded(self) -> Loaded<V, Infallible> {
        Ok(Some(self))
    }

    #[inline]
    fn from_loaded(Ok(value): Loaded<V, Infallible>) -> Self {
        value.expect(NOT_OPTIONAL)
    }
}

#[diagnostic::do_not_recommend]
impl<V> Outcome<V, Infallible> for Option<V> {
    const OPTIONAL: bool = true;
    const FALLIBLE: bool = false;

    fn into_loaded(self) -> Loaded<V, Infallible> {
        Ok(self)
    }

    #[inline]
    fn from_loaded(Ok(value): Loaded<V, Infallible>) -> Self {
        value
    }
}

#[diagnostic::do_not_recommend]
impl<V, E> Outcome<V, E> for Result<V, E> {
    const OPTIONAL: bool = false;
    const FALLIBLE: bool = true;

    fn into_loaded(self) -> Loaded<V, E> {
        self.map(Some)
    }

    #[inline]
    fn from_loaded(loaded: Loaded<V, E>) -> Self {
        loaded.map(|value| value.expect(NOT_OPTIONAL))
    }
}

#[diagnostic::do_not_recommend]
impl<V, E> Outcome<V, E> for Result<Option<V>, E> {
    const OPTIONAL: bool = true;
    const FALLIBLE: bool = true;

    fn into_loaded(self) -> Loaded<V, E> {
        self
    }

    #[inline]
    fn from_loaded(loaded: Loaded<V, E>) -> Self {
        loaded
    }
}

/// An error with its type erased, so that no part of the engine puts bounds on it.
pub(crate) type ErrorCopy = Arc<dyn Any + Send + Sync>;
