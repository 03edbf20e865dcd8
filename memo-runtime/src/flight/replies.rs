//! How a host answers the callers of its orders (see `orders.rs`).
//!
//! They share one list, in which each has a number. So a caller allocates nothing to wait, and the
//! host answers all of them under one lock.

use std::mem;
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::task::{Context, Poll, Waker};
use std::vec::Drain;

use crate::flight::cycles::LoadId;
use crate::flight::group::Group;
use crate::flight::signal::Completion;
use crate::rt::clock;
use crate::rt::housekeeper::{Alarm, Job};
use crate::rt::prefetch::prefetch;
use crate::rt::sync::lock_std;
use crate::types::cached::Cached;
use crate::types::erased::Erased;
use crate::types::outcome::ErrorCopy;
use crate::types::time::Nanos;

/// What the callers of a run's orders know of it.
pub(crate) struct SharedRun {
    pub(crate) group: Arc<Group>,
    pub(crate) host: LoadId,
    /// When the host got its first order.
    pub(crate) since: Nanos,
}

/// How the load of an order ended. `None` if its key was never claimed.
pub(crate) type Reply = Option<Completion>;

/// The host's end. Dropping it sends the callers to look again.
pub(crate) struct Replies {
    callers: Arc<Callers>,
    /// For each order, the number of its first caller.
    firsts: Vec<u32>,
    /// The numbers of the other callers, each with the place of its order in `firsts`.
    repeats: Vec<(u32, u32)>,
    /// Set while a drop means that the body has panicked.
    pub(crate) fails_if_dropped: bool,
}

/// A caller's end.
pub(crate) struct Receipt {
    callers: Arc<Callers>,
    /// Its number among them. `None` once it has taken its reply.
    number: Option<u32>,
}

/// The lock comes first, so that it usually shares a cache line with the reference count.
#[repr(C)]
struct Callers {
    list: Mutex<List>,
    run: SharedRun,
    /// Rings before the host can be taken for hung. The callers then wait on their keys' flights,
    /// where they hear of a load that replaces the host's.
    alarm: Alarm,
}

struct List {
    callers: Vec<Caller>,
    are_claimed: bool,
    /// Whether all have been answered. No more may come then.
    is_over: bool,
}

enum Caller {
    Waiting(Option<Waker>),
    Answered(Reply),
    Gone,
}

impl Replies {
    /// Sets aside `room` for callers. They wait for at most `limit` of real time from now.
    pub(super) fn new(run: SharedRun, room: usize, limit: Nanos) -> Self {
        let list = List { callers: Vec::with_capacity(room), are_claimed: false, is_over: false };
        let callers = Arc::new_cyclic(|this: &Weak<Callers>| Callers {
            run,
            alarm: Alarm::of_timer(this.clone()),
            list: Mutex::new(list),
        });
        callers.alarm.ring_by(clock::exact().saturating_add(limit));
        let (firsts, repeats) = (Vec::with_capacity(room), Vec::new());
        Self { callers, firsts, repeats, fails_if_dropped: false }
    }

    /// Adds a caller of a new order, or of the `earlier` one in that place. `None` if the limit has
    /// passed.
    pub(super) fn add_caller(&mut self, earlier: Option<u32>) -> Option<Receipt> {
        let mut list = lock_std(&self.callers.list);
        let number = list.callers.len().try_into().ok().filter(|_| !list.is_over)?;
        list.callers.push(Caller::Waiting(None));
        match earlier {
            Some(order) => self.repeats.push((number, order)),
            None => self.firsts.push(number),
        }
        Some(Receipt { callers: Arc::clone(&self.callers), number: Some(number) })
    }

    /// Learns that all orders have been claimed but those in these places, which must be sorted.
    /// Their callers look again, and the later orders move up.
    pub(super) fn have_been_claimed(&mut self, refused: &[u32]) {
        let mut dismissed = Vec::new();
        if !refused.is_empty() {
            let mut orders = 0..;
            let is_refused =
                |_: &mut _| orders.next().is_some_and(|at| refused.binary_search(&at).is_ok());
            dismissed.extend(self.firsts.extract_if(.., is_refused));
            self.repeats.retain_mut(|(caller, order)| match refused.binary_search(order) {
                Ok(_) => {
                    dismissed.push(*caller);
                    false
                }
                Err(refused_before) => {
                    *order -= refused_before as u32;
                    true
                }
            });
        }
        let mut list = lock_std(&self.callers.list);
        list.are_claimed = true;
        answer(list, dismissed.into_iter().map(|caller| (caller, None)));
    }

