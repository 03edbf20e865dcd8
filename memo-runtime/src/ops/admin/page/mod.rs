//! The admin page. It loads nothing but itself.
//!
//! All figures are rendered here, so the page can be read without its script. The script fetches
//! them again, draws the plots and works the controls.

mod caches;
mod markup;
mod once;
mod stores;
mod units;

use axum::http::header;
use axum::response::{Html, IntoResponse, Response};

use crate::ops::admin::survey::Survey;
use crate::rt::random::random;

/// A client that is no browser gets only the figures, in a page with nothing to run.
pub(super) fn whole(survey: &Survey, has_controls: bool, is_for_browser: bool) -> Response {
    // The browser runs only the style and the script that carry this number.
    let nonce = format!("{:032x}", u128::from_be_bytes(random()));
    let policy = format!(
        "default-src 'none'; script-src 'nonce-{nonce}'; style-src 'nonce-{nonce}'; connect-src 'self'; base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'"
    );
    let script = concat!(include_str!("live.js"), include_str!("controls.js"));
    let script = is_for_browser
        .then(|| format!("<script type=\"module\" nonce=\"{nonce}\">\n{script}</script>"));
    let page = format!(
        include_str!("page.html"),
        nonce = nonce,
        style = include_str!("page.css"),
        figures = figures(survey, has_controls),
        controls = if has_controls { include_str!("controls.html") } else { "" },
        script = script.unwrap_or_default()
    );
    ([(header::CONTENT_SECURITY_POLICY, policy)], Html(page)).into_response()
}

/// The part of the page that changes.
pub(super) fn only_figures(survey: &Survey, has_controls: bool) -> Response {
    Html(figures(survey, has_controls)).into_response()
}

fn figures(survey: &Survey, has_controls: bool) -> String {
    let sections = [
        caches::summary(&survey.caches),
        caches::section(&survey.caches, has_controls),
        once::section(&survey.once_functions),
        stores::section(&survey.stores),
    ];
    format!("<main>{}</main>", sections.concat())
}
