//! Where a call's outcome came from.

use std::time::Duration;

/// How a call was answered. See [`explain`](crate::explain()).
///
/// For a batch, the source is that of the key which cost the most, such as a load rather than a hit.
/// It is stale if any key is, and its expiry is that of the key which expires first.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Explanation {
    pub(crate) source: Source,
    pub(crate) is_stale: bool,
    pub(crate) expires_in: Option<Duration>,
}

/// Where an outcome came from.
///
/// For a `#[once]` function that returns `Ok`, `Memory`, `Store` and `Joined` mean that the call was
/// a duplicate and got the recorded value. A call that is refused with a
/// [`OnceError`](crate::OnceError) has one of those three as well, so look at the result first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Source {
    /// It was in this process's memory.
    Memory,
    /// It was in the store.
    Store,
    /// The call ran the body.
    Load,
    /// Another call ran the body, and this one waited for it.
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
