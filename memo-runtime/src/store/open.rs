//! From a URL to a store.

use std::time::Duration;

use super::SharedStore;
use super::memory::Memory;
use crate::{Error, ErrorKind};

/// The limits that a [`SharedStore`] puts around its store.
#[derive(Debug, Clone)]
#[must_use]
pub struct Options {
    /// Without these two, the kind of store decides.
    timeout: Option<Duration>,
    max_value_size: Option<usize>,
    pub(super) breaker_failures: u32,
    pub(super) breaker_pause: Duration,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            timeout: None,
            breaker_failures: 3,
            breaker_pause: Duration::from_secs(1),
            max_value_size: None,
        }
    }
}

impl Options {
    /// The deadline of each operation, connecting included. Default: 1s, or for Postgres and
    /// SQLite 5s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    /// After this many timeouts or lost connections in a row, operations fail at once. After
    /// each `pause`, one is let through to see. Default: 3 and 1s. Zero failures turns it off.
    pub fn circuit_breaker(mut self, failures: u32, pause: Duration) -> Self {
        (self.breaker_failures, self.breaker_pause) = (failures, pause);
        self
    }

    /// The most bytes of a value, encoded or decompressed. Default: 16 MiB, or for a
    /// Memcached URL just under 1 MiB.
    pub fn max_value_size(mut self, bytes: usize) -> Self {
        self.max_value_size = Some(bytes);
        self
    }

    pub(super) fn deadline(&self) -> Duration {
        self.timeout.unwrap_or(Duration::from_secs(1))
    }

    pub(super) fn value_limit(&self) -> usize {
        self.max_value_size.unwrap_or(16 << 20)
    }

    pub(super) fn or(self, defaults: &Self) -> Self {
        Self {
            timeout: self.timeout.or(defaults.timeout),
            max_value_size: self.max_value_size.or(defaults.max_value_size),
            ..self
        }
    }

    /// For a store that waits for a disk.
    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    pub(super) fn patient() -> Self {
        Self::default().timeout(Duration::from_secs(5))
    }
}

/// Makes a store from a URL. It connects on first use, so this fits in a static.
///
/// | URL | Feature |
/// |---|---|
/// | `memory:` | `store` |
/// | `redis://user:password@host:6379/0` | `redis` |
/// | `redis+cluster://user:password@host:7000,host:7001` | `redis` |
/// | `redis+sentinel://user:password@host:26379,host:26380/master-name/0` | `redis` |
/// | `postgres://user:password@host:5432/database?sslmode=verify-full&table=memo_store` | `postgres` |
/// | `sqlite:cache.db?max_size=1GiB` | `sqlite` |
/// | `memcached://host:11211,host:11212` | `memcached` |
///
/// For TLS to Redis, write `rediss` in place of `redis`. Each `memory:` is a new store.
///
/// # Errors
///
/// [`ErrorKind::InvalidConfig`], with the cause. It never shows the password.
pub fn open(url: &str) -> Result<SharedStore, Error> {
    open_with(url, Options::default())
}

/// [`open`], with other limits.
///
/// # Errors
///
/// As [`open`].
pub fn open_with(url: &str, options: Options) -> Result<SharedStore, Error> {
    let is_scheme =
        |(scheme, _): &(&str, &str)| scheme.chars().all(|c| c.is_ascii_alphanumeric() || c == '+');
    let (scheme, rest) = url.trim().split_once(':').filter(is_scheme).unwrap_or_default();
    let scheme = scheme.to_ascii_lowercase().replace("valkey", "redis");
    match scheme.split('+').next().unwrap_or_default() {
        "memory" if rest.trim_start_matches('/').is_empty() => {
            Ok(SharedStore::with_options(Memory::new(), options))
        }
        "memory" => Err(bad_url("has text after `memory:`, which takes none")),
        #[cfg(feature = "redis")]
        "redis" | "rediss" => Ok(SharedStore::with_options(
            super::Redis::from_url(&scheme, rest, options.deadline())?,
            options,
        )),
        #[cfg(feature = "postgres")]
        "postgres" | "postgresql" => {
            let options = options.or(&Options::patient());
            Ok(SharedStore::with_options(
                super::Postgres::from_url(rest, options.deadline())?,
                options,
            ))
        }
        #[cfg(feature = "sqlite")]
        "sqlite" | "sqlite3" => {
            Ok(SharedStore::with_options(super::Sqlite::from_url(rest)?, options))
        }
        #[cfg(feature = "memcached")]
        "memcached" | "memcache" => {
            let options =
                options.or(&Options::default().max_value_size(super::memcached::MAX_VALUE_SIZE));
            Ok(SharedStore::with_options(super::Memcached::from_url(rest)?, options))
        }
        other => Err(
            match ["redis", "postgres", "sqlite", "memcached"]
                .into_iter()
                .find(|feature| other.starts_with(feature) && other.len() <= feature.len() + 2)
            {
                Some(feature) => bad_url(format_args!(
                    "needs the `{feature}` feature of memo-runtime, and `{feature}:` at its start"
                )),
                None => bad_url(
                    "does not start with a known scheme: memory:, redis://, rediss://, redis+cluster://, redis+sentinel://, postgres://, sqlite: or memcached://",
                ),
            },
        ),
    }
}

pub(super) fn bad_url(problem: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::InvalidConfig, format!("the store's URL {problem}"))
}
