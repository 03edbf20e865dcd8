//! The errors of this crate. We put no key or value in any of them.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use memo_options::{Given, Violation};

/// An operation on a store failed, so a change may not have reached other processes.
///
/// A cache that lives in memory alone returns it only for a bad `ttl` in `set_with_ttl`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Error {
    kind: ErrorKind,
    message: Cow<'static, str>,
    /// One of the store's servers failed, and others still work.
    pub(crate) is_partial: bool,
}

/// What kind of [`Error`] it is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The store cannot be reached, or is not ready. The operation may have taken effect.
    Unavailable,
    /// The store did not answer in time. The operation may have taken effect.
    Timeout,
    /// The operation was not tried: the circuit breaker is open, or the bulkhead is full.
    Overloaded,
    /// The store was closed.
    Closed,
    /// This store cannot do that.
    Unsupported,
    /// A key or a value is past a limit.
    TooLarge,
    /// A value could not be encoded, or what is stored is not what was asked for.
    InvalidData,
    /// A URL or an option is wrong.
    InvalidConfig,
    /// The store answered with an error, as for a wrong password.
    Refused,
}

impl Error {
    /// Makes an error, for a custom store to return. The message goes into logs, so keep keys, values
    /// and passwords out of it.
    pub fn new(kind: ErrorKind, message: impl Into<Cow<'static, str>>) -> Self {
        Self { kind, message: message.into(), is_partial: false }
    }

    /// What kind it is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

/// A load ran for longer than `load_timeout` and was dropped, or a call waited that long for one.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct LoadTimeout {
    pub(crate) limit: Duration,
}

impl LoadTimeout {
    /// The `load_timeout` that was passed.
    pub fn limit(&self) -> Duration {
        self.limit
    }
}

impl fmt::Display for LoadTimeout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the load did not end within {:?}", self.limit)
    }
}

impl std::error::Error for LoadTimeout {}

impl From<LoadTimeout> for std::io::Error {
    fn from(timeout: LoadTimeout) -> Self {
        Self::new(std::io::ErrorKind::TimedOut, timeout)
    }
}

/// Stands for the error of another call's load, with `share_error`. It has that error's text.
///
/// ```
/// use memo_runtime::cached;
///
/// // `io::Error` is not `Clone`. Callers that waited for a failed load get one with the same text.
/// #[cached(share_error)]
/// fn read(path: &str) -> std::io::Result<String> {
///     std::fs::read_to_string(path)
/// }
/// # assert!(read("/no/such/file").is_err());
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SharedError {
    pub(crate) text: Arc<str>,
}

impl fmt::Display for SharedError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl std::error::Error for SharedError {}

impl From<SharedError> for std::io::Error {
    fn from(error: SharedError) -> Self {
        Self::other(error)
    }
}

/// An option is out of range, or does not go with the others.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ConfigError {
    pub(crate) option: &'static str,
    pub(crate) message: String,
}

impl ConfigError {
    pub(crate) fn of(broken: Violation) -> Self {
        Self { option: broken.option, message: broken.message }
    }

    /// Reads an option's value, and keeps the first error for `build`.
    pub(crate) fn note<T>(
        first: &mut Option<Self>,
        option: &'static str,
        value: Result<T, String>,
    ) -> Given<T> {
        value.map(Given::Value).unwrap_or_else(|problem| {
            first.get_or_insert(Self { option, message: format!("`{option}`: {problem}") });
            Given::Opaque
        })
    }

    /// The name of the option to change.
    pub fn option(&self) -> &str {
        self.option
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for ConfigError {}
