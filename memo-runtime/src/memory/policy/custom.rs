//! The choice of policy, and the trait for users' own.

use std::fmt;

/// Names an entry to an [`EvictionPolicy`]. After the entry's removal its id is reused.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct EntryId(pub(super) u32);

/// Decides which entry leaves a full cache.
///
/// The cache calls a policy under the lock that its writes take, so the methods must be
/// quick and must not use the cache. If [`victim`](Self::victim) names no entry that the
/// cache has, or a method panics, the oldest entry leaves instead.
///
/// ```
/// use memo_runtime::{EntryId, EvictionPolicy, cached};
///
/// /// Evicts the entry that came last.
/// #[derive(Default)]
/// struct Newest(Vec<EntryId>);
///
/// impl EvictionPolicy for Newest {
///     fn inserted(&mut self, entry: EntryId, _weight: u64) {
///         self.0.push(entry);
///     }
///     fn removed(&mut self, entry: EntryId) {
///         self.0.retain(|&other| other != entry);
///     }
///     fn victim(&mut self) -> Option<EntryId> {
///         self.0.last().copied()
///     }
/// }
///
/// #[cached(capacity = 2, eviction = Newest::default(), handle = squares)]
/// fn square(n: u64) -> u64 {
///     n * n
/// }
///
/// assert_eq!([1, 2, 3].map(square), [1, 4, 9]);
/// assert_eq!([1, 2, 3].map(|n| squares().get(n)), [Some(1), None, Some(9)]);
/// ```
pub trait EvictionPolicy: Send + 'static {
    /// An entry was added.
    fn inserted(&mut self, entry: EntryId, weight: u64);

    /// An entry was hit. Hits arrive in batches, and under contention some are dropped.
    fn accessed(&mut self, entry: EntryId) {
        let _ = entry;
    }

    /// A key got a new value, and with it a new id.
    fn replaced(&mut self, old: EntryId, new: EntryId, weight: u64) {
        self.removed(old);
        self.inserted(new, weight);
    }

    /// An entry left, for any reason. It may be the last [`victim`](Self::victim).
    fn removed(&mut self, entry: EntryId);

    /// The entry to evict next.
    fn victim(&mut self) -> Option<EntryId>;
}

/// Which entry leaves a full cache: a built-in policy, or any [`EvictionPolicy`].
#[derive(Default)]
#[non_exhaustive]
pub enum Eviction {
    /// Weighs frequency against recency, and adapts to the workload.
    #[default]
    Adaptive,
    /// The entry that was used longest ago.
    Lru,
    /// The entry that was added first.
    Fifo,
    /// A policy of your own.
    Custom(Box<dyn EvictionPolicy>),
}

impl fmt::Debug for Eviction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Adaptive => "Adaptive",
            Self::Lru => "Lru",
            Self::Fifo => "Fifo",
            Self::Custom(_) => "Custom(..)",
        })
    }
}
