//! The list of the caches in a context, with their types erased.

use std::fmt;
use std::sync::Arc;

use futures_util::future::BoxFuture;

use crate::rt::weak_list::WeakList;
use crate::types::error::Error;
use crate::types::stats::Stats;

/// One cache of the registry. It keeps the cache alive.
#[derive(Clone)]
pub struct AnyCache {
    /// Unique in the process, and never reused.
    pub(crate) id: u64,
    pub(crate) cache: Arc<dyn Registered>,
}

impl AnyCache {
    /// The `name` option, or the function's full path.
    pub fn name(&self) -> &str {
        self.cache.name()
    }

    /// The namespace of its store, with `:` between nested ones. It is empty without one.
    pub fn namespace(&self) -> &str {
        self.cache.namespace()
    }

    /// The most entries in memory, or with a `weigher` their total weight. `None` for no limit.
    pub fn capacity(&self) -> Option<u64> {
        Some(self.cache.capacity()).filter(|&capacity| capacity != u64::MAX)
    }

    /// The counters and the size.
    pub fn stats(&self) -> Stats {
        self.cache.stats()
    }

    /// Removes every key. No call that starts afterwards gets a value whose load began before.
    ///
    /// # Errors
    ///
    /// See [`Error`].
    pub async fn invalidate_all(&self) -> Result<(), Error> {
        self.cache.invalidate_all().await
    }

    /// Whether every call runs the body.
    pub fn is_bypassed(&self) -> bool {
        self.cache.is_bypassed()
    }

    /// See [`Cache::set_bypass`](crate::Cache::set_bypass).
    pub fn set_bypass(&self, bypass: bool) {
        self.cache.set_bypass(bypass);
    }

    pub(crate) fn rewire(&self) {
        self.cache.rewire();
    }
}

impl fmt::Debug for AnyCache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AnyCache").field("name", &self.name()).finish_non_exhaustive()
    }
}

/// What the registry needs from a cache, whatever its key and value types.
pub(crate) trait Registered: Send + Sync {
    fn name(&self) -> &str;
    fn namespace(&self) -> &str;
    fn capacity(&self) -> u64;
    fn stats(&self) -> Stats;
    fn invalidate_all(&self) -> BoxFuture<'_, Result<(), Error>>;
    fn resize(&self, capacity: u64);
    fn set_bypass(&self, bypass: bool);
    fn is_bypassed(&self) -> bool;
    /// Called when the context's observers have changed.
    fn rewire(&self);
    /// The engine itself, for the admin routes.
    #[cfg(feature = "admin")]
    fn as_any(&self) -> &dyn std::any::Any;
}

impl WeakList<dyn Registered> {
    /// The caches that are alive, oldest first.
    pub(crate) fn all(&self) -> Vec<AnyCache> {
        self.with_ids().map(|(id, cache)| AnyCache { id, cache }).collect()
    }

    pub(crate) fn by_name(&self) -> Vec<AnyCache> {
        let mut caches = self.all();
        caches
            .sort_by(|a, b| (a.name(), a.namespace(), a.id).cmp(&(b.name(), b.namespace(), b.id)));
        caches
    }
}
