//! The caches on the page.

use html_escape::encode_safe;
use serde_json::{Value, json};

use crate::context::registry::AnyCache;
use crate::ops::admin::options;
use crate::ops::admin::page::markup::{self, figure, heading, plot, trouble};
use crate::ops::admin::page::units::{UNKNOWN, grouped, time};
use crate::ops::admin::stats::word_for;
use crate::ops::admin::survey::seconds_saved;
use crate::types::stats::{BreakerState, Stats};

/// The totals of all caches.
pub(super) fn summary(caches: &[(Stats, AnyCache)]) -> String {
    let all: Stats = caches.iter().map(|(stats, _)| stats.clone()).sum();
    let saved = caches.iter().filter_map(|(stats, _)| seconds_saved(stats)).reduce(|a, b| a + b);
    let figures = [
        figure("Origin time saved", &time(saved), "hits × mean load"),
        hit_ratio(&all),
        figure("Loads", &grouped(all.loads), &format!("{} running", grouped(all.loads_in_flight))),
        trouble(
            "Failed loads",
            all.load_failures,
            &format!("{} in refreshes", grouped(all.refresh_failures)),
        ),
    ];
    format!(r#"<dl id="summary">{}</dl>"#, figures.concat())
}

pub(super) fn section(caches: &[(Stats, AnyCache)], has_controls: bool) -> String {
    let rows = match caches {
        [] => r#"<p id="no-caches">No cache has been used yet.</p>"#.to_owned(),
        _ => caches.iter().map(|(stats, cache)| row(stats, cache, has_controls)).collect(),
    };
    markup::section("caches", "Caches", &rows)
}

fn row(stats: &Stats, cache: &AnyCache, has_controls: bool) -> String {
    let warnings = [
        (cache.is_bypassed(), "bypassed"),
        (stats.breaker != BreakerState::Closed, &format!("breaker {}", word_for(stats.breaker))),
        (stats.load_failures > 0, &format!("failed loads: {}", grouped(stats.load_failures))),
        (stats.store_errors > 0, &format!("store errors: {}", grouped(stats.store_errors))),
    ];
    let mean = (stats.completed_loads > 0).then(|| stats.mean_load_time().as_secs_f64());
    let capacity =
        cache.capacity().map_or("no limit".to_owned(), |limit| format!("of {}", grouped(limit)));
    let figures = [
        figure(
            "Time saved",
            &time(seconds_saved(stats)),
            &format!("hits: {}", grouped(stats.hits)),
        ),
        hit_ratio(stats),
        figure("Mean load", &time(mean), &format!("loads: {}", grouped(stats.loads))),
        figure("Size", &grouped(stats.weight), &capacity),
    ];
    let options = options::of(cache);
    let button = if has_controls { manage_button(cache, &options) } else { String::new() };
    format!(
        r#"<article id="cache-{id}">{heading}<dl>{figures}</dl>{plot}<ul class="options" aria-label="Options">{options}</ul>{button}<details><summary>All counts</summary><dl>{counts}</dl></details></article>"#,
        id = cache.id,
        heading = heading(cache.name(), cache.namespace(), &warnings),
        figures = figures.concat(),
        plot = plot("cache", stats.hits as f64, stats.hits + stats.misses, stats.loads),
        options = options.iter().map(option).collect::<String>(),
        counts = counts(stats),
    )
}

fn hit_ratio(stats: &Stats) -> String {
    let calls = stats.hits + stats.misses;
    let ratio = match calls {
        0 => UNKNOWN.to_owned(),
        _ => format!("{:.1}%", 100.0 * stats.hit_ratio()),
    };
    figure("Hit ratio", &ratio, &format!("calls: {}", grouped(calls)))
}

fn option((name, value): &(&str, Value)) -> String {
    match value {
        Value::Bool(true) => format!("<li>{name}</li>"),
        Value::String(text) => format!("<li>{name} <b>{}</b></li>", encode_safe(text)),
        value => format!("<li>{name} <b>{value}</b></li>"),
    }
}

/// What the controls need to know is JSON, since HTML would change some characters of a name.
fn manage_button(cache: &AnyCache, options: &[(&str, Value)]) -> String {
    let state = json!({
        "cache": cache.name(),
        "namespace": cache.namespace(),
        "capacity": cache.capacity().map_or("unbounded".to_owned(), |limit| limit.to_string()),
        "bypassed": cache.is_bypassed(),
        "has_hot_keys": options.iter().any(|(name, _)| *name == "hot_keys"),
    });
    format!(r#"<button data-manage="{}">Manage</button>"#, encode_safe(&state.to_string()))
}

fn counts(stats: &Stats) -> String {
    let count = |label, count| figure(label, &grouped(count), "");
    let slowest = (stats.completed_loads > 0).then_some(stats.max_load_time.as_secs_f64());
    [
        count("Memory hits", stats.memory_hits()),
        count("Store hits", stats.store_hits),
        count("Stale hits", stats.stale_hits),
        count("Negative hits", stats.negative_hits),
        count("Misses", stats.misses),
        count("Coalesced", stats.coalesced),
        count("Running loads", stats.loads_in_flight),
        count("Queued loads", stats.queued_loads),
        figure("Slowest load", &time(slowest), ""),
        count("Refreshes", stats.refreshes),
        count("Skipped refreshes", stats.skipped_refreshes),
        count("Entries", stats.entries),
        count("Evictions", stats.evictions),
        count("Expirations", stats.expirations),
        count("Dropped by follow", stats.dependency_invalidations),
        trouble("Too much to follow", stats.too_many_dependencies, ""),
        trouble("Failed loads", stats.load_failures, ""),
        trouble("Failed refreshes", stats.refresh_failures, ""),
        trouble("Store errors", stats.store_errors, ""),
        trouble("Undecodable", stats.undecodable, ""),
        trouble("Unstorable", stats.unstorable, ""),
    ]
    .concat()
}
