//! Tells outcomes apart by the return type, and checks the options that depend on it.
//!
//! Generated code calls `(&&&&Probe::<Return>::new()).returns()`. Method resolution tries the
//! impl with the most references first, so aliases are seen through.

use std::convert::Infallible;
use std::marker::PhantomData;

use crate::types::error::{LoadTimeout, SharedError};
use crate::types::error_rules::{ErrorRules, Hook};
use crate::types::outcome::Cacheable;

/// Asks about a type.
pub struct Probe<T: ?Sized>(PhantomData<fn(&T)>);

impl<T: ?Sized> Probe<T> {
    /// Asks about `T`.
    #[inline]
    #[expect(clippy::new_without_default, reason = "only generated code makes one")]
    pub fn new() -> Self {
        Self(PhantomData)
    }
}

impl<T: ?Sized> Clone for Probe<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T: ?Sized> Copy for Probe<T> {}

/// A return type `R`, with its value type `V` and error type `E`.
pub struct Returns<R, V, E>(PhantomData<fn(R, V, E)>);

impl<R, V, E> Returns<R, V, E> {
    pub(super) const NEW: Self = Self(PhantomData);

    /// Asks about the error type.
    #[inline]
    pub fn error(self) -> Probe<E> {
        Probe::new()
    }
}

impl<R, V, E> Clone for Returns<R, V, E> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<R, V, E> Copy for Returns<R, V, E> {}

macro_rules! shape {
    ($name:ident, [$($generics:ident),*], [$($references:tt)*], $type:ty, $error:ty) => {
        /// One shape of return type.
        pub trait $name {
            /// The [`Returns`] of that shape.
            type Returns;
            /// Names the parts of the return type.
            fn returns(&self) -> Self::Returns;
        }

        impl<$($generics),*> $name for $($references)* Probe<$type> {
            type Returns = Returns<$type, V, $error>;

            #[inline]
            fn returns(&self) -> Self::Returns {
                Returns::NEW
            }
        }
    };
}
shape!(ReturnsOptionalResult, [V, E], [&&&], Result<Option<V>, E>, E);
shape!(ReturnsResult, [V, E], [&&], Result<V, E>, E);
shape!(ReturnsOption, [V], [&], Option<V>, Infallible);
shape!(ReturnsValue, [V], [], V, Infallible);

/// An error that can be handed to other callers.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be cached as a negative outcome",
    label = "this caches errors, which must be `Clone + Send + Sync`",
    note = "derive `Clone`, or say how to copy one with `share_error = |error| ..`",
    note = "to cache only \"not found\", return `Result<Option<T>, E>`"
)]
pub trait CachedError {}

#[diagnostic::do_not_recommend]
impl<E: Clone + Send + Sync> CachedError for E {}

/// First choice: waiters get a clone of the error.
pub trait ClonedErrors<E> {
    /// Adds that to rules which have no other way to copy an error.
    fn share(&self, rules: ErrorRules<E>) -> ErrorRules<E>;
}

impl<E: Cacheable> ClonedErrors<E> for &&&Probe<E> {
    #[inline]
    fn share(&self, rules: ErrorRules<E>) -> ErrorRules<E> {
        if rules.can_share() { rules } else { rules.sharing(Hook::Plain(E::clone)) }
    }
}

/// Second choice: those that have queued for too long get its text.
pub trait DescribedErrors<E> {
    /// Adds that.
    fn share(&self, rules: ErrorRules<E>) -> ErrorRules<E>;
}

impl<E: SharedAsText + 'static> DescribedErrors<E> for &&Probe<E> {
    #[inline]
    fn share(&self, rules: ErrorRules<E>) -> ErrorRules<E> {
        rules.describing(E::to_string)
    }
}

/// For an error without a text, as a web handler's often is.
impl<E: From<SharedError> + 'static> DescribedErrors<E> for &Probe<E> {
    #[inline]
    fn share(&self, rules: ErrorRules<E>) -> ErrorRules<E> {
        rules.describing(|_| "the load that this call waited for has failed".to_owned())
    }
}

/// Otherwise: they try again.
pub trait UnsharedErrors<E> {
    /// Leaves the rules as they are.
    #[inline]
    fn share(&self, rules: ErrorRules<E>) -> ErrorRules<E> {
        rules
    }
}

impl<E> UnsharedErrors<E> for Probe<E> {}

/// A return type with a negative outcome.
#[diagnostic::on_unimplemented(
    message = "`negative_ttl` needs a function that can return `None` or `Err`",
    label = "`{Self}` has no negative outcome",
    note = "return an `Option` or a `Result`, or remove `negative_ttl`"
)]
pub trait HasNegatives {}

