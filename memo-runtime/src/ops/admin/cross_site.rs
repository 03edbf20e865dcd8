//! Refuses a change that a browser sends on behalf of someone else's page.
//!
//! A browser sends JSON to another origin only if CORS allows that. These checks hold even where
//! the application's CORS layer allows everything. A client that is no browser sends none of these
//! headers, and passes.

use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::http::uri::Authority;

use crate::ops::admin::refusal::Refusal;

/// Refuses what the browser marks as coming from another site. Another port or subdomain of this
/// site is left to CORS.
pub(super) fn refuse_other_sites(request: &Parts) -> Result<(), Refusal> {
    if header(request, "sec-fetch-site") == Some(b"cross-site") { Err(refusal()) } else { Ok(()) }
}

/// Refuses every page but those of this very origin.
pub(super) fn refuse_other_origins(request: &Parts) -> Result<(), Refusal> {
    let is_own = match (header(request, "sec-fetch-site"), header(request, "origin")) {
        (Some(site), _) => matches!(site, b"same-origin" | b"none"),
        // Over plain HTTP, a browser names only the origin.
        (None, Some(origin)) => is_own_origin(request, origin),
        (None, None) => true,
    };
    if is_own { Ok(()) } else { Err(refusal()) }
}

fn is_own_origin(request: &Parts, origin: &[u8]) -> bool {
    let Some(origin) = origin.strip_prefix(b"http://").or(origin.strip_prefix(b"https://")) else {
        return false;
    };
    // HTTP/2 has the host in the URI.
    let in_uri = request.uri.authority().map(Authority::as_str).map(str::as_bytes);
    header(request, "host").or(in_uri).is_some_and(|host| host.eq_ignore_ascii_case(origin))
}

fn header<'a>(request: &'a Parts, name: &str) -> Option<&'a [u8]> {
    request.headers.get(name).map(|value| value.as_bytes())
}

fn refusal() -> Refusal {
    let message = "a page of another origin may not make this change; if it is the admin page itself, have your proxy pass on the `Host` header";
    Refusal(StatusCode::FORBIDDEN, message.to_owned())
}
