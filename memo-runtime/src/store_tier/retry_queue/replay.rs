//! The pending invalidations of one context for one namespace of a store, and their replay.

use std::collections::BTreeSet;
use std::hash::BuildHasher;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, Weak};

use futures_util::future::select;
use futures_util::{StreamExt, stream};
use tokio::sync::Notify;

use crate::context::Context;
use crate::context::shutdown_hooks::ShutdownHook;
use crate::rt::pending::{Pending, Work};
use crate::rt::sync::lock_std;
use crate::rt::timer;
use crate::rt::weak_list::WeakList;
use crate::store::backoff::Backoff;
use crate::store::handle::SharedStore;
use crate::store::io;
use crate::store_tier::entries::generations::{TAG_KEYS, generation_key};
use crate::store_tier::entries::invalidation_log;
use crate::store_tier::retry_queue::invalidation::Invalidation;
use crate::store_tier::retry_queue::queue::{Queue, Queued};
use crate::types::error::{Error, ErrorKind};

const REPLAYS: Backoff = Backoff::millis(50, 1_000);
const REPLAYS_AT_ONCE: usize = 32;
/// Every so many rounds all are tried, so that keys which keep failing do not hold up the others.
const FULL_ROUND: usize = 16;
const STRIPES: usize = 64;

/// All handles to the same keys and bus share one, whatever their wrappers.
pub(super) struct SharedQueue {
    /// Any one of those handles.
    store: SharedStore,
    context: Arc<Context>,
    this: Weak<Self>,
    queue: Mutex<Queue>,
    is_empty: AtomicBool,
    /// It is cleared under the queue's lock, so nothing is added unseen as the task ends.
    is_replaying: AtomicBool,
    /// Cuts the pause before the next replay short.
    hurry: Notify,
    /// The prefixes of the caches on this store.
    pub(super) caches: Mutex<BTreeSet<Arc<str>>>,
    /// Count the changes that have begun: to entries by their keys' hashes, and to any generation.
    entry_changes: [AtomicU64; STRIPES],
    pub(super) generation_changes: AtomicU64,
}

static QUEUES: WeakList<SharedQueue> = WeakList::new();

impl SharedQueue {
    pub(super) fn of(store: &SharedStore, context: &Arc<Context>) -> Arc<Self> {
        let is_own = |other: &&Arc<Self>| {
            Arc::ptr_eq(&other.context, context) && other.store.has_same_keys_and_bus(store)
        };
        let new = || {
            let new = Arc::new_cyclic(|this| Self {
                store: store.clone(),
                context: Arc::clone(context),
                this: this.clone(),
                queue: Mutex::default(),
                is_empty: AtomicBool::new(true),
                is_replaying: AtomicBool::new(false),
                hurry: Notify::new(),
                caches: Mutex::default(),
                entry_changes: std::array::from_fn(|_| AtomicU64::new(0)),
                generation_changes: AtomicU64::new(0),
            });
            context.shutdown_hooks.add(Arc::downgrade(&new) as Weak<Self>);
            #[cfg(any(feature = "admin", feature = "metrics"))]
            store.count_unreplayed(Arc::downgrade(&new) as Weak<Self>);
            new
        };
        QUEUES.find_or_add(|all| all.iter().find(is_own).cloned().unwrap_or_else(new))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.is_empty.load(SeqCst)
    }

    pub(super) fn with_queue<T>(&self, work: impl FnOnce(&mut Queue) -> T) -> T {
        let mut queue = lock_std(&self.queue);
        let result = work(&mut queue);
        self.is_empty.store(queue.is_empty(), SeqCst);
        result
    }

    pub(super) fn entry_changes(&self, key: &str) -> &AtomicU64 {
        &self.entry_changes[foldhash::fast::FixedState::default().hash_one(key) as usize % STRIPES]
    }

    pub(super) fn spawn(&self, work: Work, task: impl Future<Output = ()> + Send + 'static) {
        if timer::is_simulated() {
            self.context.spawn(work, Box::pin(task));
        } else {
            io::spawn(self.context.pending.track(work, task));
        }
    }

    /// Starts the task, unless it is running. `at_once` is whether to try without a pause.
    pub(super) fn start_replaying(self: &Arc<Self>, at_once: bool) {
        if !self.is_replaying.swap(true, SeqCst) {
            let replayer = Replayer { shared: Arc::clone(self), has_ended: false };
            self.spawn(Work::Replay, replayer.run(at_once));
        } else if at_once {
            self.hurry.notify_one();
        }
    }

