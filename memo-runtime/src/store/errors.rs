//! Errors that every kind of store can give.

use crate::types::error::{Error, ErrorKind};

pub(super) fn unsupported(what: &str) -> Error {
    Error::new(ErrorKind::Unsupported, format!("this store cannot {what}"))
}

pub(super) fn bad_url(problem: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::InvalidConfig, format!("the store's URL {problem}"))
}
