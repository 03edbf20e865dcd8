//! Whether a future that others wait for is still being polled.
//!
//! Such a future is polled with a waker of ours, which notes each wake-up and passes it on. If no
//! poll follows within a second, the future is *parked*: its owner is waiting for something else,
//! perhaps for the very calls that wait for it. A buffered stream does that.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

// It follows a paused clock, as our timers do.
use tokio::time::Instant;

use crate::rt::executor::BoxFuture;
use crate::rt::sync::lock_std;
use crate::rt::timer::{self, Ring, SharedTimer};

const PARKED_AFTER: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Liveness {
    state: Mutex<State>,
    /// Lets the watchers share a timer of their own, which rings them all.
    pub(crate) timer: SharedTimer,
}

#[derive(Default)]
struct State {
    phase: Phase,
    /// The waker that the future's owner has polled it with.
    owner: Option<Waker>,
    /// Those who are told when it is parked, and how much later than that.
    watchers: Vec<Weak<dyn Ring>>,
    grace: Duration,
    /// Runs from a wake-up to the next poll, while there are watchers.
    timer: Option<BoxFuture<()>>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Phase {
    /// Its thread is at work on it.
    #[default]
    Running,
    /// The same, and it is to be polled again.
    RunningAndWoken,
    Asleep,
    Woken(Instant),
    Parked,
}

impl Liveness {
    /// For a task that has been spawned, and is yet to be polled.
    pub(crate) fn of_task() -> Arc<Self> {
        let state = State { phase: Phase::Woken(Instant::now()), ..State::default() };
        Arc::new(Self { state: Mutex::new(state), timer: SharedTimer::default() })
    }

    pub(crate) fn is_parked(&self) -> bool {
        match lock_std(&self.state).phase {
            Phase::Woken(at) => at.elapsed() >= PARKED_AFTER,
            phase => phase == Phase::Parked,
        }
    }

    /// Has `watcher` rung whenever the future is parked. Call it under no lock.
    pub(crate) fn watch(self: &Arc<Self>, watcher: Weak<dyn Ring>) {
        let mut state = lock_std(&self.state);
        state.watchers.push(Weak::clone(&watcher));
        if state.phase != Phase::Parked {
            return self.start_timer(state);
        }
        drop(state);
        watcher.upgrade().inspect(|watcher| watcher.ring());
    }

    /// Has the watchers wait this much longer, until it is set again.
    pub(crate) fn set_grace(&self, grace: Duration) {
        lock_std(&self.state).grace = grace;
    }

    /// Makes one poll of the future.
    pub(crate) fn poll<T>(
        self: &Arc<Self>,
        cx: &Context<'_>,
        poll: impl FnOnce(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        self.begin_poll();
        let polled = poll(&mut Context::from_waker(&Waker::from(Arc::clone(self))));
        if polled.is_pending() {
            self.fall_asleep(cx);
        }
        polled
    }

    /// Awaits a part of the future.
    pub(crate) async fn track<F: Future>(self: Arc<Self>, part: F) -> F::Output {
        let mut part = pin!(part);
        poll_fn(|cx| self.poll(cx, |cx| part.as_mut().poll(cx))).await
    }

    fn begin_poll(&self) {
        let mut state = lock_std(&self.state);
        state.phase = Phase::Running;
        let timer = state.timer.take();
        drop((state, timer));
    }

    /// Ends a poll that was pending.
    pub(crate) fn fall_asleep(self: &Arc<Self>, cx: &Context<'_>) {
        let (owner, mut state) = (cx.waker().clone(), lock_std(&self.state));
        let was_woken = std::mem::replace(&mut state.phase, Phase::Asleep) != Phase::Running;
        // Dropping a waker can drop a task, so the old one outlives the lock.
        let earlier = state.owner.replace(owner);
        drop((state, earlier));
        if was_woken {
            self.wake_by_ref();
        }
    }

    fn start_timer(self: &Arc<Self>, mut state: MutexGuard<'_, State>) {
        let (Phase::Woken(at), None) = (state.phase, &state.timer) else { return };
        if !state.watchers.iter().any(|watcher| watcher.strong_count() > 0) {
            return state.watchers.clear();
        }
        let left = (PARKED_AFTER + state.grace).saturating_sub(at.elapsed());
        drop(state);
        let mut timer = Some(timer::ring_after(timer::sleep(left), Arc::<Self>::downgrade(self)));
        let mut state = lock_std(&self.state);
        if state.phase == Phase::Woken(at) {
            std::mem::swap(&mut state.timer, &mut timer);
        }
    }
}

impl Wake for Liveness {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let mut state = lock_std(&self.state);
        match state.phase {
            Phase::Running => state.phase = Phase::RunningAndWoken,
            Phase::Asleep => {
                state.phase = Phase::Woken(Instant::now());
                let owner = state.owner.take();
                self.start_timer(state);
                owner.into_iter().for_each(Waker::wake);
            }
            _ => {}
        }
    }
}

impl Ring for Liveness {
    fn ring(&self) {
        self.timer.clear();
        let mut state = lock_std(&self.state);
        if matches!(state.phase, Phase::Woken(at) if at.elapsed() >= PARKED_AFTER) {
            state.phase = Phase::Parked;
        }
        let watchers = state.watchers.clone();
        drop(state);
        watchers.iter().filter_map(Weak::upgrade).for_each(|watcher| watcher.ring());
    }
}

/// A [`Liveness`] and its waker, for a first poll. Most bodies end in theirs, so a thread uses the
/// same few again and again, and such a poll allocates nothing and takes no lock.
pub(crate) struct FirstPoll {
    pub(crate) liveness: Arc<Liveness>,
    waker: Waker,
    next_spare: Option<Box<Self>>,
}

std::thread_local! {
    static SPARES: Cell<Option<Box<FirstPoll>>> = const { Cell::new(None) };
}

impl FirstPoll {
    #[inline]
    pub(crate) fn begin() -> Box<Self> {
        let pop = |spares: &Cell<Option<Box<Self>>>| {
            let mut spare = spares.take()?;
            std::mem::forget(spares.replace(spare.next_spare.take()));
            Some(spare)
        };
        SPARES.try_with(pop).ok().flatten().unwrap_or_else(Self::new)
    }

    #[cold]
    fn new() -> Box<Self> {
        let liveness = Arc::<Liveness>::default();
        Box::new(Self { waker: Waker::from(Arc::clone(&liveness)), liveness, next_spare: None })
    }

    #[inline]
    pub(crate) fn context(&self) -> Context<'_> {
        Context::from_waker(&self.waker)
    }

    /// The future has ended. It is used again unless that has left a clone of the waker somewhere.
    #[inline]
    pub(crate) fn ready(mut self: Box<Self>) {
        if Arc::strong_count(&self.liveness) == 2 {
            let _ = SPARES.try_with(|spares| {
                std::mem::forget(std::mem::replace(&mut self.next_spare, spares.take()));
                std::mem::forget(spares.replace(Some(self)));
            });
        }
    }
}
