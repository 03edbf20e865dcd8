//! The caches and `once` functions of this process, whatever their types.
//!
//! A function's cache is here from the first use of the function or its handle, and a
//! [`Cache`](crate::Cache) for as long as it lives. The same goes for a `#[once]` function and a
//! [`Once`](crate::Once).
//!
//! ```
//! use memo_runtime::{cached, registry};
//!
//! #[cached(name = "squares")]
//! fn square(n: u64) -> u64 {
//!     n * n
//! }
//!
//! assert_eq!([square(3), square(3)], [9, 9]);
//! for cache in registry::caches() {
//!     assert_eq!((cache.name(), cache.stats().hit_ratio()), ("squares", 0.5));
//! }
//! ```

use std::collections::BTreeMap;

use crate::context::Context;
use crate::types::stats::Stats;

pub use crate::context::once_tally::{AnyOnce, OnceStats};
pub use crate::context::registry::AnyCache;

/// Every cache, in the order of their names.
pub fn caches() -> Vec<AnyCache> {
    Context::current().caches.by_name()
}

/// Every `#[once]` function and [`Once`](crate::Once), in the order of their names.
///
/// ```
/// use memo_runtime::{OnceError, once, registry};
///
/// #[once(name = "ship")]
/// fn ship(order: u64) -> Result<u64, OnceError> {
///     Ok(order)
/// }
///
/// assert_eq!([ship(1), ship(1)], [Ok(1), Ok(1)]);
/// let stats = registry::once_functions()[0].stats();
/// assert_eq!((stats.runs, stats.replays), (1, 1));
/// ```
pub fn once_functions() -> Vec<AnyOnce> {
    AnyOnce::all_of(&Context::current().once_functions)
}

/// The sum of the caches' [`Stats`] for each [namespace](AnyCache::namespace).
pub fn namespaces() -> BTreeMap<String, Stats> {
    sum_by_namespace(caches().iter().map(|cache| (cache, cache.stats())))
}

pub(crate) fn sum_by_namespace<'a>(
    caches: impl Iterator<Item = (&'a AnyCache, Stats)>,
) -> BTreeMap<String, Stats> {
    let mut sums = BTreeMap::<_, Stats>::new();
    for (cache, stats) in caches {
        *sums.entry(cache.namespace().to_owned()).or_default() += &stats;
    }
    sums
}
