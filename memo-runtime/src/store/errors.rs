//! Errors that every kind of store can give.

use crate::types::error::{Error, ErrorKind};

pub(super) fn unsupported(what: &str) -> Error {
    Error::new(ErrorKind::Unsupported, format!("this store cannot {what}"))
}

#[cfg(any(feature = "memcached", feature = "postgres", feature = "redis"))]
pub(super) fn unavailable(problem: impl Into<std::borrow::Cow<'static, str>>) -> Error {
    Error::new(ErrorKind::Unavailable, problem)
}

#[cfg(any(feature = "memcached", feature = "postgres", feature = "redis"))]
pub(super) fn refused(problem: impl Into<std::borrow::Cow<'static, str>>) -> Error {
    Error::new(ErrorKind::Refused, problem)
}

pub(super) fn bad_url(problem: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::InvalidConfig, format!("the store's URL {problem}"))
}

/// A port in a server's URL, or the error for a bad one.
#[cfg(any(feature = "memcached", feature = "postgres", feature = "redis"))]
pub(super) fn parse_port(text: &str) -> Result<u16, Error> {
    let problem = "has a port that is no number from 1 to 65535 (in a password, write `/` as %2F and `?` as %3F)";
    text.parse().ok().filter(|&port| port != 0).ok_or_else(|| bad_url(problem))
}
