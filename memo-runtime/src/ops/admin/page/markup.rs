//! The pieces that every part of the page is made of. Each escapes the text that it is given.

use html_escape::encode_safe;

use crate::ops::admin::page::units::grouped;

/// A list of rows under a heading. Without rows it is left out.
pub(super) fn section(id: &str, title: &str, rows: &str) -> String {
    match rows {
        "" => String::new(),
        _ => format!(
            r#"<section id="{id}"><h2>{title}</h2><div class="rows">{rows}</div></section>"#
        ),
    }
}

/// The name of a row, with its namespace and with warnings that call for a look.
pub(super) fn heading(name: &str, namespace: &str, warnings: &[(bool, &str)]) -> String {
    let name = match name {
        "" => "(no name)".into(),
        _ => encode_safe(name),
    };
    let namespace = match namespace {
        "" => String::new(),
        _ => format!("<small>in <bdi>{}</bdi></small>", encode_safe(namespace)),
    };
    let warnings: String = warnings
        .iter()
        .filter(|(applies, _)| *applies)
        .map(|(_, text)| format!("<mark>{}</mark>", encode_safe(text)))
        .collect();
    format!("<header><h3><bdi>{name}</bdi></h3>{namespace}{warnings}</header>")
}

/// One figure of a `<dl>`, with a note in small print.
pub(super) fn figure(label: &str, value: &str, note: &str) -> String {
    marked_figure(label, value, note, false)
}

/// A count that should be zero, and stands out when it is not.
pub(super) fn trouble(label: &str, count: u64, note: &str) -> String {
    marked_figure(label, &grouped(count), note, count > 0)
}

pub(super) fn marked_figure(label: &str, value: &str, note: &str, is_bad: bool) -> String {
    let class = if is_bad { "bad" } else { "" };
    let [label, value, note] = [label, value, note].map(encode_safe);
    format!(
        r#"<div><dt>{label}</dt><dd class="{class}">{value}</dd><dd class="note">{note}</dd></div>"#
    )
}

/// Room for a plot, which the script draws from the growth of three totals. Its line is `part` over
/// `whole`, and its bars are `events` in each second. `kind` picks their labels.
pub(super) fn plot(kind: &str, part: f64, whole: u64, events: u64) -> String {
    format!(
        r#"<figure data-plot="{kind}" data-part="{part}" data-whole="{whole}" data-events="{events}"></figure>"#
    )
}
