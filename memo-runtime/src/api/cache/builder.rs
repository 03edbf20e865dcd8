//! The options of a cache, by the names that the attribute gives them.

use std::convert::Infallible;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use memo_options::{Given, parse_duration, parse_window};
use tokio::task::LocalKey;

use crate::api::cache::options::Options;
use crate::api::cache::setting::{IntoCapacity, IntoDuration, IntoEviction, IntoJitter};
use crate::api::cache::typed_option::{
    KeyWeigher, OnRemove, Tags, TagsFrom, TtlFrom, TypedOption, Weigher,
};
use crate::api::cache::{Cache, errors_need_copies};
use crate::engine::state::config::Jitter;
use crate::memory::table::Shape;
use crate::types::error::{ConfigError, LoadTimeout, SharedError};
use crate::types::error_rules::{ErrorRules, Hook};
use crate::types::outcome::Cacheable;
use crate::types::removal::RemovalCause;

/// Builds a [`Cache`]. Each method is the option of [`#[cached]`](macro@crate::cached) with
/// the same name, where its rules are given in full.
///
/// ```
/// use memo_runtime::Cache;
///
/// let error = Cache::<u64, String>::builder().ttl("5m").revalidate_window("10m").build().unwrap_err();
/// assert_eq!(error.to_string(), "`revalidate_window` (10m) must be shorter than `ttl` (5m)");
/// ```
#[must_use]
pub struct CacheBuilder<K, V, E = Infallible> {
    pub(crate) options: Box<Options>,
    /// In the order in which they were set.
    pub(crate) typed: Vec<Box<dyn TypedOption<K, V>>>,
    #[cfg(feature = "store")]
    pub(crate) same: Option<fn(&V, &V) -> bool>,
    errors: ErrorRules<E>,
}

impl<K, V, E> Cache<K, V, E> {
    /// Starts with no expiry and a capacity of 10,000.
    pub fn builder() -> CacheBuilder<K, V, E> {
        CacheBuilder::new(Options::named("cache"))
    }
}

