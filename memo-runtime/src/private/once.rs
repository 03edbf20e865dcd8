//! What the code of `#[once]` uses.

use std::hash::Hash;
use std::marker::PhantomData;

use super::site::{Marker, OnceSite, Pairing};
use crate::api::handle::Takes;
use crate::api::once::Records;
use crate::api::once::builder::OnceBuilder;
use crate::api::once::error::OnceError;
use crate::api::once::handle::{BlockingOnceHandle, OnceHandle};
use crate::api::once::ledger::Arguments;
use crate::types::outcome::Cacheable;

/// A return type that `#[once]` takes.
#[diagnostic::on_unimplemented(
    message = "a `#[once]` function cannot return `{Self}`",
    label = "not a `Result`",
    note = "return a `Result` whose error is `From<OnceError>`, so that a duplicate can be refused",
    note = "for one value whatever the arguments, as the `cached` crate's `#[once]` gives, write `#[cached(key = ())]`"
)]
pub trait OnceResult {
    /// What is recorded.
    type Value;
}

#[diagnostic::do_not_recommend]
impl<V, E> OnceResult for Result<V, E> {
    type Value = V;
}

/// An error that can stand for a [`OnceError`].
#[diagnostic::on_unimplemented(
    message = "`#[once]` has no way to return a `OnceError` as `{Self}`",
    label = "its error needs `From<OnceError>`",
    note = "add `impl From<memo_runtime::OnceError> for {Self}`",
    note = "for one value whatever the arguments, as the `cached` crate's `#[once]` gives, write `#[cached(key = ())]`"
)]
pub trait Refuses: From<OnceError> {}

#[diagnostic::do_not_recommend]
impl<E: From<OnceError>> Refuses for E {}

/// An argument that is compared with a duplicate's, in memory.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be compared with a duplicate's argument",
    label = "not `PartialEq + Send + Sync`",
    note = "derive `PartialEq`, or leave the argument out with `skip(..)`"
)]
pub trait Compared: PartialEq + Send + Sync + 'static {}

#[diagnostic::do_not_recommend]
impl<A: PartialEq + Send + Sync + 'static> Compared for A {}

/// A key that records can have.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be the key of a `#[once]` function",
    label = "not `Hash + Eq`, as a float is not",
    note = "name what identifies a call with `key = ..`; the other arguments are then compared"
)]
pub trait OnceKey: Hash + Eq {}

#[diagnostic::do_not_recommend]
impl<K: Hash + Eq> OnceKey for K {}

/// Keeps the arguments themselves.
pub fn compared<A: Compared>(arguments: A) -> Arguments {
    Arguments::new(arguments)
}

/// The value and error types of a function.
pub struct Recorded<V, E>(pub(super) PhantomData<fn(V, E)>);

impl<V, E> Clone for Recorded<V, E> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<V, E> Copy for Recorded<V, E> {}

type Configure<K, V> = fn(OnceBuilder<K, (), V>) -> OnceBuilder<K, (), V>;

impl<V: Cacheable, E> Recorded<V, E> {
    /// The records of the instantiation that the closure `marker` belongs to.
    pub fn records<M, K: Cacheable + OnceKey>(
        self,
        site: &'static OnceSite,
        _marker: M,
        _: PhantomData<K>,
        pairing: Option<&Pairing>,
        configure: Configure<K, V>,
    ) -> Records<K, V> {
        let made = site.get_or_make(Marker::of::<M>(), pairing, &|path| {
            let mut builder = OnceBuilder::new();
            builder.path = path.to_owned();
            let records = configure(builder).into_records();
            std::sync::Arc::new(records.unwrap_or_else(|error| panic!("{path}: {error}")))
        });
        made.downcast_ref::<Records<K, V>>()
            .expect("an instantiation has one type of record")
            .clone()
    }

    /// Makes the handle of an async function.
    pub fn handle<A, K: Cacheable>(
        self,
        key_of: for<'a> fn(<A as Takes<'a>>::Arguments) -> K,
        records: impl FnOnce(PhantomData<K>) -> Records<K, V>,
    ) -> OnceHandle<A, V>
    where
        A: ?Sized + for<'a> Takes<'a> + 'static,
    {
        OnceHandle::new(records(PhantomData), key_of)
    }
}

/// Says that the function has `key` or `skip`, and no `when`.
pub fn chosen_key<K, V>(mut builder: OnceBuilder<K, (), V>) -> OnceBuilder<K, (), V> {
    builder.has_chosen_key = true;
    builder
}

/// Makes the handle of a sync function.
pub fn blocking_once<A: ?Sized + for<'a> Takes<'a>, V>(
    handle: OnceHandle<A, V>,
) -> BlockingOnceHandle<A, V> {
    BlockingOnceHandle(handle)
}