    /// Deletes these tags' generations now, wherever that is still pending in this context.
    ///
    /// A tag is queued for every store, and several of those may be one server. A replay that came
    /// later would invalidate what is about to be loaded.
    pub(super) fn delete_everywhere(&self, tag_keys: &[&Arc<str>]) {
        for shared in QUEUES.alive().filter(|shared| Arc::ptr_eq(&shared.context, &self.context)) {
            let queued: Vec<_> = shared.with_queue(|queue| {
                let queued = tag_keys.iter().filter_map(|key| queue.get(key));
                queued.filter(|queued| !queued.routes.is_empty()).cloned().collect()
            });
            if !queued.is_empty() {
                io::spawn(async move {
                    let deletions = stream::iter(&queued);
                    let delete = async |queued| drop(shared.delete_queued(queued).await);
                    deletions.for_each_concurrent(REPLAYS_AT_ONCE, delete).await;
                });
            }
        }
    }

    pub(super) async fn delete(
        &self,
        what: &Invalidation,
        route: &SharedStore,
    ) -> Result<(), Error> {
        if !matches!(what, Invalidation::EveryTag) {
            return invalidation_log::delete(route, [what.store_key()]).await;
        }
        // No load with `tags_from` that is running is stored without it.
        route.delete(invalidation_log::EPOCH_KEY).await?;
        match route.delete_prefix(TAG_KEYS).await {
            Err(error) if error.kind() == ErrorKind::Unsupported => {
                tracing::warn!(
                    "too many tags were invalidated during an outage of a store that cannot list keys, so only the caches that this process has used are emptied"
                );
                let caches = lock_std(&self.caches).clone();
                route
                    .delete_many(caches.iter().map(|prefix| generation_key(prefix)))
                    .await
                    .map(drop)
            }
            deleted => deleted.map(drop),
        }
    }

    pub(super) async fn announce(&self, what: &Invalidation, sender: u64) -> Result<(), Error> {
        for notice in what.notices() {
            self.store.announce(notice, sender).await?;
        }
        Ok(())
    }

    async fn delete_queued(&self, Queued { what, routes, version }: &Queued) -> Result<(), Error> {
        for route in routes {
            self.delete(what, route).await?;
            self.with_queue(|queue| queue.deleted(&what.store_key(), *version, route));
        }
        Ok(())
    }

    /// Tells whether it is settled.
    async fn replay(&self, queued: Queued) -> bool {
        let is_settled =
            match self.delete_queued(&queued).await {
                // A bus that may not be used will not change its mind, and `local_ttl` limits the harm.
                Ok(()) => self.announce(&queued.what, 0).await.err().is_none_or(|error| {
                    matches!(error.kind(), ErrorKind::Refused | ErrorKind::Closed)
                }),
                Err(error) => error.kind() == ErrorKind::Closed,
            };
        if is_settled {
            self.with_queue(|queue| queue.settle(&queued.what.store_key(), queued.version));
        }
        is_settled
    }
}

impl ShutdownHook for SharedQueue {
    fn start(&self, _: &Pending) {
        // A task whose last invalidation was settled for it may still be in its pause.
        let has_work = !self.is_empty() || self.is_replaying.load(SeqCst);
        if let Some(this) = self.this.upgrade().filter(|_| has_work) {
            this.start_replaying(true);
        }
    }

    fn unreplayed(&self) -> usize {
        self.with_queue(|queue| queue.len())
    }
}

/// The one task that replays a queue.
struct Replayer {
    shared: Arc<SharedQueue>,
    has_ended: bool,
}

impl Replayer {
    async fn run(mut self, at_once: bool) {
        let (shared, mut failures) = (Arc::clone(&self.shared), u32::from(!at_once));
        for round in 0usize.. {
            if let Some(earlier) = failures.checked_sub(1) {
                select(timer::sleep(REPLAYS.after(earlier)), pin!(shared.hurry.notified())).await;
            }
            let Some(first) = self.first_of(round) else { return };
            let first_key = first.what.store_key();
            let mut is_done = shared.replay(first).await;
            if is_done || (round + 1) % FULL_ROUND == 0 {
                let mut rest: Vec<_> = shared.with_queue(|queue| queue.all().cloned().collect());
                rest.retain(|queued| is_done || queued.what.store_key() != first_key);
                let replays = stream::iter(rest).map(|queued| shared.replay(queued));
                let replays = replays.buffer_unordered(REPLAYS_AT_ONCE);
                is_done = replays.fold(is_done, async |all, one| all && one).await;
            }
            failures = if is_done { 0 } else { failures.saturating_add(1) };
        }
    }

    /// The one that goes ahead to see whether the store is back. Each round that is another, since
    /// the server of some keys may stay away. `None` ends the task.
    fn first_of(&mut self, round: usize) -> Option<Queued> {
        self.shared.with_queue(|queue| {
            let at = round.checked_rem(queue.all().count());
            self.has_ended = at.is_none();
            self.shared.is_replaying.store(at.is_some(), SeqCst);
            queue.all().nth(at?).cloned()
        })
    }
}

impl Drop for Replayer {
    /// If a test's runtime or a store's panic ends the task, the next failure or shutdown starts one.
    fn drop(&mut self) {
        if !self.has_ended {
            self.shared.is_replaying.store(false, SeqCst);
        }
    }
}