#[diagnostic::do_not_recommend]
impl<V> HasNegatives for Option<V> {}
#[diagnostic::do_not_recommend]
impl<V, E> HasNegatives for Result<V, E> {}

/// Checks `negative_ttl`.
#[inline]
pub fn has_negatives<R: HasNegatives, V, E>(_: Returns<R, V, E>) {}

/// A return type, and the errors of it that `negative_ttl` alone would cache.
pub trait NegativeErrors<V> {
    /// `Infallible` for none.
    type Error;
}

impl<V> NegativeErrors<V> for V {
    type Error = Infallible;
}

impl<V> NegativeErrors<V> for Option<V> {
    type Error = Infallible;
}

impl<V, E> NegativeErrors<V> for Result<V, E> {
    type Error = E;
}

impl<V, E> NegativeErrors<V> for Result<Option<V>, E> {
    type Error = Infallible;
}

/// Asks about the errors that `negative_ttl` alone would cache.
#[inline]
pub fn negative_errors<R: NegativeErrors<V>, V, E>(_: Returns<R, V, E>) -> Probe<R::Error> {
    Probe::new()
}

/// Checks that errors which are cached can be copied.
#[inline]
pub fn caches_errors<E: CachedError>(_: Probe<E>) {}

/// An error that can stand for a timeout.
#[diagnostic::on_unimplemented(
    message = "`load_timeout` has no way to return a timeout as `{Self}`",
    label = "needs `From<LoadTimeout>`",
    note = "add `impl From<memo_runtime::LoadTimeout> for {Self}`"
)]
pub trait TimesOut: From<LoadTimeout> {}

#[diagnostic::do_not_recommend]
impl<E: From<LoadTimeout>> TimesOut for E {}

/// An error that can leave the task that it arose in.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be handed from one task to another",
    label = "this needs an error that is `Send + Sync`",
    note = "for a boxed error, write `Box<dyn Error + Send + Sync>`"
)]
pub trait Shareable: Send + Sync {}

#[diagnostic::do_not_recommend]
impl<E: Send + Sync> Shareable for E {}

/// An error that a detached load can return.
#[diagnostic::on_unimplemented(
    message = "a detached load cannot hand `{Self}` to its caller",
    label = "this needs an error that is `Send`",
    note = "for a boxed error, write `Box<dyn Error + Send + Sync>`"
)]
pub trait Sendable: Send {}

#[diagnostic::do_not_recommend]
impl<E: Send> Sendable for E {}

impl<E> Probe<E> {
    /// Starts the rules for this error type.
    #[inline]
    pub fn rules(self) -> ErrorRules<E> {
        ErrorRules::default()
    }
}

/// Adds `negative_if`.
#[inline]
pub fn negative_if<E>(mut rules: ErrorRules<E>, picks: fn(&E) -> bool) -> ErrorRules<E> {
    rules.negative_if = Some(Hook::Plain(picks));
    rules
}

/// Adds `share_error`.
#[inline]
pub fn share_error<E: Shareable + 'static>(
    rules: ErrorRules<E>,
    copy: fn(&E) -> E,
) -> ErrorRules<E> {
    rules.sharing(Hook::Plain(copy))
}

/// An error that can be made from the text of another.
#[diagnostic::on_unimplemented(
    message = "`share_error` has no way to make a `{Self}` from the text of another",
    label = "needs `Display` and `From<SharedError>`",
    note = "add `impl From<memo_runtime::SharedError> for {Self}`, or say how to copy one with `share_error = |error| ..`"
)]
pub trait SharedAsText: std::fmt::Display + From<SharedError> {}

#[diagnostic::do_not_recommend]
impl<E: std::fmt::Display + From<SharedError>> SharedAsText for E {}

/// Adds `share_error` without a closure.
#[inline]
pub fn share_error_text<E: SharedAsText + 'static>(rules: ErrorRules<E>) -> ErrorRules<E> {
    rules.sharing_text()
}

/// Adds the error of `load_timeout`.
#[inline]
pub fn load_timeout_error<E: TimesOut>(mut rules: ErrorRules<E>) -> ErrorRules<E> {
    rules.timeout = Some(E::from);
    rules
}

/// Adds the means for `detach` to return an error.
#[inline]
pub fn detach_error<E: Sendable + 'static>(rules: ErrorRules<E>) -> ErrorRules<E> {
    rules.carrying()
}
