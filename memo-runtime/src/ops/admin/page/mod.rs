//! The page of all caches. It has no script, and loads nothing.

use html_escape::encode_safe;

use crate::context::registry::AnyCache;
use crate::ops::admin::stats::{Survey, word_for};
use crate::types::stats::{BreakerState, Stats};

const TEMPLATE: &str = include_str!("page.html");

pub(super) fn render(survey: &Survey) -> String {
    let rows = match survey.is_empty() {
        true => {
            r#"<tr><td colspan="13" class="none">No cache has been used yet.</td></tr>"#.to_owned()
        }
        false => survey.iter().map(|(stats, cache)| row(stats, cache)).collect(),
    };
    TEMPLATE.replacen("<!-- rows -->", &rows, 1)
}

fn row(stats: &Stats, cache: &AnyCache) -> String {
    let (name, namespace) = (encode_safe(cache.name()), encode_safe(cache.namespace()));
    let ratio = match (stats.hits + stats.misses, stats.hit_ratio()) {
        (0, _) => "–".to_owned(),
        (_, ratio) => format!(r#"<meter value="{ratio:.3}"></meter> {:.1}%"#, 100.0 * ratio),
    };
    let capacity = cache.capacity().map_or("∞".to_owned(), grouped);
    let mean = if stats.completed_loads == 0 {
        "–".to_owned()
    } else {
        format!("{:.1?}", stats.mean_load_time())
    };
    let cells = [
        (ratio, false),
        (grouped(stats.hits), false),
        (grouped(stats.store_hits), false),
        (grouped(stats.misses), false),
        (grouped(stats.coalesced), false),
        (grouped(stats.loads), false),
        (mean, false),
        (grouped(stats.load_failures), stats.load_failures > 0),
        (format!("{} / {capacity}", grouped(stats.weight)), false),
        (grouped(stats.evictions), false),
        (grouped(stats.store_errors), stats.store_errors > 0),
        (word_for(stats.breaker).to_owned(), stats.breaker != BreakerState::Closed),
    ];
    let cell =
        |(text, is_bad)| format!("<td{}>{text}</td>", if is_bad { r#" class="bad""# } else { "" });
    format!(
        "<tr><th scope=\"row\">{name}<small>{namespace}</small></th>{}</tr>\n",
        cells.map(cell).concat()
    )
}

/// With commas between thousands.
fn grouped(number: u64) -> String {
    if number < 1_000 {
        number.to_string()
    } else {
        format!("{},{:03}", grouped(number / 1_000), number % 1_000)
    }
}
