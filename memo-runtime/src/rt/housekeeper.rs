//! The background threads that ring alarms: one for jobs, and one for timers.
//!
//! Each starts with its first alarm, sleeps until the earliest one, and sleeps without a timeout
//! when none is set. They are two because a job runs users' code, which may wait for a timer.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Condvar, Mutex, PoisonError, Weak};
use std::time::Duration;

use crate::rt::sync::{lock_std, unique_id};
use crate::rt::{clock, rough_clock};
use crate::types::time::{NEVER, Nanos};

/// Work to do when an alarm rings.
pub(crate) trait Job: Send + Sync {
    /// The alarm to clear before [`Job::run`].
    fn alarm(&self) -> &Alarm;
    fn run(&self);
}

/// Runs a job on a keeper's thread, at a time of the system clock.
pub(crate) struct Alarm {
    /// When it rings. Written only with the agenda locked.
    at: AtomicU64,
    id: u64,
    job: Weak<dyn Job>,
    keeper: &'static Keeper,
}

struct Agenda {
    alarms: BTreeMap<(Nanos, u64), Weak<dyn Job>>,
    started: bool,
    /// When the thread will next look at the alarms without being woken. A later alarm can wait for
    /// that, even if the alarm that the thread is sleeping for has been dropped.
    looks_by: Nanos,
}

struct Keeper {
    name: &'static str,
    agenda: Mutex<Agenda>,
    earlier: Condvar,
}

static JOBS: Keeper = Keeper::new("memo-housekeeper");
static TIMERS: Keeper = Keeper::new("memo-timers");

impl Keeper {
    const fn new(name: &'static str) -> Self {
        let agenda = Agenda { alarms: BTreeMap::new(), started: false, looks_by: NEVER };
        Self { name, agenda: Mutex::new(agenda), earlier: Condvar::new() }
    }
}

impl Alarm {
    pub(crate) fn new(job: Weak<dyn Job>) -> Self {
        Self::on(&JOBS, job)
    }

    /// For a job that only wakes a future.
    pub(crate) fn of_timer(job: Weak<dyn Job>) -> Self {
        Self::on(&TIMERS, job)
    }

    fn on(keeper: &'static Keeper, job: Weak<dyn Job>) -> Self {
        Self { at: AtomicU64::new(NEVER), id: unique_id(), job, keeper }
    }

    /// Makes sure that the job runs again, at `at` or sooner.
    #[inline]
    pub(crate) fn ring_by(&self, at: Nanos) {
        // Schedule tests run jobs themselves, on threads that shuttle controls.
        if at < self.at.load(Ordering::Relaxed) && !cfg!(test) {
            self.bring_forward(at);
        }
    }

    fn bring_forward(&self, at: Nanos) {
        let mut agenda = lock_std(&self.keeper.agenda);
        let old = self.at.fetch_min(at, Ordering::Relaxed);
        if at >= old {
            return;
        }
        agenda.alarms.remove(&(old, self.id));
        let is_earlier = at < agenda.looks_by;
        agenda.looks_by = agenda.looks_by.min(at);
        agenda.alarms.insert((at, self.id), self.job.clone());
        if !agenda.started {
            // If the system refuses a thread, the next alarm asks again.
            let thread = std::thread::Builder::new().name(self.keeper.name.into());
            let keeper = self.keeper;
            agenda.started = thread.spawn(|| keep_house(keeper)).is_ok();
        }
        drop(agenda);
        if is_earlier {
            self.keeper.earlier.notify_one();
        }
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        let at = *self.at.get_mut();
        if at != NEVER {
            lock_std(&self.keeper.agenda).alarms.remove(&(at, self.id));
        }
    }
}

/// Wakes the housekeeper so that it schedules the discarding of a new [`rough_clock`] reading. Its
/// thread is running whenever an entry has a deadline.
pub(crate) fn wake() {
    let _agenda = lock_std(&JOBS.agenda);
    JOBS.earlier.notify_one();
}

fn keep_house(keeper: &Keeper) {
    let mut agenda = lock_std(&keeper.agenda);
    let mut discard_at = NEVER;
    loop {
        let now = clock::exact();
        if discard_at <= now {
            rough_clock::discard();
            discard_at = NEVER;
        }
        if rough_clock::is_in_use() {
            discard_at = discard_at.min(now + rough_clock::LIFETIME);
        }
        let Some(first) = agenda.alarms.first_entry().filter(|first| first.key().0 <= now) else {
            let next = agenda.alarms.keys().next().map_or(NEVER, |&(at, _)| at);
            agenda.looks_by = next.min(discard_at);
            agenda = match agenda.looks_by {
                NEVER => keeper.earlier.wait(agenda).unwrap_or_else(PoisonError::into_inner),
                at => {
                    let woken = keeper.earlier.wait_timeout(agenda, Duration::from_nanos(at - now));
                    woken.unwrap_or_else(PoisonError::into_inner).0
                }
            };
            continue;
        };
        if let Some(job) = first.remove().upgrade() {
            job.alarm().at.store(NEVER, Ordering::Relaxed);
            drop(agenda);
            // A job drops users' values, and one bad `Drop` must not end all expiry.
            let _ = catch_unwind(AssertUnwindSafe(move || job.run()));
            agenda = lock_std(&keeper.agenda);
        }
    }
}
