//! Limits how many bodies run at once. The others wait in the order in which they came.
//!
//! While anybody waits, a holder that is parked or seems to hang loses its permit. It is not stopped.
//! But to be polled again it needs one of as many *spare* places as there are permits, so at most
//! twice that many bodies make progress.

use std::collections::{BTreeMap, BTreeSet};
use std::future::poll_fn;
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures_util::future::{Either, select};

use crate::flight::cycles::{Dependency, LoadId};
use crate::flight::takeover::{Suspect, TakeoverDelay};
use crate::rt::executor::{self, BoxFuture};
use crate::rt::liveness::Liveness;
use crate::rt::sync::lock_std;
use crate::rt::timer::{self, Ring, SharedTimer};
use crate::types::time::{NEVER, Nanos};

/// A worker of a rayon pool goes on without a permit if none has come back for this long, because
/// the loads that have them may need that worker.
const POOL_STALL: Duration = Duration::from_secs(1);

pub(crate) struct Permits {
    state: Mutex<State>,
    /// Stands for all the loads that have a permit, in the check for circles.
    holders: LoadId,
    /// `None` where the limit is strict: no holder is taken for hung, and there are no spare places.
    delay: Option<Arc<TakeoverDelay>>,
    spares: usize,
    timer: SharedTimer,
    this: Weak<Self>,
}

/// Each call has a number, in the order of arrival.
#[derive(Default)]
struct State {
    free: u64,
    arrived: u64,
    returned: u64,
    holding: BTreeMap<u64, Holder>,
    on_spare: BTreeSet<u64>,
    /// If any permit is free, all of these have been woken, and the first to be polled takes it.
    waiting: BTreeMap<u64, (Waker, Arc<Liveness>, Option<Dependency>)>,
    /// When a caller last stopped waiting.
    given_up_at: Nanos,
}

struct Holder {
    since: Nanos,
    liveness: Option<Arc<Liveness>>,
    is_watched: bool,
    /// Whether it is a refresh that runs in its caller, and so cannot be dropped if it hangs.
    is_refresh: bool,
}

/// The right to run a body, or a place in the queue for it, until this is dropped.
pub(crate) struct Permit {
    permits: Arc<Permits>,
    number: u64,
    holder: Option<Box<Dependency>>,
}

impl Permits {
    pub(crate) fn new(count: u64, delay: Option<Arc<TakeoverDelay>>) -> Arc<Self> {
        Arc::new_cyclic(|this| Self {
            state: Mutex::new(State { free: count, ..State::default() }),
            holders: LoadId::new(),
            spares: if delay.is_some() { count.try_into().unwrap_or(usize::MAX) } else { 0 },
            delay,
            timer: SharedTimer::default(),
            this: this.clone(),
        })
    }

    fn holder(&self, liveness: Option<Arc<Liveness>>) -> Holder {
        let since = self.delay.as_ref().map_or(0, |delay| delay.clock.now());
        Holder { since, liveness, is_watched: false, is_refresh: false }
    }

    fn arrive(self: &Arc<Self>, state: &mut State) -> Permit {
        state.arrived += 1;
        Permit { permits: Arc::clone(self), number: state.arrived, holder: None }
    }

    /// It wakes nobody, so it may be called under a lock.
    pub(crate) fn try_take(self: &Arc<Self>, is_refresh: bool) -> Option<Permit> {
        let mut state = lock_std(&self.state);
        state.free = state.free.checked_sub(1)?;
        let permit = self.arrive(&mut state);
        state.holding.insert(permit.number, Holder { is_refresh, ..self.holder(None) });
        Some(permit)
    }

    /// Whether a load that has a permit waits for the running code, which then shares that permit.
    pub(crate) fn is_held_for_caller(&self) -> bool {
        Dependency::would_close_circle(self.holders)
    }

    /// Notes that a caller has given up on some load, so that those which hang lose their permits sooner.
    pub(crate) fn give_up(&self) {
        lock_std(&self.state).given_up_at = self.holder(None).since;
    }

    /// Waits for a permit. `None`, at once or later, means that waiting might never end, so the
    /// caller must go on without one.
    pub(crate) fn wait(self: &Arc<Self>) -> Option<BoxFuture<Option<Permit>>> {
        let (permits, dependency) = (Arc::clone(self), Dependency::on(self.holders)?);
        Some(Box::pin(async move {
            let (_dependency, liveness) = (dependency, Arc::<Liveness>::default());
            let permit = permits.arrive(&mut lock_std(&permits.state));
            let mut granted =
                poll_fn(|cx| liveness.poll(cx, |cx| permit.poll_held(&liveness, None, cx)));
            while executor::blocks_pool_worker() {
                let returned = lock_std(&permits.state).returned;
                match select(&mut granted, timer::sleep(POOL_STALL)).await {
                    Either::Left(_) => break,
                    _ if lock_std(&permits.state).returned == returned => return None,
                    _ => {}
                }
            }
            granted.await;
            Some(permit)
        }))
    }

