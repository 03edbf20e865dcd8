//! The sync front of a [`Cache`].

use std::borrow::Borrow;
use std::fmt;
use std::hash::Hash;

use crate::api::cache::setting::IntoDuration;
use crate::api::cache::{Cache, KeyOf};
use crate::engine::request::step::Next;
use crate::rt::executor::block_on;
use crate::types::batched::Batched;
use crate::types::error::Error;
use crate::types::key::Borrowed;
use crate::types::outcome::{Cacheable, Outcome};

/// A [`Cache`] for sync code, from [`Cache::blocking`]. It needs no runtime.
///
/// Waiting for another call's load blocks the thread, so do not wait here for an async load
/// that needs this thread to go on. Refreshes are inline.
///
/// ```
/// use memo_runtime::Cache;
///
/// let squares: Cache<u64, u64> = Cache::builder().build()?;
/// assert_eq!(squares.blocking().get_or_load(&12, || 12 * 12), 144);
/// assert_eq!(squares.blocking().get(&12), Some(144));
/// # Ok::<(), memo_runtime::ConfigError>(())
/// ```
pub struct BlockingCache<'a, K, V, E>(&'a Cache<K, V, E>);

impl<K: Cacheable, V: Cacheable, E> Cache<K, V, E> {
    /// The same cache, with methods for sync code.
    pub fn blocking(&self) -> BlockingCache<'_, K, V, E> {
        BlockingCache(self)
    }
}

impl<K, V, E> Clone for BlockingCache<'_, K, V, E> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V, E> Copy for BlockingCache<'_, K, V, E> {}

impl<K: Cacheable, V: Cacheable, E> BlockingCache<'_, K, V, E> {
    /// See [`Cache::get_or_load`].
    pub fn get_or_load<Q, R>(&self, key: &Q, load: impl FnOnce() -> R) -> R
    where
        K: Borrow<Q>,
        Q: ?Sized + KeyOf<K>,
        R: Outcome<V, E>,
    {
        self.0
            .read(key)
            .unwrap_or_else(|miss| self.0.call(miss, &Borrowed::new(key)).load_blocking(load))
    }

    /// See [`Cache::get_or_load_many`].
    pub fn get_or_load_many<R>(
        &self,
        keys: impl IntoIterator<Item = K>,
        mut load: impl FnMut(Vec<K>) -> R,
    ) -> R
    where
        K: Hash + Eq,
        R: Batched<Key = K, Value = V, Error = E>,
    {
        let mut batch = match self.0.batch(keys) {
            Ok(hits) => return hits,
            Err(batch) => batch,
        };
        while batch.next_blocking() == Next::Run {
            let missing = batch.elements().collect();
            if let Some(error) = batch.run_blocking(|| load(missing)) {
                return error;
            }
        }
        batch.finish()
    }

    /// See [`Cache::refresh`].
    pub fn refresh<Q, R>(&self, key: &Q, load: impl FnOnce() -> R) -> R
    where
        K: Borrow<Q>,
        Q: ?Sized + KeyOf<K>,
        R: Outcome<V, E>,
    {
        self.0
            .call(self.0.engine.force(&Borrowed::new(key)), &Borrowed::new(key))
            .load_blocking(load)
    }

    /// See [`Cache::get`].
    pub fn get<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: ?Sized + KeyOf<K>,
    {
        block_on(self.0.get(key))
    }

    /// See [`Cache::set`].
    ///
    /// # Errors
    ///
    /// See [`Error`].
    pub fn set<Q, R>(&self, key: &Q, outcome: R) -> Result<(), Error>
    where
        K: Borrow<Q>,
        Q: ?Sized + KeyOf<K>,
        R: Outcome<V, E>,
    {
        block_on(self.0.set(key, outcome))
    }

    /// See [`Cache::set_with_ttl`].
    ///
    /// # Errors
    ///
    /// See [`Error`].
    pub fn set_with_ttl<Q, R>(
        &self,
        key: &Q,
        outcome: R,
        ttl: impl IntoDuration,
    ) -> Result<(), Error>
    where
        K: Borrow<Q>,
        Q: ?Sized + KeyOf<K>,
        R: Outcome<V, E>,
    {
        block_on(self.0.set_with_ttl(key, outcome, ttl))
    }

    /// See [`Cache::invalidate`].
    ///
    /// # Errors
    ///
    /// See [`Error`].
    pub fn invalidate<Q>(&self, key: &Q) -> Result<(), Error>
    where
        K: Borrow<Q>,
        Q: ?Sized + KeyOf<K>,
    {
        block_on(self.0.invalidate(key))
    }

    /// See [`Cache::invalidate_all`].
    ///
    /// # Errors
    ///
    /// See [`Error`].
    pub fn invalidate_all(&self) -> Result<(), Error> {
        block_on(self.0.invalidate_all())
    }
}

impl<K: Cacheable, V: Cacheable, E> fmt::Debug for BlockingCache<'_, K, V, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("BlockingCache").field(self.0).finish()
    }
}
