//! The engine without the macro.

pub(crate) mod blocking;
pub(crate) mod builder;
mod many;
pub(crate) mod options;
pub(crate) mod setting;
#[cfg(feature = "store")]
pub(crate) mod store_options;
pub(crate) mod typed_option;
#[cfg(feature = "store")]
mod with_store;

use std::borrow::Borrow;
use std::convert::Infallible;
use std::fmt;
use std::hash::Hash;
use std::marker::PhantomData;
use std::sync::Arc;

use crate::api::cache::setting::{IntoCapacity, IntoDuration};
use crate::api::call::{self, Call};
use crate::api::steering;
use crate::engine::read::Miss;
use crate::engine::request::step::Next;
use crate::engine::state::hot_keys::HotKey;
use crate::engine::state::{Engine, EngineRef};
use crate::types::erased::Erased;
use crate::types::error::{ConfigError, Error};
use crate::types::error_rules::ErrorRules;
use crate::types::key::{Borrowed, Lookup};
use crate::types::outcome::{Cacheable, Outcome};
use crate::types::stats::Stats;

/// A cache from keys `K` to values `V`, whose loads can fail with `E`.
///
/// It is what [`#[cached]`](macro@crate::cached) is built on, and can be given to it with
/// `cache = ..`. `V` is the value itself: a loader for a `Cache<u64, User, DbError>` returns
/// `Result<User, DbError>` or `Result<Option<User>, DbError>`. See [`Outcome`].
///
/// Clones share their entries. Sync code uses [`Cache::blocking`].
///
/// ```
/// use memo_runtime::Cache;
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let lengths: Cache<String, usize> = Cache::builder().ttl("5m").capacity(1_000).build()?;
///
/// assert_eq!(lengths.get_or_load("four", || async { 4 }).await, 4);
/// assert_eq!(lengths.get_or_load("four", || async { 0 }).await, 4);
///
/// lengths.invalidate("four").await?;
/// assert_eq!(lengths.get("four").await, None);
/// # Ok(()) }
/// ```
pub struct Cache<K, V, E = Infallible> {
    pub(crate) engine: Arc<Engine>,
    pub(crate) errors: ErrorRules<E>,
    types: PhantomData<fn(&mut K, &mut V)>,
}

/// A borrowed form of `K`, as `str` is of `String`, or `K` itself.
pub trait KeyOf<K>: Hash + Eq + ToOwned<Owned = K> {}

impl<K, Q: ?Sized + Hash + Eq + ToOwned<Owned = K>> KeyOf<K> for Q {}

impl<K: Cacheable, V: Cacheable, E> Cache<K, V, E> {
    /// Returns the key's outcome, and runs `load` for it unless it is cached or being loaded.
    ///
    /// `load` runs in this future and may borrow, so the caller also runs any refresh, and `detach`
    /// does not apply. To load in the background, use [`Cache::get_or_spawn`].
    pub async fn get_or_load<Q, R, F>(&self, key: &Q, load: impl FnOnce() -> F) -> R
    where
        K: Borrow<Q>,
        Q: ?Sized + KeyOf<K>,
        R: Outcome<V, E>,
        F: Future<Output = R>,
    {
        let mut call = match self.read(key) {
            Ok(outcome) => return outcome,
            Err(miss) => self.call(miss, &Borrowed::new(key)),
        };
        if call.next(false).await == Next::Run { call.run_with(load).await } else { call.finish() }
    }

    /// [`Cache::get_or_load`] for a load that owns what it uses, so that refreshes run in the
    /// background and `detach` applies.
    ///
    /// ```
    /// use memo_runtime::Cache;
    ///
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let rates: Cache<String, f64, std::io::Error> =
    ///     Cache::builder().ttl("5m").revalidate_window("30s").build()?;
    /// let rate: f64 = rates.get_or_spawn("EUR", || async { Ok(1.25) }).await?;
    /// assert_eq!(rate, 1.25);
    /// # Ok(()) }
    /// ```
    pub async fn get_or_spawn<Q, R, F>(&self, key: &Q, mut load: impl FnMut() -> F) -> R
    where
        K: Borrow<Q>,
        Q: ?Sized + KeyOf<K>,
        R: Outcome<V, E> + 'static,
        F: Future<Output = R> + Send + 'static,
        E: 'static,
    {
        let mut call = match self.read(key) {
            Ok(outcome) => return outcome,
            Err(miss) => self.call(miss, &Borrowed::new(key)),
        };
        loop {
            match call.next(true).await {
                Next::Finish => return call.finish(),
                Next::Run => return call.run_with(load).await,
                Next::Spawn => call.spawn_with(&mut load),
            }
        }
    }

    /// Loads the key anew, whatever is cached, and returns the outcome of that load.
    ///
    /// Other callers get the old value meanwhile, and keep getting it if the load fails.
    pub async fn refresh<Q, R, F>(&self, key: &Q, load: impl FnOnce() -> F) -> R
    where
        K: Borrow<Q>,
        Q: ?Sized + KeyOf<K>,
        R: Outcome<V, E>,
        F: Future<Output = R>,
    {
        let mut call = self.call(self.engine.force(&Borrowed::new(key)), &Borrowed::new(key));
        if call.next(false).await == Next::Run { call.run_with(load).await } else { call.finish() }
    }

    /// The value that a call would get without loading. It counts as neither hit nor miss.
    pub async fn get<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: ?Sized + KeyOf<K>,
    {
        let target = self.engine.target(&Borrowed::new(key));
        self.engine.get(target).await?.into_value().map(Erased::downcast)
    }

