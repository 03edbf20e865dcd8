//! Invalidation by tag, across all the caches of a context.

use std::sync::{Arc, Weak};

use crate::context::invalidation_log::InvalidationLog;
use crate::rt::executor::BoxFuture;
use crate::rt::sync::atomic::{AtomicBool, Ordering};
use crate::rt::sync::{Mutex, lock};
use crate::rt::weak_list::WeakList;

pub(crate) type Tag = Arc<str>;

/// The tag of an entry whose real tags are not known. Every `invalidate_tag` removes it.
pub(crate) const ANY_TAG: &str = "\0any";

/// Stands for all tags: invalidating it empties every cache that has any.
pub(crate) const EVERY_TAG: &str = "\0every";

/// A cache that has seen tags.
pub(crate) trait Tagged: Send + Sync {
    /// Removes the entries with the purge's tags, and revokes the claims of the loads with them.
    fn purge(&self, purge: &Purge) -> Undropped;
}

/// The removed values that other threads may still be using, with a wait for each cache.
#[derive(Default)]
pub(crate) struct Undropped(pub(crate) Vec<BoxFuture<()>>);

impl Undropped {
    pub(crate) async fn wait(self) {
        for cache in self.0 {
            cache.await;
        }
    }
}

/// How a purge removes an entry.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Removing {
    /// The value is in the [`Undropped`] that it gives, unless it has been dropped.
    Thoroughly,
    /// It does not wait for that, as the thread that serves every store must not.
    Promptly,
    /// An invalidation may have been missed. A cache with `local_fallback` keeps a last copy.
    AsPrecaution,
}

/// An invalidation that visits one cache after another.
///
/// A load that starts meanwhile may read from a cache that has not been visited yet, and
/// would bring an old value back into one that has. So such a load is never stored, and
/// cannot be joined once the invalidation has returned.
pub(crate) struct Purge {
    /// The tag of `invalidate_tag`, if that is what it is.
    pub(crate) tag: Option<Tag>,
    /// The tags of the values that follow what is invalidated.
    pub(crate) followed: Vec<Tag>,
    pub(crate) removing: Removing,
    finished: AtomicBool,
}

impl Purge {
    pub(crate) fn is_finished(&self) -> bool {
        self.finished.load(Ordering::SeqCst)
    }

    pub(crate) fn is_of_every_tag(&self) -> bool {
        self.tag.as_deref() == Some(EVERY_TAG)
    }

    fn tags(&self) -> impl Iterator<Item = &str> {
        self.tag.iter().chain(&self.followed).map(|tag| &**tag)
    }

    fn has(&self, tag: &str) -> bool {
        self.is_of_every_tag() || self.tags().any(|own| own == tag)
    }
}

#[derive(Default)]
pub(crate) struct TagRegistry {
    caches: WeakList<dyn Tagged>,
    /// Whether any cache has `follow`.
    has_followers: AtomicBool,
    purges: Arc<Mutex<Purges>>,
    /// Whether any purge is running, so that loads need not lock the list.
    purging: AtomicBool,
}

#[derive(Default)]
struct Purges {
    running: Vec<Arc<Purge>>,
    ended: InvalidationLog,
}

impl TagRegistry {
    /// Adds a cache, once. `registered` is the cache's own flag that records whether this was done.
    pub(crate) fn register(&self, cache: Weak<dyn Tagged>, registered: &AtomicBool, follows: bool) {
        // It takes this lock so that a second thread does not add the cache too.
        let _purges = lock(&self.purges);
        if !registered.load(Ordering::SeqCst) {
            self.caches.add(cache);
            registered.store(true, Ordering::SeqCst);
        }
        if follows {
            self.has_followers.store(true, Ordering::SeqCst);
        }
    }

    pub(crate) fn has_followers(&self) -> bool {
        self.has_followers.load(Ordering::SeqCst)
    }

    /// The running purges of any of these tags.
    pub(crate) fn purges_of(&self, tags: &[Tag]) -> Vec<Arc<Purge>> {
        if tags.is_empty() || !self.purging.load(Ordering::SeqCst) {
            return Vec::new();
        }
        let hits = |purge: &&Arc<Purge>| tags.iter().any(|tag| purge.has(tag));
        lock(&self.purges).running.iter().filter(hits).cloned().collect()
    }

    /// Purges every cache. The purge runs until the guard is dropped.
    pub(crate) fn purge(
        &self,
        tag: Option<Tag>,
        followed: Vec<Tag>,
        removing: Removing,
    ) -> Running<'_> {
        let purge = Arc::new(Purge { tag, followed, removing, finished: AtomicBool::new(false) });
        {
            let mut purges = lock(&self.purges);
            purges.running.push(Arc::clone(&purge));
            self.purging.store(true, Ordering::SeqCst);
        }
        let mut running = Running { registry: self, purge, undropped: Undropped::default() };
        for cache in self.caches.alive() {
            running.undropped.0.extend(cache.purge(&running.purge).0);
        }
        running
    }

    /// Starts to note invalidations, for a load that does not know its tags yet.
    pub(crate) fn watch(&self) -> Watch {
        Watch { start: lock(&self.purges).ended.watch(), purges: Arc::clone(&self.purges) }
    }
}

/// Ends a purge when it is dropped.
pub(crate) struct Running<'a> {
    registry: &'a TagRegistry,
    purge: Arc<Purge>,
    undropped: Undropped,
}

impl Running<'_> {
    pub(crate) fn end(mut self) -> Undropped {
        std::mem::take(&mut self.undropped)
    }
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        let mut purges = lock(&self.registry.purges);
        purges.running.retain(|purge| !Arc::ptr_eq(purge, &self.purge));
        purges.ended.add((!self.purge.is_of_every_tag()).then(|| self.purge.tags()));
        self.purge.finished.store(true, Ordering::SeqCst);
        self.registry.purging.store(!purges.running.is_empty(), Ordering::SeqCst);
    }
}

/// Knows of every purge that has run at any moment since it was made.
pub(crate) struct Watch {
    purges: Arc<Mutex<Purges>>,
    start: u64,
}

impl Watch {
    /// Whether one of those purges was of any of these tags.
    pub(crate) fn saw_purge_of<'a>(&self, tags: impl IntoIterator<Item = &'a Tag>) -> bool {
        let Purges { running, ended } = &*lock(&self.purges);
        let is_purged =
            |tag: &Tag| ended.has(tag, self.start) || running.iter().any(|purge| purge.has(tag));
        (ended.count > self.start || !running.is_empty()) && tags.into_iter().any(is_purged)
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        lock(&self.purges).ended.unwatch();
    }
}
