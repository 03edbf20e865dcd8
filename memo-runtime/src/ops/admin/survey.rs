//! One reading of everything that the page and the stats show.

use crate::context::Context;
use crate::context::once_tally::AnyOnce;
use crate::context::registry::AnyCache;
use crate::context::store_health::StoreHealth;
use crate::engine::state::Engine;
use crate::types::stats::Stats;

/// Each list is in the order of its names.
pub(super) struct Survey {
    pub(super) caches: Vec<(Stats, AnyCache)>,
    pub(super) once_functions: Vec<AnyOnce>,
    pub(super) stores: Vec<StoreHealth>,
}

impl Survey {
    pub(super) fn of(context: &Context) -> Self {
        Self {
            caches: context
                .caches
                .by_name()
                .into_iter()
                .map(|cache| (cache.stats(), cache))
                .collect(),
            once_functions: AnyOnce::all_of(&context.once_functions),
            stores: context.stores.health(),
        }
    }
}

/// How long the origin would have worked for the hits, going by the mean load. `None` until this
/// process has completed a load.
pub(super) fn seconds_saved(stats: &Stats) -> Option<f64> {
    (stats.completed_loads > 0).then(|| stats.hits as f64 * stats.mean_load_time().as_secs_f64())
}

pub(super) fn engine(cache: &AnyCache) -> &Engine {
    cache.cache.as_any().downcast_ref().expect("every cache is an engine")
}