    /// While calls wait: takes back the permits that are lost, and arranges to hear of the next.
    fn review(&self, mut state: MutexGuard<'_, State>) {
        if state.waiting.is_empty() {
            return;
        }
        let (now, mut due) = (self.holder(None).since, NEVER);
        let State { free, holding, on_spare, waiting, given_up_at, .. } = &mut *state;
        let (free_before, mut unwatched) = (*free, Vec::new());
        let is_lost = |&number: &u64, holder: &mut Holder| {
            let is_given_up = *given_up_at >= holder.since;
            let is_refresh = holder.is_refresh && !is_given_up;
            let suspect = Suspect { is_given_up, is_refresh, predecessors: 0 };
            let delay = self.delay.as_ref().map_or(NEVER, |delay| delay.of(suspect));
            let hangs_at = holder.since.saturating_add(delay);
            let is_wanted = *free < waiting.len() as u64 || *free == free_before;
            let is_lost = holder.liveness.as_ref().is_some_and(|own| own.is_parked())
                || hangs_at <= now
                    && is_wanted
                    && on_spare.len() < self.spares
                    && on_spare.insert(number);
            if !is_lost && !std::mem::replace(&mut holder.is_watched, true) {
                unwatched.extend(holder.liveness.clone());
            }
            due = if hangs_at > now { due.min(hangs_at) } else { due };
            *free += u64::from(is_lost);
            is_lost
        };
        let lost: Vec<_> = holding.extract_if(.., is_lost).collect();
        let woken = waiting.values().filter(|_| !lost.is_empty());
        let woken: Vec<_> = woken.map(|(waker, ..)| waker.clone()).collect();
        drop(state);
        woken.into_iter().for_each(Waker::wake);
        unwatched.iter().for_each(|liveness| liveness.watch(self.this.clone()));
        if due != NEVER {
            let sleep = || timer::sleep_in_real_time(Duration::from_nanos(due - now));
            self.timer.ring_by(due, || timer::ring_after(sleep(), self.this.clone()));
        }
    }
}

impl Ring for Permits {
    fn ring(&self) {
        self.timer.clear();
        self.review(lock_std(&self.state));
    }
}

impl Permit {
    /// Says which load has it, and so which load those who want a permit wait for.
    pub(crate) fn held_by(mut self, load: LoadId) -> Arc<Self> {
        self.holder = Some(Box::new(Dependency::between(self.permits.holders, load)));
        Arc::new(self)
    }

    pub(crate) fn permits(&self) -> &Arc<Permits> {
        &self.permits
    }

    /// Says by what to tell whether its body is being polled.
    pub(crate) fn follow(&self, liveness: &Arc<Liveness>) {
        let mut state = lock_std(&self.permits.state);
        let Some(holder) = state.holding.get_mut(&self.number) else { return };
        let _earlier = holder.liveness.replace(Arc::clone(liveness));
        holder.is_watched = false;
        self.permits.review(state);
    }

    /// Is ready while the body may be polled. One whose load has `begun` may do with a spare place.
    pub(crate) fn poll_held(
        &self,
        liveness: &Arc<Liveness>,
        begun: Option<LoadId>,
        cx: &Context<'_>,
    ) -> Poll<()> {
        let (permits, number, mut _earlier) = (&*self.permits, self.number, None);
        let mut state = lock_std(&permits.state);
        if state.holding.contains_key(&number) || state.on_spare.contains(&number) {
            return Poll::Ready(());
        }
        _earlier = state.waiting.remove(&number);
        let polled = if let Some(free) = state.free.checked_sub(1) {
            state.free = free;
            state.holding.insert(number, permits.holder(Some(Arc::clone(liveness))));
            Poll::Ready(())
        } else if begun.is_some() && state.on_spare.len() < permits.spares {
            state.on_spare.insert(number);
            Poll::Ready(())
        } else {
            let dependency = begun.map(|load| Dependency::between(load, permits.holders));
            state.waiting.insert(number, (cx.waker().clone(), Arc::clone(liveness), dependency));
            Poll::Pending
        };
        if polled.is_ready() || _earlier.is_none() {
            permits.review(state);
        }
        polled
    }

    /// Gives up the permit, or the place in the queue.
    pub(crate) fn release(&self) {
        let (permits, mut next) = (&*self.permits, None);
        let mut state = lock_std(&permits.state);
        let (held, queued) =
            (state.holding.remove(&self.number), state.waiting.remove(&self.number));
        if held.is_some() {
            state.returned += 1;
            match (state.free == 0).then(|| state.waiting.pop_first()).flatten() {
                Some((number, (waker, liveness, _))) => {
                    state.holding.insert(number, permits.holder(Some(liveness)));
                    next = Some(waker);
                }
                None => state.free += 1,
            }
        } else if state.on_spare.remove(&self.number) {
            // Those that have begun came earliest.
            next = state.waiting.values().next().map(|(waker, ..)| waker.clone());
        } else if queued.is_some() {
            state.given_up_at = permits.holder(None).since;
        }
        permits.review(state);
        next.into_iter().for_each(Waker::wake);
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.holder = None;
        self.release();
    }
}
