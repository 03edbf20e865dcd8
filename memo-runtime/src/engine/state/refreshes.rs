//! The refreshes that are running. It limits their number, and finds those that hang or are lost.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use foldhash::HashSet;
use futures_util::future::{AbortHandle, AbortRegistration};

use crate::flight::cycles::LoadId;
use crate::flight::permits::{Permit, Permits};
use crate::flight::takeover::{Suspect, TakeoverDelay};
use crate::rt::sync::lock_std;
use crate::types::time::{NEVER, Nanos};

const MAX_IN_BACKGROUND: usize = 256;

/// The limit on those together with the tasks that their runtime has yet to start.
const MAX_SPAWNED: usize = 16 * MAX_IN_BACKGROUND;

/// With this many keys whose refreshes were lost, every key is taken for one of them.
const MAX_LOST: usize = 1_024;

const REFRESH: Suspect = Suspect { is_refresh: true, is_given_up: false, predecessors: 0 };

pub(crate) struct Refreshes {
    state: Mutex<State>,
    /// When the oldest began.
    oldest: AtomicU64,
    pub(crate) skipped: AtomicU64,
    takeover: Arc<TakeoverDelay>,
    permits: Option<Arc<Permits>>,
}

#[derive(Default)]
struct State {
    /// By when they began.
    running: BTreeMap<(Nanos, LoadId), Running>,
    /// How many of them are tasks, and how many of those have started.
    spawned: usize,
    started: usize,
    /// How many were dropped as hung since one ended by itself.
    dropped: u32,
    /// The hashes of the keys whose last refresh died with its runtime.
    lost: HashSet<u64>,
}

struct Running {
    /// `None` for an inline refresh.
    abort: Option<AbortHandle>,
    has_started: bool,
    /// A task's is kept here too, as the task may never be polled again.
    permit: Option<Arc<Permit>>,
}

/// The right to run one refresh, of one key or of several, until this is dropped.
pub(crate) struct RefreshPermit {
    refreshes: Arc<Refreshes>,
    since: Nanos,
    pub(crate) load: LoadId,
    pub(crate) in_background: bool,
    abort: Mutex<Option<AbortRegistration>>,
}

impl Refreshes {
    pub(crate) fn new(takeover: Arc<TakeoverDelay>, permits: Option<Arc<Permits>>) -> Arc<Self> {
        let (oldest, skipped) = (AtomicU64::new(NEVER), AtomicU64::new(0));
        Arc::new(Self { state: Mutex::default(), oldest, skipped, takeover, permits })
    }

    /// Whether any of them may have to give way. Until then, hits need not look at their own key's.
    pub(crate) fn any_is_overdue(&self, now: Nanos) -> bool {
        now.saturating_sub(self.oldest.load(Relaxed)) >= self.takeover.of(REFRESH)
    }

    /// `None` if the refresh is to be skipped. Do not call it under a shard's lock.
    pub(crate) fn admit(
        self: &Arc<Self>,
        load: LoadId,
        in_background: bool,
        since: Nanos,
    ) -> Option<Arc<RefreshPermit>> {
        let (mut state, mut permit) = self.find_room(load, in_background, since)?;
        if in_background && state.spawned >= MAX_SPAWNED {
            drop((state, permit));
            self.drop_hung(since);
            return None;
        }
        // A task takes its permit when it starts, which on an idle runtime may be never.
        let unused = permit.take_if(|_| in_background);
        let (abort, registration) = in_background.then(AbortHandle::new_pair).unzip();
        state.spawned += usize::from(in_background);
        state.running.insert((since, load), Running { abort, has_started: false, permit });
        self.oldest.fetch_min(since, Relaxed);
        drop((state, unused));
        let (refreshes, abort) = (Arc::clone(self), Mutex::new(registration));
        Some(Arc::new(RefreshPermit { refreshes, since, load, in_background, abort }))
    }