    /// Answers the callers. The first values are those of the claimed orders, in their order. Any
    /// others are dropped afterwards, outside the lock.
    pub(crate) fn send(self, mut values: Drain<'_, Option<Erased>>) {
        // The user's `Clone` must run outside the lock.
        let copy =
            |&(caller, order): &(u32, u32)| (caller, values.as_slice()[order as usize].clone());
        let copies: Vec<_> = self.repeats.iter().map(copy).collect();
        let done = |(caller, value): (u32, Option<Erased>)| {
            (caller, Some(Completion::Done(value.map_or(Cached::Absent, Cached::Value))))
        };
        let mut list = lock_std(&self.callers.list);
        list.is_over = true;
        answer(list, self.firsts.iter().copied().zip(&mut values).chain(copies).map(done));
    }

    /// Tells the callers that the run has failed.
    pub(crate) fn fail(self, error: &Option<ErrorCopy>) {
        self.callers.dismiss(&|| Completion::Failed(error.clone()));
    }
}

impl Drop for Replies {
    fn drop(&mut self) {
        match self.fails_if_dropped {
            true => self.callers.dismiss(&|| Completion::Failed(None)),
            false => self.callers.dismiss(&|| Completion::Cancelled),
        }
    }
}

/// Gives replies to the callers with these numbers, if they are still waiting, and releases the lock.
fn answer(mut list: MutexGuard<'_, List>, replies: impl Iterator<Item = (u32, Reply)>) {
    let (mut wakers, mut unwanted) = (Vec::with_capacity(replies.size_hint().0), Vec::new());
    for (number, reply) in replies {
        let caller = &mut list.callers[number as usize];
        match caller {
            Caller::Waiting(waker) => {
                wakers.extend(waker.take().inspect(|waker| prefetch(waker.data())));
                *caller = Caller::Answered(reply);
            }
            Caller::Answered(_) | Caller::Gone => unwanted.push(reply),
        }
    }
    drop(list);
    wakers.into_iter().for_each(Waker::wake);
}

impl Callers {
    /// Ends the wait of all who are left. They get `ended` if their keys have been claimed.
    fn dismiss(&self, ended: &dyn Fn() -> Completion) {
        let mut list = lock_std(&self.list);
        if !mem::replace(&mut list.is_over, true) {
            let (numbers, are_claimed) = (0..list.callers.len() as u32, list.are_claimed);
            answer(list, numbers.map(|number| (number, are_claimed.then(ended))));
        }
    }
}

impl Job for Callers {
    fn alarm(&self) -> &Alarm {
        &self.alarm
    }

    fn run(&self) {
        self.dismiss(&|| Completion::Cancelled);
    }
}

impl Receipt {
    pub(crate) fn run(&self) -> &SharedRun {
        &self.callers.run
    }

    /// It must not be polled again once it has been ready.
    pub(crate) fn poll_reply(&mut self, cx: &mut Context<'_>) -> Poll<Reply> {
        let number = self.number.expect("the reply has not been taken");
        let mut list = lock_std(&self.callers.list);
        let caller = &mut list.callers[number as usize];
        let next = match caller {
            Caller::Waiting(_) => Caller::Waiting(Some(cx.waker().clone())),
            Caller::Answered(_) | Caller::Gone => Caller::Gone,
        };
        let before = mem::replace(caller, next);
        drop(list);
        let Caller::Answered(reply) = before else { return Poll::Pending };
        self.number = None;
        Poll::Ready(reply)
    }
}

impl Drop for Receipt {
    fn drop(&mut self) {
        if let Some(number) = self.number {
            let mut list = lock_std(&self.callers.list);
            let caller = mem::replace(&mut list.callers[number as usize], Caller::Gone);
            drop(list);
            drop(caller);
        }
    }
}
