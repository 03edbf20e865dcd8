//! `gather` for its usual call, which misses one key while a host is waiting.
//!
//! That call does not claim its key. It leaves an *order* with the host and waits for the reply. The
//! host claims all ordered keys as its run begins, which spares each a signal, and keeps the work on
//! the shards to one thread.

use std::mem;
use std::sync::{Arc, Mutex, Weak};

use foldhash::{HashMap, HashMapExt};
use smallvec::{SmallVec, smallvec};
use tokio::sync::oneshot;

use crate::flight::signal::Completion;
use crate::rt::clock;
use crate::rt::housekeeper::{Alarm, Chore};
use crate::rt::sync::lock_std;
use crate::types::erased::Erased;
use crate::types::erased_key::Key;
use crate::types::time::Nanos;

/// Space for this many orders is set aside at once, since growing would hold up the other callers.
const MAX_RESERVED: usize = 128;

/// A key that a host is asked to load.
pub(crate) struct Order {
    pub(crate) hash: u64,
    pub(crate) key: Key,
    /// Its key in the map that the body returns.
    pub(crate) id: Erased,
}

/// Gives how the load of an order ended. It is closed if the key was never claimed.
pub(crate) type Reply = oneshot::Receiver<Completion>;

/// The orders that one host has not claimed yet.
pub(crate) struct Orders {
    orders: Vec<Order>,
    /// The place of each in `orders`, by its hash.
    places: HashMap<u64, usize>,
    replies: Replies,
}

/// The callers of the orders, in the same order. Dropping it sends them to look again.
pub(crate) struct Replies {
    callers: Arc<Callers>,
    /// Set while a drop means that the body has panicked.
    pub(crate) fails_if_dropped: bool,
}

struct Callers {
    /// Rings before the host can be taken for hung. The callers then wait on their keys' flights,
    /// where they hear of a load that replaces the host's.
    alarm: Alarm,
    waiting: Mutex<Waiting>,
}

#[derive(Default)]
struct Waiting {
    /// For each order, all who have asked for its key.
    senders: Vec<SmallVec<[oneshot::Sender<Completion>; 1]>>,
    are_claimed: bool,
    is_over: bool,
}

impl Orders {
    /// `room` is the most orders that it will get. Its callers wait for at most `limit` of real time
    /// from now.
    pub(crate) fn new(room: usize, limit: Nanos) -> Self {
        let room = room.min(MAX_RESERVED);
        let waiting = Waiting { senders: Vec::with_capacity(room), ..Waiting::default() };
        let callers = Arc::new_cyclic(|this: &Weak<Callers>| Callers {
            alarm: Alarm::of_timer(this.clone()),
            waiting: Mutex::new(waiting),
        });
        callers.alarm.ring_by(clock::exact().saturating_add(limit));
        let replies = Replies { callers, fails_if_dropped: false };
        Self { orders: Vec::with_capacity(room), places: HashMap::with_capacity(room), replies }
    }

    pub(crate) fn len(&self) -> usize {
        self.orders.len()
    }

    /// Adds the order's caller, and tells whether its key is new here. Only then does it take the
    /// order. `None` if the limit has passed, or another key has the same hash.
    pub(crate) fn add(&mut self, order: &mut Option<Order>) -> Option<(Reply, bool)> {
        let Order { hash, key, .. } = order.as_ref()?;
        let place = self.places.get(hash).copied();
        if place.is_some_and(|place| !key.matches(self.orders[place].key.value.as_ref())) {
            return None;
        }
        let mut waiting = lock_std(&self.replies.callers.waiting);
        let (sender, reply) = (!waiting.is_over).then(oneshot::channel)?;
        if let Some(place) = place {
            waiting.senders[place].push(sender);
        } else {
            self.places.insert(*hash, self.orders.len());
            self.orders.extend(order.take());
            waiting.senders.push(smallvec![sender]);
        }
        Some((reply, place.is_none()))
    }

    /// Offers each order to `claim`. The callers of those that it refuses look again at once.
    pub(crate) fn claim(self, claim: impl FnMut(Order) -> bool) -> Replies {
        let mut are_claimed = self.orders.into_iter().map(claim).collect::<Vec<_>>().into_iter();
        let mut waiting = lock_std(&self.replies.callers.waiting);
        let is_refused = |_: &mut _| are_claimed.next() != Some(true);
        let refused: Vec<_> = waiting.senders.extract_if(.., is_refused).collect();
        waiting.are_claimed = true;
        drop(waiting);
        drop(refused);
        self.replies
    }
}

impl Replies {
    /// Answers the claimed orders, in their order.
    pub(crate) fn send(self, completions: impl Iterator<Item = Completion>) {
        let senders = mem::take(&mut lock_std(&self.callers.waiting).senders);
        for (mut senders, ended) in senders.into_iter().zip(completions) {
            let last = senders.pop().expect("an order has a caller");
            senders.into_iter().for_each(|sender| drop(sender.send(ended.clone())));
            drop(last.send(ended));
        }
    }
}

impl Drop for Replies {
    fn drop(&mut self) {
        let ended =
            if self.fails_if_dropped { Completion::Failed(None) } else { Completion::Cancelled };
        self.callers.dismiss(&ended);
    }
}

impl Callers {
    /// Ends the wait of all who are left. They get `ended` if their keys have been claimed.
    fn dismiss(&self, ended: &Completion) {
        let over = Waiting { is_over: true, ..Waiting::default() };
        let Waiting { senders, are_claimed, .. } =
            mem::replace(&mut *lock_std(&self.waiting), over);
        for sender in senders.into_iter().flatten().filter(|_| are_claimed) {
            drop(sender.send(ended.clone()));
        }
    }
}

impl Chore for Callers {
    fn alarm(&self) -> &Alarm {
        &self.alarm
    }

    fn run(&self) {
        self.dismiss(&Completion::Cancelled);
    }
}
