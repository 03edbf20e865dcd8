//! The reasons for which a value leaves a cache.

/// Why a value left the cache.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RemovalCause {
    /// The cache was full.
    Evicted,
    /// Its lifetime and any stale window ended.
    Expired,
    /// A load, a refresh or `set` gave its key another outcome.
    Replaced,
    /// Its key, one of its tags or the whole cache was invalidated.
    Invalidated,
}
