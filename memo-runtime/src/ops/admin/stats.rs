//! The figures of all caches, `once` functions and stores, as JSON.

use serde_json::{Value, json};

use crate::api::registry::sum_by_namespace;
use crate::context::once_tally::AnyOnce;
use crate::context::registry::AnyCache;
use crate::context::store_health::StoreHealth;
use crate::ops::admin::options;
use crate::ops::admin::survey::{Survey, seconds_saved};
use crate::types::stats::{BreakerState, COUNTERS, GAUGES, Stats};

pub(super) fn of_all(survey: &Survey) -> Value {
    let caches = survey.caches.iter().map(|(stats, cache)| of_cache(stats, cache));
    let namespaces =
        sum_by_namespace(survey.caches.iter().map(|(stats, cache)| (cache, stats.clone())));
    let namespaces =
        namespaces.iter().map(|(name, stats)| json!({ "name": name, "stats": of_one(stats) }));
    json!({
        "caches": caches.collect::<Value>(),
        "namespaces": namespaces.collect::<Value>(),
        "once_functions": survey.once_functions.iter().map(of_once).collect::<Value>(),
        "stores": survey.stores.iter().map(of_store).collect::<Value>(),
    })
}

fn of_cache(stats: &Stats, cache: &AnyCache) -> Value {
    json!({
        "name": cache.name(),
        "namespace": cache.namespace(),
        "capacity": cache.capacity(),
        "bypassed": cache.is_bypassed(),
        "options": options::of(cache).into_iter().collect::<Value>(),
        "time_saved_seconds": seconds_saved(stats),
        "stats": of_one(stats),
    })
}

fn of_once(once: &AnyOnce) -> Value {
    let stats = once.stats().figures().into_iter().map(|(name, _, count)| (name, count));
    json!({ "name": once.name(), "namespace": once.namespace(), "stats": stats.collect::<Value>() })
}

/// A percentile is `null` before the first request, and when it is beyond the last bucket.
fn of_store(store: &StoreHealth) -> Value {
    let latency = &store.latency;
    json!({
        "name": store.name,
        "breaker": word_for(store.breaker),
        "unreplayed_invalidations": store.unreplayed_invalidations,
        "requests": latency.count(),
        "failed_requests": store.failures,
        "latency_seconds": {
            "mean": latency.mean(),
            "p50": latency.percentile(50),
            "p90": latency.percentile(90),
            "p99": latency.percentile(99),
        },
    })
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
    listed.chain(derived).collect()
}

pub(super) fn word_for(breaker: BreakerState) -> &'static str {
    match breaker {
        BreakerState::Closed => "closed",
        BreakerState::HalfOpen => "half-open",
        BreakerState::Open => "open",
    }
}
