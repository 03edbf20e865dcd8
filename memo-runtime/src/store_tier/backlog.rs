//! Carries invalidations through to a store and its bus, and keeps those that failed or were
//! dropped until they can be replayed.
//!
//! While one is owed, this process does not believe the store about what it covers.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::BuildHasher;
use std::ops::Bound;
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
use crate::store::backoff::Backoff;
use crate::store::handle::SharedStore;
use crate::store::io;
use crate::store_tier::invalidation::Invalidation;
use crate::store_tier::marks;
use crate::store_tier::tokens::{TAG_KEYS, generation_key};
use crate::types::error::{Error, ErrorKind};

/// With this many owed, the next one is widened.
const MAX_OWED: usize = 10_000;
const REPLAYS: Backoff = Backoff::millis(50, 1_000);
const REPLAYS_AT_ONCE: usize = 32;
const STRIPES: usize = 64;

/// What one context owes to one namespace of a store.
pub(super) struct Backlog {
    store: SharedStore,
    context: Arc<Context>,
    state: Mutex<State>,
    is_empty: AtomicBool,
    /// Counts the changes that have begun: to entries by their keys' hashes, and to any token.
    changes: ([AtomicU64; STRIPES], AtomicU64),
    /// Cuts the pause before the next replay short.
    hurry: Notify,
}

#[derive(Default)]
struct State {
    /// By the key that each deletes.
    owed: BTreeMap<Arc<str>, Owed>,
    versions: u64,
    is_replaying: bool,
    /// The prefixes of the caches on this store.
    caches: BTreeSet<Arc<str>>,
}

#[derive(Clone)]
struct Owed {
    what: Invalidation,
    stage: Stage,
    /// Tells it from a later one for the same key, which an earlier request does not settle.
    version: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stage {
    /// A `set` is still being carried through, so there is nothing to replay yet.
    Writing,
    ToDelete,
    ToAnnounce,
}

/// A change that has begun. Unless it is done when this is dropped, the rest is owed.
pub(super) struct Duty {
    backlog: Arc<Backlog>,
    what: Invalidation,
    /// `None` once nothing is left.
    pub(super) stage: Option<Stage>,
    /// The last version that was owed when it began.
    version: u64,
    has_failed: bool,
}

static BACKLOGS: Mutex<Vec<Weak<Backlog>>> = Mutex::new(Vec::new());

impl Backlog {
    pub(super) fn of(store: &SharedStore, context: &Arc<Context>) -> Arc<Self> {
        // Declared first, so that none of these is dropped under the lock.
        let alive: Vec<Arc<Self>>;
        let mut all = lock_std(&BACKLOGS);
        alive = all.iter().filter_map(Weak::upgrade).collect();
        let is_own = |other: &&Arc<Self>| {
            Arc::ptr_eq(&other.context, context) && other.store.has_same_keys_and_bus(store)
        };
        alive.iter().find(is_own).cloned().unwrap_or_else(|| {
            let new = Arc::new(Self {
                store: store.clone(),
                context: Arc::clone(context),
                state: Mutex::default(),
                is_empty: AtomicBool::new(true),
                changes: (std::array::from_fn(|_| AtomicU64::new(0)), AtomicU64::new(0)),
                hurry: Notify::new(),
            });
            context.shutdown_hooks.add(Arc::downgrade(&new) as Weak<Self>);
            *all = alive.iter().chain([&new]).map(Arc::downgrade).collect();
            new
        })
    }

    pub(super) fn add_cache(&self, prefix: &Arc<str>) {
        lock_std(&self.state).caches.insert(Arc::clone(prefix));
    }

    pub(super) fn is_empty(&self) -> bool {
        self.is_empty.load(SeqCst)
    }

    /// The keys among these whose deletion is owed, and the version that deleting them now settles.
    pub(super) fn to_delete(
        &self,
        keys: impl Iterator<Item = Arc<str>>,
    ) -> (BTreeSet<Arc<str>>, u64) {
        let state = lock_std(&self.state);
        let is_owed =
            |key: &Arc<str>| state.owed.get(key).is_some_and(|owed| owed.stage == Stage::ToDelete);
        (keys.filter(is_owed).collect(), state.versions)
    }

    /// Follows [`Backlog::to_delete`], once the keys are gone.
    pub(super) fn deleted(self: &Arc<Self>, keys: &BTreeSet<Arc<str>>, version: u64) {
        keys.iter().for_each(|key| self.advance(key, version, Some(Stage::ToAnnounce)));
        Replayer::start(self, true);
        // A tag is owed to every store, and several of those may be one server. A replay that came later
        // would invalidate what is about to be loaded.
        let others = lock_std(&BACKLOGS).clone();
        for other in others
            .iter()
            .filter_map(Weak::upgrade)
            .filter(|other| Arc::ptr_eq(&other.context, &self.context))
        {
            let (tags, version) =
                other.to_delete(keys.iter().filter(|key| key.starts_with(TAG_KEYS)).cloned());
            if !tags.is_empty() {
                io::spawn(async move {
                    if marks::delete(&other.store, tags.clone()).await.is_ok() {
                        tags.iter()
                            .for_each(|key| other.advance(key, version, Some(Stage::ToAnnounce)));
                    }
                });
            }
        }
    }

