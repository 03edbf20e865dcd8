//! The `once` functions on the page.

use crate::context::once_tally::AnyOnce;
use crate::ops::admin::page::markup::{self, figure, heading, marked_figure, plot, trouble};
use crate::ops::admin::page::units::grouped;

pub(super) fn section(functions: &[AnyOnce]) -> String {
    markup::section("once", "Once functions", &functions.iter().map(row).collect::<String>())
}

fn row(once: &AnyOnce) -> String {
    let stats = once.stats();
    let figures = [
        figure("Runs", &grouped(stats.runs), ""),
        figure("Replays", &grouped(stats.replays), ""),
        trouble("Mismatches", stats.mismatches, ""),
        marked_figure(
            "Abandoned keys",
            &grouped(stats.abandoned_runs),
            &format!("found by calls: {}", grouped(stats.found_abandoned)),
            stats.abandoned_runs + stats.found_abandoned > 0,
        ),
    ];
    format!(
        r#"<article id="once-{id}">{heading}<dl>{figures}</dl>{plot}</article>"#,
        id = once.id(),
        heading = heading(once.name(), once.namespace(), &[]),
        figures = figures.concat(),
        plot = plot("once", stats.replays as f64, stats.replays + stats.runs, stats.runs),
    )
}