    /// If one more may run, returns the locked state, and the permit that `max_loads` asks for.
    fn find_room(
        &self,
        load: LoadId,
        in_background: bool,
        now: Nanos,
    ) -> Option<(MutexGuard<'_, State>, Option<Arc<Permit>>)> {
        let try_once = || {
            let state = lock_std(&self.state);
            if in_background && state.started >= MAX_IN_BACKGROUND {
                return None;
            }
            match &self.permits {
                Some(permits) => {
                    Some((state, Some(permits.try_take(!in_background)?.held_by(load))))
                }
                None => Some((state, None)),
            }
        };
        try_once()
            .or_else(|| self.drop_hung(now).filter(Duration::is_zero).and_then(|_| try_once()))
    }

    /// For a load that finds no room: drops the oldest background refresh if that has hung.
    /// Returns when to ask again, unless no refresh runs in the background.
    pub(crate) fn drop_hung(&self, now: Nanos) -> Option<Duration> {
        let mut state = lock_std(&self.state);
        let (&oldest, _) = state.running.iter().find(|(_, running)| running.abort.is_some())?;
        let limit = self.takeover.of(Suspect { predecessors: state.dropped, ..REFRESH });
        let left = oldest.0.saturating_add(limit).saturating_sub(now);
        if left == 0 {
            state.dropped += 1;
            let hung = self.remove(&mut state, oldest);
            drop(state);
            let Running { abort, permit, .. } = hung?;
            abort?.abort();
            permit.inspect(|permit| permit.release());
        }
        Some(Duration::from_nanos(left))
    }

    fn remove(&self, state: &mut State, id: (Nanos, LoadId)) -> Option<Running> {
        let running = state.running.remove(&id)?;
        state.spawned -= usize::from(running.abort.is_some());
        state.started -= usize::from(running.has_started);
        self.oldest.store(state.running.keys().next().map_or(NEVER, |id| id.0), Relaxed);
        Some(running)
    }

    /// Whether the key's last refresh died with its runtime, as the next one would.
    pub(crate) fn was_lost(&self, hash: u64) -> bool {
        let mut state = lock_std(&self.state);
        if state.lost.len() < MAX_LOST {
            return state.lost.remove(&hash);
        }
        let any = state.lost.iter().next().copied();
        any.is_some_and(|any| state.lost.remove(&hash) || state.lost.remove(&any))
    }
}

impl RefreshPermit {
    /// Starts a background refresh of this many keys, unless it is to be skipped after all. The
    /// result tells the task when it has been dropped as hung.
    pub(crate) fn start(&self, keys: usize, now: Nanos) -> Option<AbortRegistration> {
        let Some((mut state, permit)) = self.refreshes.find_room(self.load, true, now) else {
            self.refreshes.skipped.fetch_add(keys as u64, Relaxed);
            return None;
        };
        let Some(running) = state.running.get_mut(&(self.since, self.load)) else {
            drop((state, permit));
            return None;
        };
        (running.has_started, running.permit) = (true, permit);
        state.started += 1;
        lock_std(&self.abort).take()
    }

    /// Its permit under `max_loads`, for the run that is about to begin.
    pub(crate) fn take_permit(&self) -> Option<Arc<Permit>> {
        let mut state = lock_std(&self.refreshes.state);
        let permit = &mut state.running.get_mut(&(self.since, self.load))?.permit;
        if self.in_background { permit.clone() } else { permit.take() }
    }

    pub(crate) fn has_ended_by_itself(&self) {
        lock_std(&self.refreshes.state).dropped = 0;
    }

    pub(crate) fn is_lost(&self, hashes: &[u64]) {
        let mut state = lock_std(&self.refreshes.state);
        let room = MAX_LOST.saturating_sub(state.lost.len());
        state.lost.extend(hashes.iter().take(room));
    }
}

impl Drop for RefreshPermit {
    fn drop(&mut self) {
        let mut state = lock_std(&self.refreshes.state);
        let running = self.refreshes.remove(&mut state, (self.since, self.load));
        drop((state, running));
    }
}
