//! The options of a cache, by the names that the attribute gives them.

use std::convert::Infallible;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use memo_options::{DurationError, Given, Settings, parse_duration, parse_window};

use crate::api::cache::Cache;
use crate::api::cache::setting::{IntoCapacity, IntoDuration, IntoEviction, IntoJitter};
use crate::context::Context;
use crate::context::events::reporter::Reporter;
use crate::engine::hot_keys::HotKeys;
use crate::engine::{self, Engine, Jitter, TagsOf, ValueHook};
use crate::memory::entry::Pause;
use crate::memory::policy::custom::Eviction;
use crate::memory::{self, OnRemove};
use crate::types::error::{ConfigError, LoadTimeout};
use crate::types::error_rules::{ErrorRules, Hook};
use crate::types::freshness::{Early, Freshness};
use crate::types::outcome::Cacheable;
use crate::types::removal::RemovalCause;
use crate::types::time::{NEVER, nanos};

const DEFAULT_CAPACITY: u64 = 10_000;
const DEFAULT_RETRY_AFTER: Duration = Duration::from_secs(1);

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
    pub(super) plain: Plain,
    #[cfg(feature = "store")]
    pub(super) sharing: crate::api::cache::sharing::Sharing<K, V>,
    #[cfg(any(feature = "admin", feature = "snapshot"))]
    pub(crate) forms: crate::engine::forms::Forms<K, V>,
    ttl_from: Option<ValueHook<V, Duration>>,
    weigher: Option<ValueHook<V, u64>>,
    on_remove: Option<OnRemove<K, V>>,
    tags: Option<TagsOf<K>>,
    errors: ErrorRules<E>,
}

/// The options that depend on no type.
#[derive(Default)]
pub(super) struct Plain {
    name: String,
    is_named: bool,
    type_arguments: String,
    pub(super) settings: Settings,
    jitter: Option<Jitter>,
    eviction: Eviction,
    detach: bool,
    hot_keys: bool,
    /// The first value that could not be read.
    error: Option<ConfigError>,
}

impl Plain {
    pub(super) fn read<T>(&mut self, option: &'static str, value: Result<T, String>) -> Given<T> {
        ConfigError::note(&mut self.error, option, value)
    }

    fn check(&mut self) -> Result<Freshness, ConfigError> {
        if let Some(error) = self.error.take() {
            return Err(error);
        }
        let settings = &self.settings;
        settings.check().map_err(ConfigError::of)?;
        let or_zero = |duration: Given<Duration>| duration.value().map_or(0, nanos);
        Ok(Freshness {
            ttl: settings.ttl.value().map_or(NEVER, nanos),
            negative_ttl: or_zero(settings.negative_ttl),
            sliding: settings.sliding,
            early: match (or_zero(settings.revalidate_window), settings.refresh_ahead.value()) {
                (_, Some(share)) => Early::Ahead(share),
                (0, None) => Early::Never,
                (window, None) => Early::Window(window),
            },
            stale_while_revalidate: or_zero(settings.stale_while_revalidate),
            stale_if_error: or_zero(settings.stale_if_error),
        })
    }
}

type Parser = fn(&str) -> Result<Duration, DurationError>;

