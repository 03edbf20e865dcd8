//! What `handle = name` returns: an annotated function's cache, by that function's arguments.

use std::fmt;
use std::marker::PhantomData;
use std::pin::pin;
use std::sync::Arc;

use crate::api::cache::setting::{IntoCapacity, IntoDuration};
use crate::api::{call, forced, steering};
use crate::engine::invalidate::Target;
use crate::engine::load::change::Change;
use crate::engine::state::Engine;
use crate::engine::state::hot_keys::HotKey;
use crate::rt::executor::block_on;
use crate::types::cached::Cached;
use crate::types::erased::{Erased, ErasedRef};
use crate::types::error::{ConfigError, Error};
use crate::types::error_rules::{Answer, ErrorRules};
use crate::types::outcome::{Cacheable, Outcome};
use crate::types::stats::Stats;
use crate::types::time::Nanos;

/// Names the arguments that a handle takes, which may borrow for any `'a`.
///
/// The attribute writes it as `dyn for<'a> Takes<'a, Arguments = (&'a str, u64)>`.
pub trait Takes<'a> {
    /// The one argument that the key is made from, or a tuple of them in declared order.
    type Arguments;
}

type Arguments<'a, A> = <A as Takes<'a>>::Arguments;

/// Makes a key from a handle's arguments.
pub(crate) type Locate<A, K> = for<'a> fn(&Engine, Arguments<'a, A>) -> Located<K>;

/// An owned key of type `K`, for a handle to act on.
pub struct Located<K>(pub(crate) Target, pub(crate) PhantomData<fn() -> K>);

/// The cache of an `async fn` with [`#[cached(handle = ..)]`](macro@crate::cached).
///
/// Its methods take the key as the function does: the one argument, or a tuple in declared
/// order, without those in `skip`. With `key = ..` they take the arguments that it names.
/// `K` is the key's owned form and `R` the function's return type.
///
/// ```
/// use memo_runtime::cached;
///
/// #[cached(ttl = "5m", handle = greetings)]
/// async fn greeting(name: &str) -> String {
///     format!("Hello, {name}")
/// }
///
/// # #[tokio::main] async fn main() -> Result<(), memo_runtime::Error> {
/// greetings().set("Ada", "Hi".to_owned()).await?;
/// assert_eq!(greeting("Ada").await, "Hi");
///
/// greetings().invalidate("Ada").await?;
/// assert_eq!(greetings().get("Ada").await, None);
/// assert_eq!(greeting("Ada").await, "Hello, Ada");
/// assert_eq!(greetings().stats().hits, 1);
/// # Ok(()) }
/// ```
pub struct Handle<A: ?Sized + for<'a> Takes<'a>, K, R> {
    pub(crate) engine: Arc<Engine>,
    locate: Locate<A, K>,
    types: Arc<dyn Types<K, R>>,
}

/// The cache of a sync function with [`#[cached(handle = ..)]`](macro@crate::cached). It is a
/// [`Handle`] whose methods are not async.
pub struct BlockingHandle<A: ?Sized + for<'a> Takes<'a>, K, R>(pub(crate) Handle<A, K, R>);

/// What needs the value's and the error's types, which a signature cannot name through an alias.
trait Types<K, R>: Send + Sync {
    fn key(&self, key: Erased) -> K;
    fn outcome(&self, cached: Cached) -> R;
    fn change_for(
        &self,
        engine: &Engine,
        target: &Target,
        outcome: R,
        ttl: Option<Nanos>,
    ) -> Change;
}

struct Typed<V, E>(ErrorRules<E>, PhantomData<fn(V)>);

impl<K: Cacheable, V: Cacheable, E, R: Outcome<V, E>> Types<K, R> for Typed<V, E> {
    fn key(&self, key: Erased) -> K {
        key.downcast()
    }

    fn outcome(&self, cached: Cached) -> R {
        call::outcome(Answer::Cached(cached), self.0.clone())
    }

    fn change_for(
        &self,
        engine: &Engine,
        target: &Target,
        outcome: R,
        ttl: Option<Nanos>,
    ) -> Change {
        call::change_for(engine, target, outcome, &self.0, ttl)
    }
}