    /// Stores an outcome as if a load had returned it. No load that is running overwrites it.
    ///
    /// An outcome that would not be cached leaves the key empty.
    ///
    /// # Errors
    ///
    /// See [`Error`].
    pub async fn set<Q, R>(&self, key: &Q, outcome: R) -> Result<(), Error>
    where
        K: Borrow<Q>,
        Q: ?Sized + KeyOf<K>,
        R: Outcome<V, E>,
    {
        let target = self.engine.target(&Borrowed::new(key));
        let change = call::change_for(&self.engine, &target, outcome, &self.errors, None);
        self.engine.set(target, change).await
    }

    /// [`Cache::set`] with a lifetime of its own, like `"30s"` or a `Duration`. If the cache's `ttl` is
    /// shorter, that applies instead. For a negative outcome the limit is `negative_ttl`.
    ///
    /// # Errors
    ///
    /// See [`Error`]. It is also an error if `ttl` is not a valid duration, and nothing changes then.
    pub async fn set_with_ttl<Q, R>(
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
        let (ttl, target) = (steering::lifetime(ttl)?, self.engine.target(&Borrowed::new(key)));
        let change = call::change_for(&self.engine, &target, outcome, &self.errors, Some(ttl));
        self.engine.set(target, change).await
    }

    /// Removes a key. No call that starts afterwards gets a value whose load began before.
    ///
    /// # Errors
    ///
    /// See [`Error`].
    pub async fn invalidate<Q>(&self, key: &Q) -> Result<(), Error>
    where
        K: Borrow<Q>,
        Q: ?Sized + KeyOf<K>,
    {
        let target = self.engine.target(&Borrowed::new(key));
        self.engine.invalidate(target).await
    }

    /// [`Cache::invalidate`] for every key.
    ///
    /// # Errors
    ///
    /// See [`Error`].
    pub async fn invalidate_all(&self) -> Result<(), Error> {
        self.engine.invalidate_all().await
    }

    /// Resizes the cache in this process before it returns. Growing keeps every entry, and shrinking
    /// keeps the most used ones. It takes a number or `"unbounded"`.
    ///
    /// # Errors
    ///
    /// The capacity is neither a number above zero nor `"unbounded"`. Nothing changes then.
    pub fn set_capacity(&self, capacity: impl IntoCapacity) -> Result<(), ConfigError> {
        steering::capacity(capacity).map(|capacity| self.engine.resize(capacity))
    }

    /// With `true`, every call in this process runs the body, and nothing is read or kept.
    /// `max_loads` and `load_timeout` still apply. Invalidations and `set` still work, so it is safe
    /// to switch back.
    pub fn set_bypass(&self, bypass: bool) {
        self.engine.set_bypass(bypass);
    }

    /// A copy of the keys and values in memory that can be served, in no order.
    pub fn iter(&self) -> impl Iterator<Item = (K, V)> + use<K, V, E> {
        let mut entries = Vec::new();
        self.engine.for_each(&mut |key, cached| {
            entries.extend(
                cached.into_value().map(|value| (K::clone(key.downcast()), value.downcast())),
            );
        });
        entries.into_iter()
    }

    /// The number of entries in memory, negative and stale ones included.
    pub fn len(&self) -> usize {
        self.stats().entries as usize
    }

    /// Whether [`Cache::len`] is zero.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The counters and the size.
    pub fn stats(&self) -> Stats {
        self.engine.stats()
    }

    /// The keys that are called most, hottest first. Empty without the option `hot_keys`.
    pub fn hot_keys(&self) -> Vec<HotKey<K>> {
        self.engine.hot_keys().into_iter().map(|hot| hot.map(Erased::downcast)).collect()
    }

    /// The name that the cache was built with.
    pub fn name(&self) -> &str {
        self.engine.name()
    }

    #[inline]
    fn read<Q, R>(&self, key: &Q) -> Result<R, Miss>
    where
        K: Borrow<Q>,
        Q: ?Sized + KeyOf<K>,
        R: Outcome<V, E>,
    {
        call::read(&self.engine, &Borrowed::new(key), &|| self.errors.clone())
    }

    fn call<'a, R: Outcome<V, E>, L: Lookup<Key = K>>(
        &'a self,
        miss: Miss,
        key: &L,
    ) -> Call<'a, R, V, impl Fn() -> ErrorRules<E> + use<'a, R, L, K, V, E>> {
        self.check_errors_can_be_cached::<R>(&self.errors);
        Call::new(EngineRef::Borrowed(&self.engine), miss, key, || self.errors.clone(), None)
    }

    /// The one rule that the builder cannot check, as it depends on what the loader returns.
    pub(crate) fn check_errors_can_be_cached<R: Outcome<V, E>>(&self, errors: &ErrorRules<E>) {
        let caches_errors = R::FALLIBLE && !R::OPTIONAL && self.engine.keeps_negatives();
        assert!(
            !caches_errors || errors.can_share(),
            "{}: {}",
            self.name(),
            errors_need_copies("negative_ttl")
        );
    }
}

fn errors_need_copies(option: &'static str) -> ConfigError {
    let message = format!(
        "`{option}` caches errors, so it needs a way to copy one: add `.share_error(Clone::clone)`"
    );
    ConfigError { option, message }
}

impl<K, V, E> Clone for Cache<K, V, E> {
    fn clone(&self) -> Self {
        Self { engine: Arc::clone(&self.engine), errors: self.errors.clone(), types: PhantomData }
    }
}

impl<K: Cacheable, V: Cacheable, E> fmt::Debug for Cache<K, V, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache").field("name", &self.name()).finish_non_exhaustive()
    }
}
