//! The limits around a store.

use std::time::Duration;

use crate::types::error::{Error, ErrorKind};

/// The limits that a [`SharedStore`](super::SharedStore) puts around its store.
#[derive(Debug, Clone)]
#[must_use]
pub struct Options {
    pub(super) name: Option<String>,
    /// If `timeout` or `max_value_size` is `None`, the store's own default applies.
    pub(super) timeout: Option<Duration>,
    pub(super) max_value_size: Option<usize>,
    pub(super) breaker_failures: u32,
    pub(super) breaker_pause: Duration,
    /// Whether the store can answer reads while its writes wait. A cache then reads an entry
    /// before it asks for the lease, which makes a hit read-only and a miss one request longer.
    pub(super) reads_first: bool,
    /// Whether a cache's calls that are ready at the same moment should share their requests. That
    /// suits one server, where requests stand or fall together anyway.
    pub(super) combines: bool,
    /// Whether the server may go to sleep when nobody uses it. The bus then leaves it alone while
    /// there are no local copies.
    pub(super) may_sleep: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            name: None,
            timeout: None,
            breaker_failures: 3,
            breaker_pause: Duration::from_secs(1),
            max_value_size: None,
            reads_first: false,
            combines: false,
            may_sleep: false,
        }
    }
}

impl Options {
    /// What the admin page and the metrics call the store. Default: its kind, such as `redis`.
    /// Further stores of one name are `redis-2` and so on, in the order that they were opened.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = Some(name.into());
        self
    }

    /// The deadline of each operation, connecting included. Default: 1s, or for Postgres and
    /// SQLite 5s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    /// Has operations fail at once after this many timeouts or lost connections in a row. After
    /// each `pause`, one operation is let through to see whether the store is back. Default: 3
    /// and 1s. Zero failures turns the breaker off.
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

    pub(super) fn timed_out(&self) -> Error {
        let message = format!("the store did not answer within {:?}", self.deadline());
        Error::new(ErrorKind::Timeout, message)
    }

    pub(super) fn value_limit(&self) -> usize {
        self.max_value_size.unwrap_or(16 << 20)
    }

    pub(super) fn or(self, defaults: &Self) -> Self {
        Self {
            name: self.name.or_else(|| defaults.name.clone()),
            timeout: self.timeout.or(defaults.timeout),
            max_value_size: self.max_value_size.or(defaults.max_value_size),
            reads_first: defaults.reads_first,
            combines: defaults.combines,
            may_sleep: defaults.may_sleep,
            ..self
        }
    }

    /// Options without a deadline. A built-in store has these until it is told its limits, which
    /// never happens if it is wrapped in a user's own store.
    #[cfg(any(feature = "memcached", feature = "postgres", feature = "redis"))]
    pub(super) fn unlimited() -> Self {
        Self::default().timeout(Duration::MAX)
    }

    /// When a store gives up on a request by itself: just before the deadline, so that it can
    /// name the cause and keep the connections that are not to blame.
    #[cfg(any(feature = "memcached", feature = "postgres", feature = "redis", feature = "sqlite"))]
    pub(super) fn inner_deadline(&self) -> Duration {
        let deadline = self.deadline();
        deadline - (deadline / 20).max(Duration::from_millis(2)).min(deadline / 2)
    }

    /// For a store that waits for a disk.
    #[cfg(any(feature = "postgres", feature = "sqlite"))]
    pub(super) fn for_databases() -> Self {
        Self::default().timeout(Duration::from_secs(5))
    }
}
