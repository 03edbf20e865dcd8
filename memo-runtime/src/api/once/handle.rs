//! What `#[once(handle = name)]` returns.

use std::fmt;
use std::sync::Arc;

use crate::api::handle::Takes;
use crate::api::once::Records;
use crate::api::once::error::OnceError;
use crate::api::once::ledger::{Asking, OnceState};
use crate::rt::executor::block_on;
use crate::types::outcome::Cacheable;

type Arguments<'a, A> = <A as Takes<'a>>::Arguments;

/// The records of an `async fn` with [`#[once(handle = ..)]`](macro@crate::once). Its methods
/// take the arguments that the key is made from.
///
/// ```
/// use memo_runtime::{OnceError, OnceState, once};
///
/// #[once(key = order, ttl = "24h", handle = shipments)]
/// async fn ship(order: &str, address: String) -> Result<String, OnceError> {
///     Ok(format!("{order} to {address}"))
/// }
///
/// # #[tokio::main] async fn main() -> Result<(), OnceError> {
/// let label = ship("A-1", "Oslo".into()).await?;
/// assert_eq!(shipments().state("A-1").await?, OnceState::Done(label));
/// assert!(shipments().clear("A-1").await?);
/// # Ok(()) }
/// ```
pub struct OnceHandle<A: ?Sized + for<'a> Takes<'a>, V>(Arc<dyn Operations<A, V>>);

/// A [`OnceHandle`] for a sync function.
pub struct BlockingOnceHandle<A: ?Sized + for<'a> Takes<'a>, V>(pub(crate) OnceHandle<A, V>);

impl<A: ?Sized + for<'a> Takes<'a>, V> Clone for OnceHandle<A, V> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<A: ?Sized + for<'a> Takes<'a>, V> Clone for BlockingOnceHandle<A, V> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

/// Hides the key's type.
trait Operations<A: ?Sized + for<'a> Takes<'a>, V>: Send + Sync {
    fn state(&self, key: Arguments<'_, A>) -> Asking<'static, OnceState<V>>;
    fn clear(&self, key: Arguments<'_, A>) -> Asking<'static, bool>;
}

struct Typed<A: ?Sized + for<'a> Takes<'a>, K, V>(Records<K, V>, for<'a> fn(Arguments<'a, A>) -> K);

impl<A: ?Sized + for<'a> Takes<'a>, K: Cacheable, V: Cacheable> Operations<A, V>
    for Typed<A, K, V>
{
    fn state(&self, key: Arguments<'_, A>) -> Asking<'static, OnceState<V>> {
        let (records, key) = (self.0.clone(), self.1(key));
        Box::pin(async move { records.0.ledger.state(&key).await })
    }

    fn clear(&self, key: Arguments<'_, A>) -> Asking<'static, bool> {
        let (records, key) = (self.0.clone(), self.1(key));
        Box::pin(async move { records.0.ledger.clear(&key).await })
    }
}

impl<A: ?Sized + for<'a> Takes<'a>, V> OnceHandle<A, V> {
    pub(crate) fn new<K: Cacheable>(
        records: Records<K, V>,
        key_of: for<'a> fn(Arguments<'a, A>) -> K,
    ) -> Self
    where
        A: 'static,
        V: Cacheable,
    {
        Self(Arc::new(Typed(records, key_of)))
    }

    /// See [`Once::state`](super::Once::state).
    pub fn state(
        &self,
        key: Arguments<'_, A>,
    ) -> impl Future<Output = Result<OnceState<V>, OnceError>> + Send + use<A, V> {
        self.0.state(key)
    }

    /// See [`Once::clear`](super::Once::clear).
    pub fn clear(
        &self,
        key: Arguments<'_, A>,
    ) -> impl Future<Output = Result<bool, OnceError>> + Send + use<A, V> {
        self.0.clear(key)
    }
}

impl<A: ?Sized + for<'a> Takes<'a>, V> BlockingOnceHandle<A, V> {
    /// See [`Once::state`](super::Once::state).
    ///
    /// # Errors
    ///
    /// The store fails, or the record is unreadable.
    pub fn state(&self, key: Arguments<'_, A>) -> Result<OnceState<V>, OnceError> {
        block_on(self.0.state(key))
    }

    /// See [`Once::clear`](super::Once::clear).
    ///
    /// # Errors
    ///
    /// The store fails, or the body is running now.
    pub fn clear(&self, key: Arguments<'_, A>) -> Result<bool, OnceError> {
        block_on(self.0.clear(key))
    }
}

impl<A: ?Sized + for<'a> Takes<'a>, V> fmt::Debug for OnceHandle<A, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OnceHandle").finish_non_exhaustive()
    }
}

impl<A: ?Sized + for<'a> Takes<'a>, V> fmt::Debug for BlockingOnceHandle<A, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("BlockingOnceHandle").field(&self.0).finish()
    }
}
