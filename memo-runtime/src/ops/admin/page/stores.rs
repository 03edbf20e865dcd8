//! The stores on the page.

use crate::context::store_health::{BOUNDS, StoreHealth};
use crate::ops::admin::page::markup::{self, figure, heading, marked_figure, plot, trouble};
use crate::ops::admin::page::units::{UNKNOWN, grouped, time};
use crate::ops::admin::stats::word_for;
use crate::types::stats::BreakerState;

pub(super) fn section(stores: &[StoreHealth]) -> String {
    markup::section("stores", "Stores", &stores.iter().map(row).collect::<String>())
}

fn row(store: &StoreHealth) -> String {
    let latency = &store.latency;
    let (median, tail) = (bound(latency.percentile(50)), bound(latency.percentile(99)));
    let is_open = store.breaker != BreakerState::Closed;
    let figures = [
        figure(
            "Mean latency",
            &time(latency.mean()),
            &format!("requests: {}", grouped(latency.count())),
        ),
        figure("99th percentile", &tail, &format!("median {median}")),
        marked_figure(
            "Breaker",
            word_for(store.breaker),
            &format!("failures: {}", grouped(store.failures)),
            is_open,
        ),
        trouble("Unreplayed", store.unreplayed_invalidations, "invalidations"),
    ];
    format!(
        r#"<article id="store-{id}">{heading}<dl>{figures}</dl>{plot}</article>"#,
        id = store.id,
        heading = heading(&store.name, "", &[]),
        figures = figures.concat(),
        plot = plot("store", latency.total.as_secs_f64(), latency.count(), latency.count()),
    )
}

/// A percentile is known only as the bound of its bucket.
fn bound(seconds: Option<f64>) -> String {
    match seconds {
        None => UNKNOWN.to_owned(),
        Some(f64::INFINITY) => {
            format!("> {}", time(BOUNDS.last().map(|&micros| micros as f64 / 1e6)))
        }
        seconds => format!("≤ {}", time(seconds)),
    }
}
