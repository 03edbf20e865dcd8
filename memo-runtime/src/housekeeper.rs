//! The one background thread of the process.
//!
//! It starts with the first alarm, sleeps until the earliest one, and sleeps without a
//! timeout when none is set.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Condvar, Mutex, PoisonError, Weak};
use std::time::Duration;

use crate::clock::{self, NEVER, Nanos, rough};
use crate::sync::lock_std;

/// Work to do when an alarm rings.
pub(crate) trait Chore: Send + Sync {
    /// The alarm to clear before [`Chore::run`].
    fn alarm(&self) -> &Alarm;
    fn run(&self);
}

/// Runs a chore on the housekeeper's thread, at a time of the system clock.
pub(crate) struct Alarm {
    /// When it rings. Written only with the agenda locked.
    at: AtomicU64,
    id: u64,
    chore: Weak<dyn Chore>,
}

struct Agenda {
    alarms: BTreeMap<(Nanos, u64), Weak<dyn Chore>>,
    started: bool,
}

static AGENDA: Mutex<Agenda> = Mutex::new(Agenda { alarms: BTreeMap::new(), started: false });
static EARLIER: Condvar = Condvar::new();

impl Alarm {
    pub(crate) fn new(chore: Weak<dyn Chore>) -> Self {
        static IDS: AtomicU64 = AtomicU64::new(0);
        Self { at: AtomicU64::new(NEVER), id: IDS.fetch_add(1, Ordering::Relaxed), chore }
    }

    /// Makes sure that the chore runs again, at `at` or sooner.
    #[inline]
    pub(crate) fn ring_by(&self, at: Nanos) {
        // Schedule tests run chores themselves, on threads that shuttle controls.
        if at < self.at.load(Ordering::Relaxed) && !cfg!(test) {
            self.bring_forward(at);
        }
    }

    fn bring_forward(&self, at: Nanos) {
        let mut agenda = lock_std(&AGENDA);
        let old = self.at.fetch_min(at, Ordering::Relaxed);
        if at >= old {
            return;
        }
        agenda.alarms.remove(&(old, self.id));
        if agenda.alarms.keys().next().is_none_or(|&(first, _)| at < first) {
            EARLIER.notify_one();
        }
        agenda.alarms.insert((at, self.id), self.chore.clone());
        if !agenda.started {
            // If the system refuses a thread, the next alarm asks again.
            let thread = std::thread::Builder::new().name("memo-housekeeper".into());
            agenda.started = thread.spawn(keep_house).is_ok();
        }
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        let at = *self.at.get_mut();
        if at != NEVER {
            lock_std(&AGENDA).alarms.remove(&(at, self.id));
        }
    }
}

/// Has the thread look at [`rough`] again. It is running if any entry has a deadline.
pub(crate) fn wake() {
    let _agenda = lock_std(&AGENDA);
    EARLIER.notify_one();
}

fn keep_house() {
    let mut agenda = lock_std(&AGENDA);
    let mut discard_at = NEVER;
    loop {
        let now = clock::exact();
        if discard_at <= now {
            rough::discard();
            discard_at = NEVER;
        }
        if rough::is_in_use() {
            discard_at = discard_at.min(now + rough::LIFETIME);
        }
        let Some(first) = agenda.alarms.first_entry().filter(|first| first.key().0 <= now) else {
            let next = agenda.alarms.keys().next().map_or(NEVER, |&(at, _)| at);
            agenda = match next.min(discard_at) {
                NEVER => EARLIER.wait(agenda).unwrap_or_else(PoisonError::into_inner),
                at => {
                    let woken = EARLIER.wait_timeout(agenda, Duration::from_nanos(at - now));
                    woken.unwrap_or_else(PoisonError::into_inner).0
                }
            };
            continue;
        };
        if let Some(chore) = first.remove().upgrade() {
            chore.alarm().at.store(NEVER, Ordering::Relaxed);
            drop(agenda);
            // A chore drops users' values, and one bad `Drop` must not end all expiry.
            let _ = catch_unwind(AssertUnwindSafe(move || chore.run()));
            agenda = lock_std(&AGENDA);
        }
    }
}
