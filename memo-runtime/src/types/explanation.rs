//! Where a call's outcome came from.

use std::time::Duration;

/// How a call was answered. See [`explain`](crate::explain()).
///
/// For a batch it tells of the key that cost the most, and of the one that expires first.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Explanation {
    pub(crate) source: Source,
    pub(crate) is_stale: bool,
    pub(crate) expires_in: Option<Duration>,
}

/// Where an outcome came from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Source {
    /// This process's memory. For `once`, it is a replay.
    Memory,
    /// The store. For `once`, it is a replay.
    Store,
    /// The call ran the body.
    Load,
    /// Another call ran the body, and this one waited for it. For `once`, it is a replay.
    Joined,
    /// The cache was not used, because of `when` or `set_bypass`, or no cached function was called.
    Bypass,
}

impl Explanation {
    pub(crate) const fn of(source: Source) -> Self {
        Self { source, is_stale: false, expires_in: None }
    }

    /// Where the outcome came from.
    pub fn source(&self) -> Source {
        self.source
    }

    /// Whether the value had expired, or with `follow` was built from one that had.
    pub fn is_stale(&self) -> bool {
        self.is_stale
    }

    /// How much of its lifetime the outcome had left, which is zero if it is stale. `None` if it
    /// does not expire or was not cached, and for `once`.
    pub fn expires_in(&self) -> Option<Duration> {
        self.expires_in
    }

    /// The explanation of a call that had both answers.
    pub(crate) fn and(self, other: Self) -> Self {
        let cost = |source: &Source| match source {
            Source::Memory => 0,
            Source::Store => 1,
            Source::Joined => 2,
            Source::Load => 3,
            Source::Bypass => 4,
        };
        Self {
            source: std::cmp::max_by_key(self.source, other.source, cost),
            is_stale: self.is_stale || other.is_stale,
            expires_in: self.expires_in.into_iter().chain(other.expires_in).min(),
        }
    }
}
