//! Checks of types that give one error each, however much code depends on the result.
//!
//! Generated code calls `(&&Check(value)).method().resolved()`. Where the types fit, method
//! resolution finds the impl for `&Check`. Otherwise it finds the one for `Check`, whose bound
//! fails in our words and whose result has no known type. Once it has reported an error,
//! the compiler says nothing about code that uses such a value.

use std::marker::PhantomData;

use super::batch::Map;
use super::invalidates::{AnyHandle, ListedCache};
use super::once::{OnceResult, Recorded, Refuses};
use super::returns::{Probe, Returns};
use crate::api::cache::Cache;
use crate::engine::state::EngineRef;
use crate::types::batched::Batched;
use crate::types::outcome::{Cacheable, Outcome};

/// What is checked.
pub struct Check<T>(pub T);

/// Makes the compiler settle a type at once.
pub trait Resolved: Sized {
    /// Itself.
    #[inline]
    fn resolved(self) -> Self {
        self
    }
}

impl<T> Resolved for T {}

macro_rules! check {
    (
        $method:ident, $passes:ident, $fails:ident;
        [$($passes_generics:tt)*] $passes_type:ty => $output:ty, |$value:pat_param| $body:expr;
        [$($generics:tt)*] [$($parameters:ident),*] $type:ty where $checked:ty: $bound:path
    ) => {
        /// The types fit.
        pub trait $passes {
            /// What the check tells.
            type Output;
            /// Passes.
            fn $method(&self) -> Self::Output;
        }

        impl<$($passes_generics)*> $passes for &Check<$passes_type> {
            type Output = $output;

            #[inline]
            fn $method(&self) -> Self::Output {
                let $value = self.0;
                $body
            }
        }

        /// They do not.
        pub trait $fails<$($parameters),*> {
            /// Never compiles.
            fn $method<Unknown>(&self) -> Unknown
            where
                $checked: $bound,
            {
                unreachable!()
            }
        }

        impl<$($generics)*> $fails<$($parameters),*> for Check<$type> {}
    };
}

check! {
    cacheable, IsCacheable, NotCacheable;
    [R, V: Cacheable, E] Returns<R, V, E> => Returns<R, V, E>, |returns| returns;
    [R, V, E] [V] Returns<R, V, E> where V: Cacheable
}

/// A return type with an error.
#[diagnostic::on_unimplemented(
    message = "this option needs a function that returns a `Result`",
    label = "`{Self}` has no error",
    note = "return a `Result`, or remove the option"
)]
pub trait Fallible {}

check! {
    fallible, IsFallible, NotFallible;
    [T, V, E] Returns<Result<T, E>, V, E> => Returns<Result<T, E>, V, E>, |returns| returns;
    [R, V, E] [R] Returns<R, V, E> where R: Fallible
}

check! {
    batched, IsBatched, NotBatched;
    [R: Batched] Probe<R> => Map<R>, |_| Map::NEW;
    [R] [R] Probe<R> where R: Batched
}

check! {
    outcome_of, IsOutcome, NotOutcome;
    ['a, R: Outcome<V, E>, K, V, E] (Probe<R>, &'a Cache<K, V, E>) => Returns<R, V, E>, |_| Returns::NEW;
    ['a, R, K, V, E] [R, V, E] (Probe<R>, &'a Cache<K, V, E>) where R: Outcome<V, E>
}

/// A key that fits a cache.
#[diagnostic::on_unimplemented(
    message = "this function's key is `{Self}`, but its cache's is `{K}`",
    label = "a `Cache<{K}, ..>`",
    note = "the key is the one argument, or a tuple of all, `self` included: leave some out with `skip(..)`, or write `key = ..`"
)]
pub trait Fits<K> {}

check! {
    engine_for, KeyFits, KeyDiffers;
    ['a, K, V, E] (PhantomData<K>, &'a Cache<K, V, E>) => EngineRef<'a>, |(_, cache)| EngineRef::Borrowed(&cache.engine);
    ['a, Own, K, V, E] [Own, K] (PhantomData<Own>, &'a Cache<K, V, E>) where Own: Fits<K>
}

/// A function that `handle = ..` has added. Nothing implements it: it only words the error.
#[diagnostic::on_unimplemented(
    message = "this is not the handle of a `#[cached]` function",
    label = "not a handle",
    note = "give the cached function a handle, like `#[cached(handle = users)]`, and write that name here"
)]
pub trait NamesHandle {}

check! {
    listed_handle, IsHandle, NotHandle;
    [F: Copy + Fn() -> H, H: AnyHandle] F => H::Listed, |handle| handle().listed();
    [F] [F] F where F: NamesHandle
}

/// A key that `#[invalidates]` lists, and that fits its hand-built cache.
#[diagnostic::on_unimplemented(
    message = "this key is `{Self}`, but the cache's is `{K}`",
    label = "not a key of a `Cache<{K}, ..>`",
    note = "give a key of that type, or write `..` for every key"
)]
pub trait IsKey<K> {}

check! {
    listed_cache, ListedKeyFits, ListedKeyDiffers;
    ['a, K, V, E] (PhantomData<K>, &'a Cache<K, V, E>) => ListedCache, |(_, cache)| ListedCache::of(cache);
    ['a, Own, K, V, E] [Own, K] (PhantomData<Own>, &'a Cache<K, V, E>) where Own: IsKey<K>
}

check! {
    recorded, IsRecorded, NotRecorded;
    [V, E] Probe<Result<V, E>> => Recorded<V, E>, |_| Recorded(PhantomData);
    [R] [R] Probe<R> where R: OnceResult
}

check! {
    recordable, IsRecordable, NotRecordable;
    [V: Cacheable, E] Recorded<V, E> => Recorded<V, E>, |recorded| recorded;
    [V, E] [V] Recorded<V, E> where V: Cacheable
}

check! {
    refusing, CanRefuse, CannotRefuse;
    [V, E: Refuses] Recorded<V, E> => Recorded<V, E>, |recorded| recorded;
    [V, E] [E] Recorded<V, E> where E: Refuses
}

#[cfg(feature = "store")]
check! {
    fingerprinted, IsFingerprinted, NotFingerprinted;
    ['a, A: serde::Serialize + ?Sized] &'a A => &'a A, |argument| argument;
    ['a, A] [A] &'a A where A: super::store::Fingerprinted
}