    /// Whether the store may still hold one of these entries or tokens, which it should not.
    pub(super) fn covers(&self, keys: impl IntoIterator<Item: AsRef<str>>) -> bool {
        let state = lock_std(&self.state);
        let is_owed =
            |key: &str| state.owed.get(key).is_some_and(|owed| owed.stage != Stage::ToAnnounce);
        keys.into_iter().any(|key| {
            is_owed(key.as_ref()) || key.as_ref().starts_with(TAG_KEYS) && is_owed(TAG_KEYS)
        })
    }

    /// How many are owed for the cache with this prefix, or for any tag.
    pub(super) fn count(&self, prefix: &str) -> u64 {
        let state = lock_std(&self.state);
        (state.keys_from(prefix).count() + state.keys_from(TAG_KEYS).count()) as u64
    }

    /// A number that grows with each change here that could touch this entry.
    pub(super) fn changes_to(&self, key: &str) -> u64 {
        self.stripe(key).load(SeqCst) + self.changes.1.load(SeqCst)
    }

    fn stripe(&self, key: &str) -> &AtomicU64 {
        &self.changes.0[foldhash::fast::FixedState::default().hash_one(key) as usize % STRIPES]
    }

    pub(super) fn begin(self: &Arc<Self>, what: Invalidation) -> Duty {
        let changes = if let Invalidation::Entry { key, .. } = &what {
            self.stripe(key)
        } else {
            &self.changes.1
        };
        changes.fetch_add(1, SeqCst);
        let version = if self.is_empty() { 0 } else { lock_std(&self.state).versions };
        Duty {
            backlog: Arc::clone(self),
            what,
            stage: Some(Stage::ToDelete),
            version,
            has_failed: false,
        }
    }

    /// Runs work that nobody waits for. Under a test's paused clock it follows that clock.
    pub(super) fn spawn(&self, work: Work, task: impl Future<Output = ()> + Send + 'static) {
        if timer::is_simulated() {
            self.context.spawn(work, Box::pin(task));
        } else {
            io::spawn(self.context.pending.track(work, task));
        }
    }

    /// Returns the version under which it is owed.
    fn owe(self: &Arc<Self>, what: &Invalidation, stage: Stage, at_once: bool) -> u64 {
        let mut state = lock_std(&self.state);
        let version = state.add(what, stage);
        self.is_empty.store(false, SeqCst);
        drop(state);
        // A call may have copied the old value since memory was cleared.
        what.notices().into_iter().for_each(|notice| self.store.announce_here(notice));
        Replayer::start(self, at_once);
        version
    }

    /// Notes how far a request has come that began when `version` was the latest.
    fn advance(&self, key: &str, version: u64, stage: Option<Stage>) {
        let mut state = lock_std(&self.state);
        let Some(owed) = state.owed.get_mut(key).filter(|owed| owed.version <= version) else {
            return;
        };
        match stage {
            Some(stage) => owed.stage = stage,
            None => drop(state.owed.remove(key)),
        }
        self.is_empty.store(state.owed.is_empty(), SeqCst);
    }

    async fn delete(&self, what: &Invalidation) -> Result<(), Error> {
        if !matches!(what, Invalidation::EveryTag) {
            return marks::delete(&self.store, [what.store_key()]).await;
        }
        // No load with `tags_from` that is running is stored without it.
        self.store.delete(marks::EPOCH_KEY).await?;
        match self.store.delete_prefix(TAG_KEYS).await {
            Err(error) if error.kind() == ErrorKind::Unsupported => {
                tracing::warn!(
                    "too many tags were invalidated during an outage of a store that cannot list keys, so only the caches that this process has used are emptied"
                );
                let caches = lock_std(&self.state).caches.clone();
                self.store
                    .delete_many(caches.iter().map(|prefix| generation_key(prefix)))
                    .await
                    .map(drop)
            }
            deleted => deleted.map(drop),
        }
    }

    async fn announce(&self, what: &Invalidation, sender: u64) -> Result<(), Error> {
        for notice in what.notices() {
            self.store.announce(notice, sender).await?;
        }
        Ok(())
    }

