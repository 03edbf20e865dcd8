//! The options of a cache without their types, and the engine that they make.

use std::sync::Arc;
use std::time::Duration;

use memo_options::{Given, Settings};

#[cfg(feature = "store")]
use crate::api::cache::store_options::StoreOptions;
use crate::context::Context;
use crate::context::events::reporter::Reporter;
use crate::context::tasks::Carried;
use crate::engine::state::Engine;
use crate::engine::state::config::{Config, Hook, Jitter, Weigh};
use crate::engine::state::hot_keys::HotKeys;
#[cfg(any(feature = "admin", feature = "snapshot"))]
use crate::engine::state::type_support::TypeSupport;
use crate::flight::takeover::TakeoverDelay;
use crate::memory::config::OnRemove;
use crate::memory::header::Pause;
use crate::memory::policy::custom::Eviction;
use crate::memory::table::Shape;
use crate::store_tier::interface::TtlFrom;
use crate::types::error::ConfigError;
use crate::types::freshness::{Early, Freshness};
use crate::types::paths::type_arguments;
use crate::types::time::{NEVER, nanos};

const DEFAULT_CAPACITY: u64 = 10_000;
const DEFAULT_RETRY_AFTER: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Options {
    pub(super) name: String,
    pub(super) is_named: bool,
    /// Those in a function's path. A store's keys have them even if `name` replaces the path, so
    /// that instantiations stay apart.
    type_arguments: String,
    pub(crate) settings: Settings,
    pub(super) jitter: Option<Jitter>,
    pub(super) eviction: Eviction,
    pub(super) ttl_from: Option<TtlFrom>,
    pub(super) weigher: Option<Weigh>,
    pub(super) weighs_keys: bool,
    pub(super) carried: Carried,
    pub(super) tags: Option<Hook<Vec<String>>>,
    pub(super) tags_from: Option<Hook<Vec<String>>>,
    pub(super) on_remove: Option<OnRemove>,
    #[cfg(feature = "store")]
    pub(crate) store: StoreOptions,
    #[cfg(any(feature = "admin", feature = "snapshot"))]
    pub(crate) support: TypeSupport,
    /// The first value that could not be read.
    error: Option<ConfigError>,
}

impl Options {
    pub(super) fn named(name: &str) -> Box<Self> {
        Box::new(Self { name: name.to_owned(), ..Self::default() })
    }

    /// For the function with this path.
    pub(crate) fn of_function(path: &str) -> Box<Self> {
        let mut options = Self::named(path);
        options.type_arguments = type_arguments(path);
        options
    }

    pub(super) fn rename(&mut self, name: String) {
        (self.name, self.is_named) = (name + &self.type_arguments, true);
    }

    pub(crate) fn read<T>(&mut self, option: &'static str, value: Result<T, String>) -> Given<T> {
        ConfigError::note(&mut self.error, option, value)
    }

    /// Where in which store its entries are, unless it has none or a `name` says whom it shares with.
    pub(crate) fn unchosen_place(&self) -> Option<String> {
        // Each instantiation may open the same store anew.
        if self.type_arguments.contains("{{closure}}") {
            return self.settings.store.then(String::new);
        }
        #[cfg(feature = "store")]
        if !self.is_named {
            return self.store.place();
        }
        None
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

    pub(crate) fn into_engine(mut self, shape: &Shape) -> Result<Arc<Engine>, ConfigError> {
        let (freshness, settings) = (self.check()?, self.settings);
        #[cfg(feature = "store")]
        let namespace = self.store.namespace();
        #[cfg(not(feature = "store"))]
        let namespace = String::new();
        let reporter = Reporter::new(Context::current(), self.name, namespace);
        let retry_after =
            nanos(settings.retry_after.value().unwrap_or(DEFAULT_RETRY_AFTER)).min(Pause::MAX);
        let wait_for_refresh = settings.wait_for_refresh.value().filter(|limit| !limit.is_zero());
        let (load_timeout, clock) = (settings.load_timeout.value(), &reporter.context.clock);
        let takeover = Arc::new(TakeoverDelay::new(freshness.ttl, load_timeout, clock.clone()));
        #[cfg(all(feature = "snapshot", feature = "store"))]
        if self.store.comparison.is_some() {
            self.support.same_value = self.store.comparison;
        }
        #[cfg(feature = "store")]
        let tier = self.store.into_tier(
            &reporter,
            &settings,
            crate::store_tier::tier::Rules {
                freshness: freshness.clone(),
                ttl_from: self.ttl_from.clone(),
                retry_after,
                waits_for_refresh: wait_for_refresh.is_some(),
                takeover: Arc::clone(&takeover),
                follows: settings.follow,
                has_late_tags: settings.tags_from,
                local_fallback: settings.local_fallback,
            },
        )?;
        #[cfg(feature = "store")]
        let store_tier = tier.as_ref().map(|tier| tier.for_engine());
        #[cfg(not(feature = "store"))]
        let store_tier = None;
        let memory = crate::memory::config::Config {
            shape: *shape,
            capacity: settings.capacity.value().unwrap_or(DEFAULT_CAPACITY),
            weighted: settings.weigher,
            eviction: self.eviction,
            doorkeeper: settings.doorkeeper,
            on_remove: self.on_remove,
            grace: if settings.local_fallback {
                freshness.stale_if_error
            } else {
                freshness.in_memory(settings.store).grace()
            },
            keeps_last_copies: settings.local_fallback,
            clock: reporter.context.clock.clone(),
            reporter: Arc::clone(&reporter),
        };
        let config = Config {
            reporter,
            #[cfg(any(feature = "admin", feature = "snapshot"))]
            support: self.support,
            #[cfg(feature = "admin")]
            settings,
            hot_keys: settings.hot_keys.then(|| Box::new(HotKeys::new())),
            freshness,
            ttl_from: self.ttl_from,
            jitter: self.jitter,
            weigher: self.weigher,
            weighs_keys: self.weighs_keys,
            tags: self.tags,
            tags_from: self.tags_from,
            follow: settings.follow,
            max_batch: settings
                .max_batch
                .value()
                .map_or(usize::MAX, |keys| keys.try_into().unwrap_or(usize::MAX)),
            gather: settings.gather.value().filter(|longest| !longest.is_zero()),
            retry_after,
            wait_for_refresh,
            store_tier,
            load_timeout: settings.load_timeout.value(),
            takeover,
            max_loads: settings.max_loads.value(),
            local_fallback: settings.local_fallback,
            has_default_capacity: !settings.capacity.is_set(),
            carried: self.carried,
            detach: settings.detach,
            inline_refresh: settings.inline_refresh,
            single_flight: settings.single_flight.value().unwrap_or(true),
        };
        let engine = Engine::new(config, memory);
        #[cfg(feature = "store")]
        if let Some(tier) = tier {
            tier.stand_behind(Arc::<Engine>::downgrade(&engine));
        }
        Ok(engine)
    }
}
