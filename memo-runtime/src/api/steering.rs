//! What the methods that steer a running cache have in common.

use memo_options::{Given, Settings, parse_duration};

use crate::api::cache::setting::{IntoCapacity, IntoDuration};
use crate::context::registry::AnyCache;
use crate::types::error::{ConfigError, Error, ErrorKind};
use crate::types::time::{Nanos, nanos};

/// Checks a new capacity as the builder would.
pub(crate) fn capacity(capacity: impl IntoCapacity) -> Result<u64, ConfigError> {
    let mut error = None;
    let Given::Value(capacity) = ConfigError::note(&mut error, "capacity", capacity.read()) else {
        return Err(error.expect("a value that was not read leaves an error"));
    };
    Settings { capacity: Given::Value(capacity), ..Settings::default() }
        .check()
        .map_err(ConfigError::of)?;
    Ok(capacity)
}

/// Reads the lifetime of `set_with_ttl`.
pub(crate) fn lifetime(ttl: impl IntoDuration) -> Result<Nanos, Error> {
    let refuse = |problem| Error::new(ErrorKind::InvalidConfig, format!("`ttl`: {problem}"));
    ttl.read(parse_duration).map(nanos).map_err(refuse)
}

impl AnyCache {
    /// See [`Cache::set_capacity`](crate::Cache::set_capacity).
    ///
    /// # Errors
    ///
    /// The capacity is neither a number above zero nor `"unbounded"`. Nothing changes then.
    pub fn set_capacity(&self, capacity: impl IntoCapacity) -> Result<(), ConfigError> {
        self::capacity(capacity).map(|capacity| self.cache.resize(capacity))
    }
}
