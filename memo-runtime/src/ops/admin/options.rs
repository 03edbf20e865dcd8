//! The options that a cache was built with, under the attribute's names.

use std::time::Duration;

use memo_options::Given;
use serde_json::Value;

use crate::context::registry::AnyCache;
use crate::ops::admin::survey::engine;

/// Only those that were set. One that is a flag, or whose value is code, is `true`. The value of
/// `store` is the store's name.
pub(super) fn of(cache: &AnyCache) -> Vec<(&'static str, Value)> {
    let config = engine(cache).config();
    let settings = &config.settings;
    let capacity =
        |capacity| if capacity == u64::MAX { "unbounded".into() } else { Value::from(capacity) };
    let options = [
        ("ttl", given(settings.ttl, duration)),
        ("ttl_from", flag(settings.ttl_from)),
        ("sliding", flag(settings.sliding)),
        ("jitter", given(settings.jitter, Value::from)),
        ("revalidate_window", given(settings.revalidate_window, duration)),
        ("refresh_ahead", given(settings.refresh_ahead, Value::from)),
        ("stale_while_revalidate", given(settings.stale_while_revalidate, duration)),
        ("wait_for_refresh", given(settings.wait_for_refresh, duration)),
        ("stale_if_error", given(settings.stale_if_error, duration)),
        ("retry_after", given(settings.retry_after, duration)),
        ("negative_ttl", given(settings.negative_ttl, duration)),
        ("negative_if", flag(settings.negative_if)),
        ("load_timeout", given(settings.load_timeout, duration)),
        ("max_loads", given(settings.max_loads, Value::from)),
        ("max_batch", given(settings.max_batch, Value::from)),
        ("gather", given(settings.gather, duration)),
        ("follow", flag(settings.follow)),
        ("tags_from", flag(settings.tags_from)),
        ("inline_refresh", flag(settings.inline_refresh)),
        ("single_flight", settings.every_miss_loads.then_some(false.into())),
        ("detach", flag(config.detach)),
        ("capacity", given(settings.capacity, capacity)),
        ("weigher", flag(settings.weigher)),
        ("eviction", flag(settings.eviction)),
        ("doorkeeper", flag(settings.doorkeeper)),
        ("hot_keys", flag(config.hot_keys.is_some())),
        ("store", config.store_tier.as_ref().map(|attached| attached.tier.store_name().into())),
        ("version", flag(settings.version)),
        ("local_ttl", given(settings.local_ttl, duration)),
        ("local_fallback", flag(settings.local_fallback)),
    ];
    options.into_iter().filter_map(|(name, value)| Some((name, value?))).collect()
}

fn flag(is_set: bool) -> Option<Value> {
    is_set.then_some(true.into())
}

fn given<T>(option: Given<T>, show: fn(T) -> Value) -> Option<Value> {
    option.is_set().then(|| option.value().map_or(true.into(), show))
}

/// As the attribute takes it, such as `1h 30m`.
fn duration(duration: Duration) -> Value {
    const SECOND: u128 = 1_000_000_000;
    const UNITS: [(&str, u128); 7] = [
        ("d", 86_400 * SECOND),
        ("h", 3_600 * SECOND),
        ("m", 60 * SECOND),
        ("s", SECOND),
        ("ms", 1_000_000),
        ("us", 1_000),
        ("ns", 1),
    ];
    match duration {
        Duration::ZERO => return "0s".into(),
        Duration::MAX => return "forever".into(),
        _ => {}
    }
    let (mut left, mut parts) = (duration.as_nanos(), Vec::new());
    for (unit, size) in UNITS {
        if left >= size {
            parts.push(format!("{}{unit}", left / size));
            left %= size;
        }
    }
    parts.join(" ").into()
}
