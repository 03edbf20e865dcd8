//! The batch methods of a [`Cache`].

use std::any::TypeId;
use std::hash::Hash;

use crate::api::batch::Batch;
use crate::api::batch::lookups::Lookups;
use crate::api::cache::Cache;
use crate::engine::request::step::Next;
use crate::engine::state::EngineRef;
use crate::types::batched::Batched;
use crate::types::error_rules::ErrorRules;
use crate::types::key::Borrowed;
use crate::types::outcome::Cacheable;

impl<K: Cacheable + Hash + Eq, V: Cacheable, E> Cache<K, V, E> {
    /// Returns the values of many keys, and runs `load` with those that are neither cached nor being
    /// loaded by another call.
    ///
    /// Keys that `load` leaves out are negative outcomes. It runs again if a load that this
    /// call waited for is cancelled or fails.
    ///
    /// ```
    /// use std::collections::BTreeMap;
    /// use memo_runtime::Cache;
    ///
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let squares: Cache<u32, u32> = Cache::builder().build()?;
    /// squares.set(&2, 4).await?;
    ///
    /// let all = squares.get_or_load_many([1, 2, 3], |missing| async move {
    ///     assert_eq!(missing, [1, 3]);
    ///     missing.into_iter().map(|n| (n, n * n)).collect::<BTreeMap<_, _>>()
    /// });
    /// assert_eq!(all.await, BTreeMap::from([(1, 1), (2, 4), (3, 9)]));
    /// # Ok(()) }
    /// ```
    pub async fn get_or_load_many<R, F>(
        &self,
        keys: impl IntoIterator<Item = K>,
        mut load: impl FnMut(Vec<K>) -> F,
    ) -> R
    where
        R: Batched<Key = K, Value = V, Error = E>,
        F: Future<Output = R>,
    {
        let mut batch = match self.batch(keys) {
            Ok(hits) => return hits,
            Err(batch) => batch,
        };
        while batch.next(false).await == Next::Run {
            let missing = batch.elements().collect();
            if let Some(error) = batch.run_with(|| load(missing)).await {
                return error;
            }
        }
        batch.finish()
    }

    /// [`Cache::get_or_load_many`] for a load that owns what it uses, so that refreshes run in
    /// the background and `detach` applies.
    pub async fn get_or_spawn_many<R, F>(
        &self,
        keys: impl IntoIterator<Item = K>,
        mut load: impl FnMut(Vec<K>) -> F,
    ) -> R
    where
        R: Batched<Key = K, Value = V, Error = E> + 'static,
        F: Future<Output = R> + Send + 'static,
    {
        let mut batch = match self.batch(keys) {
            Ok(hits) => return hits,
            Err(batch) => batch,
        };
        loop {
            let next = batch.next(true).await;
            if next == Next::Finish {
                return batch.finish();
            }
            let missing = batch.elements().collect();
            if next == Next::Spawn {
                batch.spawn_with(|| load(missing));
            } else if let Some(error) = batch.run_with(|| load(missing)).await {
                return error;
            }
        }
    }

    pub(super) fn batch<R, I: IntoIterator<Item = K>>(
        &self,
        keys: I,
    ) -> Result<R, Batch<'_, R, K, impl Fn() -> ErrorRules<E> + use<'_, R, K, V, E, I>>>
    where
        R: Batched<Key = K, Value = V, Error = E>,
    {
        let (engine, keys) = (EngineRef::Borrowed(&self.engine), keys.into_iter());
        let mut batch = Lookups::new(engine, || self.errors.clone(), keys.size_hint());
        for key in keys {
            batch.want(&key, &key, &Borrowed::new(&key), false, || None);
        }
        // Every loader of a cache gives the same values, so any of them may run for the others.
        batch.gather(TypeId::of::<()>(), &(), K::clone);
        batch.into_batch()
    }
}
