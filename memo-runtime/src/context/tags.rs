//! Invalidation by tag, across all the caches of a context.

use std::sync::{Arc, Weak};

use crate::rt::sync::atomic::{AtomicBool, Ordering};
use crate::rt::sync::{Mutex, lock};

pub(crate) type Tag = Arc<str>;

/// Stands for all tags: invalidating it empties every cache that has any.
pub(crate) const EVERY_TAG: &str = "\0every";

/// A cache that has seen tags.
pub(crate) trait Tagged: Send + Sync {
    /// Removes the entries with this tag, and revokes the claims of the loads with it.
    /// `waits_for_drops` is whether to return only once the removed values have been dropped.
    fn purge(&self, tag: &str, waits_for_drops: bool);
}

/// An `invalidate_tag` call, which visits one cache after another.
///
/// A load that starts meanwhile may read from a cache that has not been visited yet, and
/// would bring an old value back into one that has. So such a load is never stored, and
/// cannot be joined once the call has returned.
pub(crate) struct Purge {
    tag: Box<str>,
    finished: AtomicBool,
}

impl Purge {
    pub(crate) fn is_finished(&self) -> bool {
        self.finished.load(Ordering::SeqCst)
    }
}

#[derive(Default)]
pub(crate) struct TagRegistry {
    caches: Mutex<Vec<Weak<dyn Tagged>>>,
    purges: Mutex<Vec<Arc<Purge>>>,
    /// Whether `purges` has any, so that loads need not lock it.
    purging: AtomicBool,
}

impl TagRegistry {
    /// Adds a cache, once. `registered` is the cache's own flag that records whether this was done.
    pub(crate) fn register(&self, cache: Weak<dyn Tagged>, registered: &AtomicBool) {
        let mut caches = lock(&self.caches);
        if registered.swap(true, Ordering::SeqCst) {
            return;
        }
        if caches.len() == caches.capacity() {
            caches.retain(|cache| cache.strong_count() > 0);
        }
        caches.push(cache);
    }

    /// The running purges of any of these tags.
    pub(crate) fn purges_of(&self, tags: &[Tag]) -> Vec<Arc<Purge>> {
        if tags.is_empty() || !self.purging.load(Ordering::SeqCst) {
            return Vec::new();
        }
        let hits = |purge: &&Arc<Purge>| {
            tags.iter().any(|tag| **tag == *purge.tag || *purge.tag == *EVERY_TAG)
        };
        lock(&self.purges).iter().filter(hits).cloned().collect()
    }

    /// Purges every cache. The purge runs until the guard is dropped.
    pub(crate) fn invalidate(&self, tag: &str, waits_for_drops: bool) -> Running<'_> {
        let purge = Arc::new(Purge { tag: tag.into(), finished: AtomicBool::new(false) });
        {
            let mut purges = lock(&self.purges);
            purges.push(Arc::clone(&purge));
            self.purging.store(true, Ordering::SeqCst);
        }
        let running = Running { registry: self, purge };
        let caches = lock(&self.caches).clone();
        for cache in caches.iter().filter_map(Weak::upgrade) {
            cache.purge(tag, waits_for_drops);
        }
        running
    }
}

/// Ends a purge when it is dropped.
pub(crate) struct Running<'a> {
    registry: &'a TagRegistry,
    purge: Arc<Purge>,
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        let mut purges = lock(&self.registry.purges);
        purges.retain(|purge| !Arc::ptr_eq(purge, &self.purge));
        self.purge.finished.store(true, Ordering::SeqCst);
        self.registry.purging.store(!purges.is_empty(), Ordering::SeqCst);
    }
}