/// A method for each option that is a duration.
macro_rules! durations {
    ($($(#[$doc:meta])* $option:ident: $parser:expr;)*) => {$(
        $(#[$doc])*
        pub fn $option(mut self, duration: impl IntoDuration) -> Self {
            self.plain.settings.$option = self.plain.read(stringify!($option), duration.read($parser as Parser));
            self
        }
    )*};
}

impl<K, V, E> CacheBuilder<K, V, E> {
    pub(crate) fn new(name: String) -> Self {
        let plain = Plain { name, ..Plain::default() };
        Self {
            plain,
            #[cfg(feature = "store")]
            sharing: Default::default(),
            #[cfg(any(feature = "admin", feature = "snapshot"))]
            forms: crate::engine::forms::Forms::default(),
            ttl_from: None,
            weigher: None,
            on_remove: None,
            tags: None,
            errors: ErrorRules::default(),
        }
    }

    /// Notes the type arguments in a function's path. A store's keys have them even if `name`
    /// replaces the path, so that instantiations stay apart.
    pub(crate) fn instantiated_as(mut self, path: &str) -> Self {
        self.plain.type_arguments = crate::types::paths::type_arguments(path);
        self
    }

    /// Where in which store its entries are, unless it has none or a `name` says whom it shares with.
    pub(crate) fn unchosen_place(&self) -> Option<String> {
        // Each instantiation may open the same store anew.
        if self.plain.type_arguments.contains("{{closure}}") {
            return self.plain.settings.store.then(String::new);
        }
        #[cfg(feature = "store")]
        if !self.plain.is_named {
            return self.sharing.place();
        }
        None
    }

    /// The name in logs, errors and store keys.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        (self.plain.name, self.plain.is_named) = (name.into() + &self.plain.type_arguments, true);
        self
    }

    durations! {
        /// The lifetime of a value. Without it, a value lasts until it is evicted.
        ttl: parse_duration;
        /// In this last stretch of a value's lifetime, hits refresh it with a rising probability.
        revalidate_window: parse_duration;
        /// After expiry, serves the old value for this long, or `"forever"`, while one refresh runs.
        stale_while_revalidate: parse_window;
        /// With `stale_while_revalidate`: waits this long for the fresh value before taking the old one.
        wait_for_refresh: parse_duration;
        /// After expiry, serves the old value for this long, or `"forever"`, if the load fails.
        stale_if_error: parse_window;
        /// While an old value can be served, pauses this long after a failed load. Default: 1s.
        retry_after: parse_duration;
        /// The lifetime of a negative outcome. Without it, those are not cached.
        ///
        /// For a loader that returns `Result<V, E>` the negative outcomes are errors, so the
        /// cache needs [`share_error`](Self::share_error) too. Without it that loader's
        /// first miss panics.
        negative_ttl: parse_duration;
    }

    /// Reads each lifetime from its value, capped by `ttl`.
    pub fn ttl_from(mut self, lifetime: impl Fn(&V) -> Duration + Send + Sync + 'static) -> Self {
        self.plain.settings.ttl_from = true;
        self.ttl_from = Some(Box::new(lifetime));
        self
    }

    /// Has a hit restart the lifetime.
    pub fn sliding(mut self, sliding: bool) -> Self {
        self.plain.settings.sliding = sliding;
        self
    }

    /// Shortens each lifetime by a random share up to this, or by what a closure returns.
    pub fn jitter(mut self, jitter: impl IntoJitter) -> Self {
        let jitter = jitter.read();
        self.plain.settings.jitter =
            if let Jitter::Share(share) = jitter { Given::Value(share) } else { Given::Opaque };
        self.plain.jitter = Some(jitter);
        self
    }

    /// Has the first hit after this share of the lifetime refresh the value.
    pub fn refresh_ahead(mut self, share: f64) -> Self {
        self.plain.settings.refresh_ahead = Given::Value(share);
        self
    }

    /// Picks the errors that are negative outcomes. Needs [`share_error`](Self::share_error).
    pub fn negative_if(mut self, picks: impl Fn(&E) -> bool + Send + Sync + 'static) -> Self {
        self.plain.settings.negative_if = true;
        self.errors.negative_if = Some(Hook::Closure(Arc::new(picks)));
        self
    }

    /// How to copy an error, for the callers that waited for its load and for `negative_ttl`.
    ///
    /// The attribute sees for itself that an error is `Clone`. Here, pass `Clone::clone`.
    pub fn share_error(mut self, copy: impl Fn(&E) -> E + Send + Sync + 'static) -> Self
    where
        E: Send + Sync + 'static,
    {
        self.errors = self.errors.sharing(Hook::Closure(Arc::new(copy)));
        self
    }

    /// Gives up an async load after this long. A sync one cannot be interrupted.
    pub fn load_timeout(mut self, limit: impl IntoDuration) -> Self
    where
        E: From<LoadTimeout>,
    {
        self.errors.timeout = Some(E::from);
        self.limiting_loads(limit)
    }

    /// The half of `load_timeout` that does not depend on the error type.
    pub(crate) fn limiting_loads(mut self, limit: impl IntoDuration) -> Self {
        self.plain.settings.load_timeout =
            self.plain.read("load_timeout", limit.read(parse_duration));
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
        self.plain.detach = detach;
        self
    }

    /// Has the caller that draws a refresh run it, so that nothing is spawned.
    pub fn inline_refresh(mut self, inline: bool) -> Self {
        self.plain.settings.inline_refresh = inline;
        self
    }

    /// With `false`, every miss runs the loader.
    pub fn single_flight(mut self, single_flight: bool) -> Self {
        self.plain.settings.every_miss_loads = !single_flight;
        self
    }

    /// The most entries, or with a `weigher` their total weight. Default: 10,000.
    pub fn capacity(mut self, capacity: impl IntoCapacity) -> Self {
        self.plain.settings.capacity = self.plain.read("capacity", capacity.read());
        self
    }

    /// A value's weight, as any integer. Less than 1 counts as 1.
    pub fn weigher<W: TryInto<u64>>(
        mut self,
        weigh: impl Fn(&V) -> W + Send + Sync + 'static,
    ) -> Self {
        self.plain.settings.weigher = true;
        self.weigher = Some(Box::new(move |value| weigh(value).try_into().unwrap_or(1)));
        self
    }

    /// Which entry leaves a full cache. Default: `"adaptive"`.
    pub fn eviction(mut self, eviction: impl IntoEviction) -> Self {
        self.plain.settings.eviction = true;
        self.plain.eviction =
            self.plain.read("eviction", eviction.read()).value().unwrap_or_default();
        self
    }

    /// When the cache is full, admits a key only the second time that it is loaded.
    pub fn doorkeeper(mut self, doorkeeper: bool) -> Self {
        self.plain.settings.doorkeeper = doorkeeper;
        self
    }

    /// Is told of each value that leaves, outside any lock.
    pub fn on_remove(
        mut self,
        listener: impl Fn(&K, &V, RemovalCause) + Send + Sync + 'static,
    ) -> Self {
        self.on_remove = Some(Box::new(listener));
        self
    }

    /// Counts the keys that are called most, for [`Cache::hot_keys`].
    pub fn hot_keys(mut self, hot_keys: bool) -> Self {
        self.plain.hot_keys = hot_keys;
        self
    }

    /// Lets the [`admin`](crate::admin) routes read keys, and show keys and values. The attribute
    /// sees for itself what its types allow.
    #[cfg(feature = "admin")]
    pub fn inspectable(mut self) -> Self
    where
        K: std::hash::Hash + Eq + serde::Serialize + serde::de::DeserializeOwned,
        V: serde::Serialize,
    {
        use engine::inspect::{read, serialized};
        let identity = Some(crate::engine::forms::Identity::plain());
        crate::__private::inspectable(
            &mut self,
            identity,
            Some(read),
            Some(serialized),
            Some(serialized),
        );
        self
    }

    /// A key's tags, for [`invalidate_tag`](crate::invalidate_tag).
    pub fn tags<T>(mut self, tags: impl Fn(&K) -> T + Send + Sync + 'static) -> Self
    where
        T: IntoIterator<Item: Into<String>>,
    {
        self.tags = Some(Box::new(move |key| tags(key).into_iter().map(Into::into).collect()));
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
        if self.plain.settings.store && !self.plain.is_named {
            let message =
                "`store` needs a name that tells this cache's keys from others': add `name`"
                    .to_owned();
            return Err(ConfigError { option: "store", message });
        }
        let errors = std::mem::take(&mut self.errors).restoring();
        let engine = self.into_engine()?;
        if errors.negative_if.is_some() && !errors.can_share() {
            return Err(errors_need_copies("negative_if"));
        }
        Ok(Cache { engine, errors })
    }

    pub(crate) fn into_engine(mut self) -> Result<Arc<Engine<K, V>>, ConfigError> {
        let freshness = self.plain.check()?;
        let Plain { name, settings, jitter, eviction, detach, hot_keys, .. } = self.plain;
        #[cfg(feature = "store")]
        let reporter = Reporter::new(Context::current(), name, self.sharing.namespace());
        #[cfg(not(feature = "store"))]
        let reporter = Reporter::new(Context::current(), name, String::new());
        let retry_after =
            nanos(settings.retry_after.value().unwrap_or(DEFAULT_RETRY_AFTER)).min(Pause::MAX);
        let wait_for_refresh =
            settings.wait_for_refresh.value().filter(|patience| !patience.is_zero());
        #[cfg(feature = "store")]
        let tier = self.sharing.into_tier(
            &reporter,
            &settings,
            crate::store_tier::Rules {
                freshness: freshness.clone(),
                retry_after,
                waits_for_refresh: wait_for_refresh.is_some(),
            },
        )?;
        #[cfg(feature = "store")]
        let shared = tier.as_ref().map(crate::store_tier::SharedTier::for_engine);
        #[cfg(not(feature = "store"))]
        let shared = None;
        let memory = memory::Config {
            capacity: settings.capacity.value().unwrap_or(DEFAULT_CAPACITY),
            weighted: settings.weigher,
            eviction,
            doorkeeper: settings.doorkeeper,
            on_remove: self.on_remove,
            grace: freshness.in_memory(settings.store).grace(),
            clock: reporter.context.clock.clone(),
            watcher: reporter.clone(),
        };
        let config = engine::Config {
            reporter,
            #[cfg(any(feature = "admin", feature = "snapshot"))]
            forms: self.forms,
            hot_keys: hot_keys.then(|| Box::new(HotKeys::new())),
            freshness,
            ttl_from: self.ttl_from,
            jitter,
            weigher: self.weigher,
            tags: self.tags,
            retry_after,
            wait_for_refresh,
            shared,
            load_timeout: settings.load_timeout.value(),
            detach,
            inline_refresh: settings.inline_refresh,
            single_flight: !settings.every_miss_loads,
        };
        let engine = Engine::new(config, memory);
        #[cfg(feature = "store")]
        if let Some(tier) = tier {
            tier.stand_behind(Arc::downgrade(&engine) as std::sync::Weak<Engine<K, V>>);
        }
        Ok(engine)
    }
}

pub(super) fn errors_need_copies(option: &'static str) -> ConfigError {
    let message = format!(
        "`{option}` caches errors, so it needs a way to copy one: add `.share_error(Clone::clone)`"
    );
    ConfigError { option, message }
}

impl<K, V, E> fmt::Debug for CacheBuilder<K, V, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CacheBuilder").field("name", &self.plain.name).finish_non_exhaustive()
    }
}
