//! The options of an engine, once they are checked.

use std::sync::Arc;
use std::time::Duration;

use crate::context::events::reporter::Reporter;
use crate::context::tasks::Carried;
use crate::engine::state::hot_keys::HotKeys;
#[cfg(any(feature = "admin", feature = "snapshot"))]
use crate::engine::state::type_support::TypeSupport;
use crate::flight::takeover::TakeoverDelay;
use crate::store_tier::attached::AttachedTier;
use crate::store_tier::interface::TtlFrom;
use crate::types::erased::ErasedRef;
use crate::types::freshness::Freshness;
use crate::types::time::Nanos;

/// A user's function of a key or a value.
pub(crate) type Hook<R> = Box<dyn Fn(ErasedRef<'_>) -> R + Send + Sync>;

/// The weigher. One that takes the key is always given it.
pub(crate) type Weigh = Box<dyn Fn(Option<ErasedRef<'_>>, ErasedRef<'_>) -> u64 + Send + Sync>;

/// What `jitter` takes off a lifetime.
pub enum Jitter {
    Share(f64),
    Amount(Box<dyn Fn() -> Duration + Send + Sync>),
}

/// The options outside the memory tier.
pub(crate) struct Config {
    pub(crate) reporter: Arc<Reporter>,
    /// The options as they were given, for operators.
    #[cfg(feature = "admin")]
    pub(crate) settings: memo_options::Settings,
    pub(crate) freshness: Freshness,
    pub(crate) ttl_from: Option<TtlFrom>,
    pub(crate) jitter: Option<Jitter>,
    pub(crate) weigher: Option<Weigh>,
    pub(crate) weighs_keys: bool,
    pub(crate) tags: Option<Hook<Vec<String>>>,
    pub(crate) tags_from: Option<Hook<Vec<String>>>,
    pub(crate) follow: bool,
    pub(crate) max_batch: usize,
    pub(crate) gather: Option<Duration>,
    pub(crate) retry_after: Nanos,
    pub(crate) wait_for_refresh: Option<Duration>,
    pub(crate) load_timeout: Option<Duration>,
    pub(crate) takeover: Arc<TakeoverDelay>,
    pub(crate) max_loads: Option<u64>,
    pub(crate) local_fallback: bool,
    pub(crate) has_default_capacity: bool,
    pub(crate) carried: Carried,
    pub(crate) detach: bool,
    pub(crate) inline_refresh: bool,
    pub(crate) single_flight: bool,
    #[cfg(any(feature = "admin", feature = "snapshot"))]
    pub(crate) support: TypeSupport,
    pub(crate) hot_keys: Option<Box<HotKeys>>,
    pub(crate) store_tier: Option<AttachedTier>,
}

impl Config {
    /// Whether a load learns some of its tags only as it runs.
    #[inline]
    pub(crate) fn has_late_tags(&self) -> bool {
        self.follow || self.tags_from.is_some()
    }
}
