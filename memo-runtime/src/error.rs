//! The errors of this crate. None of them holds a key or a value.

use std::fmt;
use std::time::Duration;

/// A change to a cache did not take effect everywhere.
///
/// A cache that lives in memory alone never returns it.
#[derive(Debug)]
pub struct Error(Kind);

#[derive(Debug)]
enum Kind {}

impl fmt::Display for Error {
    fn fmt(&self, _: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {}
    }
}

impl std::error::Error for Error {}

/// A load ran for longer than `load_timeout`, and was dropped.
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

/// An option is out of range, or does not go with the others.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ConfigError {
    pub(crate) option: &'static str,
    pub(crate) message: String,
}

impl ConfigError {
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