impl<A: ?Sized + for<'a> Takes<'a>, K, R> Handle<A, K, R> {
    pub(crate) fn new<V: Cacheable, E: 'static>(
        engine: Arc<Engine>,
        errors: ErrorRules<E>,
        locate: Locate<A, K>,
    ) -> Self
    where
        K: Cacheable,
        R: Outcome<V, E>,
    {
        Self { engine, locate, types: Arc::new(Typed(errors, PhantomData::<fn(V)>)) }
    }

    pub(crate) fn target(&self, key: Arguments<'_, A>) -> Target {
        (self.locate)(&self.engine, key).0
    }

    /// What a call would return without loading. It counts as neither hit nor miss.
    pub fn get(&self, key: Arguments<'_, A>) -> impl Future<Output = Option<R>> + use<A, K, R> {
        let (cache, target) = (self.clone(), self.target(key));
        async move { Some(cache.types.outcome(cache.engine.get(target).await?)) }
    }

    /// Stores an outcome as if the function had returned it. No load that is running
    /// overwrites it. An outcome that would not be cached leaves the key empty.
    ///
    /// # Errors
    ///
    /// See [`Error`].
    pub fn set(
        &self,
        key: Arguments<'_, A>,
        outcome: R,
    ) -> impl Future<Output = Result<(), Error>> + use<A, K, R> {
        let (cache, target) = (self.clone(), self.target(key));
        async move {
            let change = cache.types.change_for(&cache.engine, &target, outcome, None);
            cache.engine.set(target, change).await
        }
    }

    /// [`Handle::set`] with a lifetime of its own, like `"30s"` or a `Duration`. If the cache's `ttl` is
    /// shorter, that applies instead. For a negative outcome the limit is `negative_ttl`.
    ///
    /// # Errors
    ///
    /// See [`Error`]. It is also an error if `ttl` is not a valid duration, and nothing changes then.
    pub fn set_with_ttl<T: IntoDuration>(
        &self,
        key: Arguments<'_, A>,
        outcome: R,
        ttl: T,
    ) -> impl Future<Output = Result<(), Error>> + use<A, K, R, T> {
        let (cache, target, ttl) = (self.clone(), self.target(key), steering::lifetime(ttl));
        async move {
            let change = cache.types.change_for(&cache.engine, &target, outcome, Some(ttl?));
            cache.engine.set(target, change).await
        }
    }

    /// Removes a key. No call that starts afterwards gets a value whose load began before.
    ///
    /// # Errors
    ///
    /// See [`Error`].
    pub fn invalidate(
        &self,
        key: Arguments<'_, A>,
    ) -> impl Future<Output = Result<(), Error>> + use<A, K, R> {
        let (engine, target) = (Arc::clone(&self.engine), self.target(key));
        engine.into_invalidation(Some(target))
    }

    /// [`Handle::invalidate`] for every key.
    ///
    /// # Errors
    ///
    /// See [`Error`].
    pub fn invalidate_all(&self) -> impl Future<Output = Result<(), Error>> + use<A, K, R> {
        Arc::clone(&self.engine).into_invalidation(None)
    }

    /// Makes `call` run the body even if its key is cached, and returns the outcome of that load.
    ///
    /// Other callers get the old value meanwhile, and keep getting it if the load fails.
    /// If `call` calls the function more than once, this applies only to the first of those calls.
    ///
    /// ```
    /// # use memo_runtime::cached;
    /// #[cached(handle = prices)]
    /// async fn price(item: u64) -> u64 {
    ///     item * 100
    /// }
    ///
    /// # #[tokio::main] async fn main() -> Result<(), memo_runtime::Error> {
    /// prices().set(7, 1).await?;
    /// assert_eq!(prices().refresh(price(7)).await, 700);
    /// assert_eq!(price(7).await, 700);
    /// # Ok(()) }
    /// ```
    pub fn refresh<F: Future>(&self, call: F) -> impl Future<Output = F::Output> + use<A, K, R, F> {
        let mut engine = self.engine.address_in_memory();
        async move {
            let mut call = pin!(call);
            std::future::poll_fn(|cx| forced::during(&mut engine, || call.as_mut().poll(cx))).await
        }
    }

    /// Resizes the cache in this process before it returns. Growing keeps every entry, and shrinking
    /// keeps the most used ones. It takes a number or `"unbounded"`.
    ///
    /// ```
    /// #[memo_runtime::cached(handle = squares)]
    /// async fn square(n: u64) -> u64 {
    ///     n * n
    /// }
    ///
    /// # #[tokio::main] async fn main() -> Result<(), memo_runtime::ConfigError> {
    /// for n in 0..100 {
    ///     square(n).await;
    /// }
    /// squares().set_capacity(10)?;
    /// assert!(squares().len() <= 10);
    /// # Ok(()) }
    /// ```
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
    ///
    /// ```
    /// use memo_runtime::{Source, cached, explain};
    ///
    /// #[cached(handle = squares)]
    /// async fn square(n: u64) -> u64 {
    ///     n * n
    /// }
    ///
    /// # #[tokio::main] async fn main() {
    /// square(3).await;
    /// squares().set_bypass(true);
    /// assert_eq!(explain(square(3)).await.1.source(), Source::Bypass);
    /// # }
    /// ```
    pub fn set_bypass(&self, bypass: bool) {
        self.engine.set_bypass(bypass);
    }

    /// A copy of the keys and outcomes in memory that can be served, in no order.
    pub fn iter(&self) -> impl Iterator<Item = (K, R)> + use<A, K, R> {
        let mut entries = Vec::new();
        self.engine.for_each(&mut |key: ErasedRef<'_>, cached| {
            entries.push((self.types.key(key.to_owned()), self.types.outcome(cached)));
        });
        entries.into_iter()
    }

    /// The number of entries in memory, negative and stale ones included.
    pub fn len(&self) -> usize {
        self.stats().entries as usize
    }

    /// Whether [`Handle::len`] is zero.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The counters and the size.
    pub fn stats(&self) -> Stats {
        self.engine.stats()
    }

    /// The keys that are called most, hottest first. Empty without the option `hot_keys`.
    pub fn hot_keys(&self) -> Vec<HotKey<K>> {
        self.engine.hot_keys().into_iter().map(|hot| hot.map(|key| self.types.key(key))).collect()
    }

    /// The `name` option, or the function's full path.
    pub fn name(&self) -> &str {
        self.engine.name()
    }
}