    /// Tells whether it is settled.
    async fn replay(&self, Owed { what, stage, version }: Owed) -> bool {
        let key = what.store_key();
        let deleted = if stage == Stage::ToDelete { self.delete(&what).await } else { Ok(()) };
        let is_settled = match deleted {
            Ok(()) => {
                self.advance(&key, version, Some(Stage::ToAnnounce));
                // A bus that may not be used will not change its mind, and `local_ttl` limits the harm.
                self.announce(&what, 0).await.err().is_none_or(|error| {
                    matches!(error.kind(), ErrorKind::Refused | ErrorKind::Closed)
                })
            }
            Err(error) => error.kind() == ErrorKind::Closed,
        };
        if is_settled {
            self.advance(&key, version, None);
        }
        is_settled
    }
}

impl State {
    fn keys_from<'a>(&'a self, start: &'a str) -> impl Iterator<Item = &'a Arc<str>> {
        let from = self.owed.range::<str, _>((Bound::Included(start), Bound::Unbounded));
        from.map(|(key, _)| key).take_while(move |key| key.starts_with(start))
    }

    fn add(&mut self, what: &Invalidation, mut stage: Stage) -> u64 {
        let (mut key, mut what) = (what.store_key(), what.clone());
        let old = self.owed.get(&key).map(|owed| owed.stage);
        if old.is_none() && self.owed.len() >= MAX_OWED {
            let (wide, start) = what.widened();
            let covered: Vec<_> = self.keys_from(start).cloned().collect();
            covered.iter().for_each(|key| drop(self.owed.remove(key)));
            (key, what, stage) = (wide.store_key(), wide, Stage::ToDelete);
        } else if old == Some(Stage::ToDelete) && stage == Stage::ToAnnounce {
            stage = Stage::ToDelete;
        }
        self.versions += 1;
        self.owed.insert(key, Owed { what, stage, version: self.versions });
        self.versions
    }
}

impl Duty {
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
        if self.stage == Some(Stage::ToDelete) {
            self.backlog.delete(&self.what).await?;
            self.stage = Some(Stage::ToAnnounce);
        }
        self.backlog.announce(&self.what, sender).await?;
        self.stage = None;
        if self.version > 0 {
            self.backlog.advance(&self.what.store_key(), self.version, None);
        }
        Ok(())
    }

    /// For a write that has been made already. That settles nothing which has become owed since it began.
    pub(super) fn only_announcing(mut self) -> Self {
        (self.stage, self.version) = (Some(Stage::ToAnnounce), 0);
        self
    }

    /// For a `set` whose caller has gone: the store is not believed until this duty ends.
    pub(super) fn hold(&mut self) {
        self.version = self.backlog.owe(&self.what, Stage::Writing, false);
    }
}

impl Drop for Duty {
    fn drop(&mut self) {
        if let Some(stage) = self.stage {
            self.backlog.owe(&self.what, stage, !self.has_failed);
        }
    }
}

/// The one task that replays a backlog.
struct Replayer {
    backlog: Arc<Backlog>,
    has_ended: bool,
}

impl Replayer {
    /// Starts it, unless it is running. `at_once` is whether to try without a pause.
    fn start(backlog: &Arc<Backlog>, at_once: bool) {
        let was_replaying = std::mem::replace(&mut lock_std(&backlog.state).is_replaying, true);
        if !was_replaying {
            backlog.spawn(
                Work::Replay,
                Self { backlog: Arc::clone(backlog), has_ended: false }.run(at_once),
            );
        } else if at_once {
            backlog.hurry.notify_one();
        }
    }

    async fn run(mut self, at_once: bool) {
        let (backlog, mut failures) = (Arc::clone(&self.backlog), u32::from(!at_once));
        for round in 0usize.. {
            if let Some(earlier) = failures.checked_sub(1) {
                select(timer::sleep(REPLAYS.after(earlier)), pin!(backlog.hurry.notified())).await;
            }
            let Some(mut owed) = self.next_round() else { return };
            // One goes ahead to see whether the store is back. Each round that is another, since the
            // server of some keys may stay away.
            let first = owed.swap_remove(round % owed.len());
            let is_done = backlog.replay(first).await && {
                let replays = stream::iter(owed).map(|owed| backlog.replay(owed));
                replays
                    .buffer_unordered(REPLAYS_AT_ONCE)
                    .fold(true, async |all, one| all && one)
                    .await
            };
            failures = if is_done { 0 } else { failures.saturating_add(1) };
        }
    }

    /// `None` ends the task.
    fn next_round(&mut self) -> Option<Vec<Owed>> {
        let mut state = lock_std(&self.backlog.state);
        let owed: Vec<_> =
            state.owed.values().filter(|owed| owed.stage != Stage::Writing).cloned().collect();
        (state.is_replaying, self.has_ended) = (!owed.is_empty(), owed.is_empty());
        state.is_replaying.then_some(owed)
    }
}

impl Drop for Replayer {
    /// If a test's runtime or a store's panic ends the task, the next failure or shutdown starts one.
    fn drop(&mut self) {
        if !self.has_ended {
            lock_std(&self.backlog.state).is_replaying = false;
        }
    }
}

impl ShutdownHook for Backlog {
    fn start(&self, _: &Pending) {
        if !self.is_empty() {
            Replayer::start(&Self::of(&self.store, &self.context), true);
        }
    }

    fn unreplayed(&self) -> usize {
        lock_std(&self.state).owed.len()
    }
}
