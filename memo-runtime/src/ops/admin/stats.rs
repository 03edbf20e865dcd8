//! The figures of all caches, as JSON.

use serde_json::{Map, Value, json};

use crate::api::registry::sum_by_namespace;
use crate::context::registry::AnyCache;
use crate::types::stats::{BreakerState, COUNTERS, GAUGES, Stats};

/// Every cache with its figures, in the order of their names.
pub(super) type Survey = Vec<(Stats, AnyCache)>;

pub(super) fn of_all(survey: &Survey) -> Value {
    let cache = |(stats, cache): &(Stats, AnyCache)| json!({ "name": cache.name(), "namespace": cache.namespace(), "capacity": cache.capacity(), "stats": of_one(stats) });
    let namespaces = sum_by_namespace(survey.iter().map(|(stats, cache)| (cache, stats.clone())));
    let namespaces =
        namespaces.iter().map(|(name, stats)| json!({ "name": name, "stats": of_one(stats) }));
    json!({ "caches": survey.iter().map(cache).collect::<Vec<_>>(), "namespaces": namespaces.collect::<Vec<_>>() })
}

fn of_one(stats: &Stats) -> Value {
    let listed =
        COUNTERS.iter().chain(GAUGES).map(|figure| (figure.name, (figure.read)(stats).into()));
    let derived: [(_, Value); 6] = [
        ("memory_hits", stats.memory_hits().into()),
        ("hit_ratio", stats.hit_ratio().into()),
        ("load_time_seconds", stats.load_time.as_secs_f64().into()),
        ("mean_load_time_seconds", stats.mean_load_time().as_secs_f64().into()),
        ("max_load_time_seconds", stats.max_load_time.as_secs_f64().into()),
        ("breaker", word_for(stats.breaker).into()),
    ];
    listed
        .chain(derived)
        .map(|(name, value)| (name.to_owned(), value))
        .collect::<Map<_, _>>()
        .into()
}

pub(super) fn word_for(breaker: BreakerState) -> &'static str {
    match breaker {
        BreakerState::Closed => "closed",
        BreakerState::HalfOpen => "half-open",
        BreakerState::Open => "open",
    }
}