impl<A: ?Sized + for<'a> Takes<'a>, K, R> BlockingHandle<A, K, R> {
    /// See [`Handle::get`].
    pub fn get(&self, key: Arguments<'_, A>) -> Option<R> {
        block_on(self.0.get(key))
    }

    /// See [`Handle::set`].
    ///
    /// # Errors
    ///
    /// See [`Error`].
    pub fn set(&self, key: Arguments<'_, A>, outcome: R) -> Result<(), Error> {
        block_on(self.0.set(key, outcome))
    }

    /// See [`Handle::set_with_ttl`].
    ///
    /// # Errors
    ///
    /// See [`Error`].
    pub fn set_with_ttl(
        &self,
        key: Arguments<'_, A>,
        outcome: R,
        ttl: impl IntoDuration,
    ) -> Result<(), Error> {
        block_on(self.0.set_with_ttl(key, outcome, ttl))
    }

    /// See [`Handle::invalidate`].
    ///
    /// # Errors
    ///
    /// See [`Error`].
    pub fn invalidate(&self, key: Arguments<'_, A>) -> Result<(), Error> {
        block_on(self.0.invalidate(key))
    }

    /// See [`Handle::invalidate_all`].
    ///
    /// # Errors
    ///
    /// See [`Error`].
    pub fn invalidate_all(&self) -> Result<(), Error> {
        block_on(self.0.invalidate_all())
    }

    /// See [`Handle::refresh`]. The call goes in a closure: `prices().refresh(|| price(7))`.
    pub fn refresh<T>(&self, call: impl FnOnce() -> T) -> T {
        forced::during(&mut self.0.engine.address_in_memory(), call)
    }

    /// See [`Handle::set_capacity`].
    ///
    /// # Errors
    ///
    /// The same as for [`Handle::set_capacity`].
    pub fn set_capacity(&self, capacity: impl IntoCapacity) -> Result<(), ConfigError> {
        self.0.set_capacity(capacity)
    }

    /// See [`Handle::set_bypass`].
    pub fn set_bypass(&self, bypass: bool) {
        self.0.set_bypass(bypass);
    }

    /// See [`Handle::iter`].
    pub fn iter(&self) -> impl Iterator<Item = (K, R)> + use<A, K, R> {
        self.0.iter()
    }

    /// See [`Handle::len`].
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// See [`Handle::is_empty`].
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// See [`Handle::stats`].
    pub fn stats(&self) -> Stats {
        self.0.stats()
    }

    /// See [`Handle::hot_keys`].
    pub fn hot_keys(&self) -> Vec<HotKey<K>> {
        self.0.hot_keys()
    }

    /// See [`Handle::name`].
    pub fn name(&self) -> &str {
        self.0.name()
    }
}

impl<A: ?Sized + for<'a> Takes<'a>, K, R> Clone for Handle<A, K, R> {
    fn clone(&self) -> Self {
        Self {
            engine: Arc::clone(&self.engine),
            locate: self.locate,
            types: Arc::clone(&self.types),
        }
    }
}

impl<A: ?Sized + for<'a> Takes<'a>, K, R> Clone for BlockingHandle<A, K, R> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<A: ?Sized + for<'a> Takes<'a>, K, R> fmt::Debug for Handle<A, K, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Handle").field("name", &self.name()).finish_non_exhaustive()
    }
}

impl<A: ?Sized + for<'a> Takes<'a>, K, R> fmt::Debug for BlockingHandle<A, K, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("BlockingHandle").field(&self.0).finish()
    }
}