/// A method for each row of the table that has a doc comment.
macro_rules! methods {
    ($($(#[$doc:meta])* $name:ident $(= $example:expr)? => $kind:ident, $route:ident $(, $rule:expr)*;)*) => {
        $(methods!(@$route $kind $name [$(#[$doc])*]);)*
    };
    (@$route:ident $kind:ident $name:ident []) => {};
    (@Stored $($row:tt)*) => { #[cfg(feature = "store")] methods!(@Builder $($row)*); };
    (@Builder Flag $($row:tt)*) => { methods!($($row)* on: bool = on); };
    (@Builder Switch $($row:tt)*) => { methods!($($row)* on: bool = Given::Value(on)); };
    (@Builder Share $($row:tt)*) => { methods!($($row)* share: f64 = Given::Value(share)); };
    (@Builder Count $($row:tt)*) => { methods!($($row)* limit: impl TryInto<u64> = Given::Value(limit.try_into().unwrap_or(0))); };
    (@Builder Capacity $($row:tt)*) => { methods!($($row)* capacity: impl IntoCapacity => capacity.read()); };
    (@Builder Duration $($row:tt)*) => { methods!($($row)* duration: impl IntoDuration => duration.read(parse_duration)); };
    (@Builder Window $($row:tt)*) => { methods!($($row)* duration: impl IntoDuration => duration.read(parse_window)); };
    // After `=` comes the setting, and after `=>` a `Result` of its value.
    ($name:ident [$($doc:tt)*] $value:ident: $type:ty $(= $setting:expr)? $(=> $result:expr)?) => {
        $($doc)*
        pub fn $name(mut self, $value: $type) -> Self {
            self.options.settings.$name = $($setting)? $(self.options.read(stringify!($name), $result))?;
            self
        }
    };
}

impl<K, V, E> CacheBuilder<K, V, E> {
    pub(crate) fn new(options: Box<Options>) -> Self {
        Self {
            options,
            typed: Vec::new(),
            #[cfg(feature = "store")]
            same: None,
            errors: ErrorRules::default(),
        }
    }

    /// The name in logs, errors and store keys.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.options.rename(name.into());
        self
    }

    memo_options::cache_options!(methods);

    /// Reads each lifetime from its value, capped by `ttl`.
    pub fn ttl_from(mut self, lifetime: impl Fn(&V) -> Duration + Send + Sync + 'static) -> Self {
        self.options.settings.ttl_from = true;
        self.typed.push(Box::new(TtlFrom(lifetime)));
        self
    }

    /// Shortens each lifetime by a random share up to this, or by what a closure returns.
    pub fn jitter(mut self, jitter: impl IntoJitter) -> Self {
        let jitter = jitter.read();
        self.options.settings.jitter =
            if let Jitter::Share(share) = jitter { Given::Value(share) } else { Given::Opaque };
        self.options.jitter = Some(jitter);
        self
    }

    /// Picks the errors that are negative outcomes. Needs [`share_error`](Self::share_error).
    pub fn negative_if(mut self, picks: impl Fn(&E) -> bool + Send + Sync + 'static) -> Self {
        self.options.settings.negative_if = true;
        self.errors.negative_if = Some(Hook::Closure(Arc::new(picks)));
        self
    }

    /// How to copy an error, for the callers that waited for its load and for `negative_ttl`.
    ///
    /// Unlike the attribute, a builder cannot detect that the error is `Clone`. If it is, pass
    /// `Clone::clone`.
    pub fn share_error(mut self, copy: impl Fn(&E) -> E + Send + Sync + 'static) -> Self
    where
        E: Send + Sync + 'static,
    {
        self.errors = self.errors.sharing(Hook::Closure(Arc::new(copy)));
        self
    }

    /// The attribute's `share_error` without a closure: callers that waited for a failed load get
    /// an `E` that is made from a [`SharedError`], which has the text of the load's error. With
    /// `false`, this call changes nothing.
    pub fn share_error_text(mut self, shares: bool) -> Self
    where
        E: fmt::Display + From<SharedError> + 'static,
    {
        if shares {
            self.errors = self.errors.sharing_text();
        }
        self
    }

    /// Copies this tokio task-local into refreshes and detached loads. Call it once for each.
    pub fn carry<T: Clone + Send + 'static>(mut self, local: &'static LocalKey<T>) -> Self {
        self.options.carried.add(local);
        self
    }

    /// Gives up an async load after this long, and any wait for a load. A sync load cannot be
    /// interrupted.
    pub fn load_timeout(mut self, limit: impl IntoDuration) -> Self
    where
        E: From<LoadTimeout>,
    {
        self.errors.timeout = Some(E::from);
        self.limiting_loads(limit)
    }

    /// The half of `load_timeout` that does not depend on the error type.
    pub(crate) fn limiting_loads(mut self, limit: impl IntoDuration) -> Self {
        self.options.settings.load_timeout =
            self.options.read("load_timeout", limit.read(parse_duration));
        self
    }

    /// Runs each load of [`Cache::get_or_spawn`] as a task that outlives its callers.
    pub fn detach(mut self, detach: bool) -> Self
    where
        E: Send + 'static,
    {
        self.errors = self.errors.carrying();
        self.detaching(detach)
    }

    /// The half of `detach` that does not depend on the error type.
    pub(crate) fn detaching(mut self, detach: bool) -> Self {
        self.options.settings.detach = detach;
        self
    }

    /// A value's weight, as any integer. Less than 1 counts as 1.
    pub fn weigher<W: TryInto<u64>>(
        mut self,
        weigh: impl Fn(&V) -> W + Send + Sync + 'static,
    ) -> Self {
        self.options.settings.weigher = true;
        self.typed.push(Box::new(Weigher(move |value: &V| weigh(value).try_into().unwrap_or(1))));
        self
    }

    /// The attribute's `weigher = |key, value| ..`.
    pub fn weigher_with_key<W: TryInto<u64>>(
        mut self,
        weigh: impl Fn(&K, &V) -> W + Send + Sync + 'static,
    ) -> Self {
        self.options.settings.weigher = true;
        self.typed.push(Box::new(KeyWeigher(move |key: &K, value: &V| {
            weigh(key, value).try_into().unwrap_or(1)
        })));
        self
    }

    /// Which entry leaves a full cache. Default: `"adaptive"`.
    pub fn eviction(mut self, eviction: impl IntoEviction) -> Self {
        self.options.settings.eviction = true;
        self.options.eviction =
            self.options.read("eviction", eviction.read()).value().unwrap_or_default();
        self
    }

    /// Calls this closure, outside any lock, for each value that is evicted, expires, is replaced or
    /// is invalidated.
    pub fn on_remove(
        mut self,
        listener: impl Fn(&K, &V, RemovalCause) + Send + Sync + 'static,
    ) -> Self {
        self.typed.push(Box::new(OnRemove(listener)));
        self
    }

    /// Lets the [`admin`](crate::admin) routes read keys, and show keys and values. The attribute
    /// needs no such option, because it detects what its types allow.
    #[cfg(feature = "admin")]
    pub fn inspectable(mut self) -> Self
    where
        K: std::hash::Hash + Eq + serde::Serialize + serde::de::DeserializeOwned,
        V: serde::Serialize,
    {
        self.typed.push(Box::new(crate::api::cache::typed_option::Inspectable()));
        self
    }

    /// Computes tags from each value, for [`invalidate_tag`](crate::invalidate_tag). What the
    /// closure returns cannot borrow from the value, so collect an iterator into a `Vec`.
    pub fn tags_from<T: IntoIterator<Item: ToString>>(
        mut self,
        tags: impl Fn(&V) -> T + Send + Sync + 'static,
    ) -> Self {
        self.options.settings.tags_from = true;
        self.typed.push(Box::new(TagsFrom(move |value: &V| {
            tags(value).into_iter().map(|tag| tag.to_string()).collect()
        })));
        self
    }

    /// Computes tags from each key, for [`invalidate_tag`](crate::invalidate_tag).
    pub fn tags<T>(mut self, tags: impl Fn(&K) -> T + Send + Sync + 'static) -> Self
    where
        T: IntoIterator<Item: Into<String>>,
    {
        self.typed
            .push(Box::new(Tags(move |key: &K| tags(key).into_iter().map(Into::into).collect())));
        self
    }
}

impl<K: Cacheable, V: Cacheable, E> CacheBuilder<K, V, E> {
    /// Makes the cache. Nothing is allocated ahead for its capacity.
    ///
    /// # Errors
    ///
    /// An option that is out of range or does not go with the others, in the words that the
    /// attribute uses at compile time.
    pub fn build(mut self) -> Result<Cache<K, V, E>, ConfigError>
    where
        E: 'static,
    {
        if self.options.settings.store && !self.options.is_named {
            let message =
                "`store` needs a name that tells this cache's keys from others': add `name`"
                    .to_owned();
            return Err(ConfigError { option: "store", message });
        }
        let errors = std::mem::take(&mut self.errors).describing_standard();
        let engine = self.into_options().into_engine(const { &Shape::of::<K, V>() })?;
        if errors.negative_if.is_some() && !errors.can_share() {
            return Err(errors_need_copies("negative_if"));
        }
        Ok(Cache { engine, errors, types: std::marker::PhantomData })
    }

    /// Erases the types. It leaves out the options for errors.
    pub(crate) fn into_options(mut self) -> Box<Options> {
        self.typed.reverse();
        while let Some(option) = self.typed.pop() {
            option.erase(&mut self.options);
        }
        #[cfg(feature = "store")]
        if let Some(same) = self.same {
            self.options.store.comparison = Some(crate::types::erased::Comparison::new(same));
        }
        #[cfg(any(feature = "admin", feature = "snapshot"))]
        {
            self.options.support.key_type = std::any::type_name::<K>();
        }
        #[cfg(feature = "snapshot")]
        {
            self.options.support.value_type = std::any::type_name::<V>();
        }
        self.options
    }
}

impl<K, V, E> fmt::Debug for CacheBuilder<K, V, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CacheBuilder").field("name", &self.options.name).finish_non_exhaustive()
    }
}
