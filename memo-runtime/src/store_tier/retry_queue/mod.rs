//! Carries invalidations through to a store and its bus, and keeps those that failed or were
//! dropped until they can be replayed.
//!
//! While one is queued, this process does not believe the store about what it covers.

pub(super) mod invalidation;
mod queue;
mod replay;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use crate::context::Context;
use crate::rt::pending::Work;
use crate::rt::sync::lock_std;
use crate::store::handle::SharedStore;
use crate::store_tier::entries::generations::TAG_KEYS;
use crate::store_tier::retry_queue::invalidation::Invalidation;
use crate::store_tier::retry_queue::queue::Queued;
use crate::store_tier::retry_queue::replay::SharedQueue;
use crate::types::error::{Error, ErrorKind};

/// The retry queue of a store, as seen through one handle. The changes that begin here pass that
/// handle's wrappers, also when they are replayed.
pub(super) struct RetryQueue {
    store: SharedStore,
    shared: Arc<SharedQueue>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stage {
    ToDelete,
    ToAnnounce,
}

/// A change that has begun. Unless it is done when this is dropped, the rest is queued.
pub(super) struct PendingInvalidation {
    retry_queue: Arc<RetryQueue>,
    what: Invalidation,
    /// `None` once nothing is left.
    pub(super) stage: Option<Stage>,
    /// The version of what was queued for its key as it began, if doing this does that too.
    settles: Option<u64>,
    is_held: bool,
    has_failed: bool,
}

impl RetryQueue {
    pub(super) fn of(store: &SharedStore, context: &Arc<Context>) -> Arc<Self> {
        Arc::new(Self { store: store.clone(), shared: SharedQueue::of(store, context) })
    }

    pub(super) fn add_cache(&self, prefix: &Arc<str>) {
        lock_std(&self.shared.caches).insert(Arc::clone(prefix));
    }

    pub(super) fn is_empty(&self) -> bool {
        self.shared.is_empty()
    }

    /// The keys among these whose deletion through this handle is queued, and the version that
    /// deleting them now settles.
    pub(super) fn to_delete(
        &self,
        keys: impl Iterator<Item = Arc<str>>,
    ) -> (BTreeSet<Arc<str>>, u64) {
        let is_own = |queued: &Queued| queued.routes.iter().any(|route| route.is_same(&self.store));
        self.shared.with_queue(|queue| {
            (keys.filter(|key| queue.get(key).is_some_and(is_own)).collect(), queue.version())
        })
    }

    /// Follows [`RetryQueue::to_delete`], once the keys are gone.
    pub(super) fn deleted(self: &Arc<Self>, keys: &BTreeSet<Arc<str>>, version: u64) {
        self.shared.with_queue(|queue| {
            keys.iter().for_each(|key| queue.deleted(key, version, &self.store))
        });
        self.shared.start_replaying(true);
        let tag_keys: Vec<_> = keys.iter().filter(|key| key.starts_with(TAG_KEYS)).collect();
        if !tag_keys.is_empty() {
            self.shared.delete_everywhere(&tag_keys);
        }
    }

    /// Whether the store may still hold one of these entries or generations, which it should not.
    pub(super) fn covers(&self, keys: impl IntoIterator<Item: AsRef<str>>) -> bool {
        self.shared.with_queue(|queue| keys.into_iter().any(|key| queue.covers(key.as_ref())))
    }

    /// How many are queued for the cache with this prefix, or for any tag.
    pub(super) fn count(&self, prefix: &str) -> u64 {
        self.shared.with_queue(|queue| queue.count(prefix)) as u64
    }

    /// A number that grows with each change here that could touch this entry.
    pub(super) fn changes_to(&self, key: &str) -> u64 {
        self.shared.entry_changes(key).load(SeqCst) + self.shared.generation_changes.load(SeqCst)
    }

    pub(super) fn begin(self: &Arc<Self>, what: Invalidation) -> PendingInvalidation {
        let changes = match &what {
            Invalidation::Entry { key, .. } => self.shared.entry_changes(key),
            _ => &self.shared.generation_changes,
        };
        changes.fetch_add(1, SeqCst);
        PendingInvalidation {
            retry_queue: Arc::clone(self),
            settles: self.settled_by(&what),
            what,
            stage: Some(Stage::ToDelete),
            is_held: false,
            has_failed: false,
        }
    }

    fn settled_by(&self, what: &Invalidation) -> Option<u64> {
        if self.is_empty() {
            return None;
        }
        let is_own =
            |queued: &&Queued| queued.routes.iter().all(|route| route.is_same(&self.store));
        self.shared.with_queue(|queue| Some(queue.get(&what.store_key()).filter(is_own)?.version))
    }

    /// Runs work that nobody waits for. Under a test's paused clock it follows that clock.
    pub(super) fn spawn(&self, work: Work, task: impl Future<Output = ()> + Send + 'static) {
        self.shared.spawn(work, task);
    }
}

impl PendingInvalidation {
    /// Does what is left. `sender` is the subscriber that need not hear of it.
    pub(super) async fn fulfil(mut self, sender: u64) -> Result<(), Error> {
        let result = self.try_to_fulfil(sender).await;
        self.has_failed = result.is_err();
        if result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Closed) {
            self.stage = None;
        }
        result
    }

    async fn try_to_fulfil(&mut self, sender: u64) -> Result<(), Error> {
        let RetryQueue { store, shared } = &*self.retry_queue;
        if self.stage == Some(Stage::ToDelete) {
            shared.delete(&self.what, store).await?;
            self.stage = Some(Stage::ToAnnounce);
        }
        shared.announce(&self.what, sender).await?;
        self.stage = None;
        if let Some(version) = self.settles {
            shared.with_queue(|queue| queue.settle(&self.what.store_key(), version));
        }
        Ok(())
    }

    /// For a write that has been made already. That settles nothing which has been queued since it began.
    pub(super) fn only_announcing(mut self) -> Self {
        (self.stage, self.settles) = (Some(Stage::ToAnnounce), None);
        self
    }

    /// For a `set` whose caller has gone: the store is not believed until this ends.
    pub(super) fn hold(&mut self) {
        if !std::mem::replace(&mut self.is_held, true) {
            self.retry_queue.shared.with_queue(|queue| queue.begin_writing(self.what.store_key()));
            self.drop_copies();
        }
    }

    /// A call may have copied the old value since memory was cleared.
    fn drop_copies(&self) {
        self.what
            .notices()
            .into_iter()
            .for_each(|notice| self.retry_queue.store.announce_here(notice));
    }
}

impl Drop for PendingInvalidation {
    fn drop(&mut self) {
        if self.stage.is_none() && !self.is_held {
            return;
        }
        let RetryQueue { store, shared } = &*self.retry_queue;
        shared.with_queue(|queue| {
            if let Some(stage) = self.stage {
                queue.add(&self.what, store, stage == Stage::ToAnnounce);
            }
            if self.is_held {
                queue.end_writing(self.what.store_key());
            }
        });
        if self.stage.is_some() {
            self.drop_copies();
            shared.start_replaying(!self.has_failed);
        }
    }
}
