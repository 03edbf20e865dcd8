//! `gather` for its usual call, which misses one key while a host is waiting.
//!
//! That call does not claim its key. It leaves an *order* with the host and waits for the reply. The
//! host claims all ordered keys as its run begins, which spares each a signal, and keeps the work on
//! the shards to one thread.

use hashbrown::HashTable;

use crate::flight::replies::{Receipt, Replies, SharedRun};
use crate::types::erased::Erased;
use crate::types::erased_key::Key;
use crate::types::time::Nanos;

/// Space for this many orders is set aside at once, since growing would hold up the other callers.
const MAX_RESERVED: usize = 128;

/// A key that a host is asked to load.
pub(crate) struct Order {
    pub(crate) hash: u64,
    /// `None` once the host has claimed it.
    pub(crate) key: Option<Key>,
    /// Its key in the map that the body returns.
    pub(crate) id: Erased,
}

/// The orders that one host has not claimed yet.
pub(crate) struct Orders {
    orders: Vec<Order>,
    /// The place of each in `orders`, by its hash.
    places: HashTable<u32>,
    replies: Replies,
}

impl Orders {
    /// `room` is the most orders that it will get. Its callers wait for at most `limit` of real time
    /// from now.
    pub(crate) fn new(run: SharedRun, room: usize, limit: Nanos) -> Self {
        let room = room.min(MAX_RESERVED);
        Self {
            orders: Vec::with_capacity(room),
            places: HashTable::with_capacity(room),
            replies: Replies::new(run, room, limit),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.orders.len()
    }

    /// Adds the order's caller, and tells whether its key is new here. Only then does it take the
    /// order. `None` if the limit has passed, or another key has the same hash: a caller that gives
    /// up finds its flight by the hash alone.
    pub(crate) fn add(&mut self, order: &mut Option<Order>) -> Option<(Receipt, bool)> {
        let Order { hash, key, .. } = order.as_ref()?;
        let (hash, key) = (*hash, key.as_ref()?);
        let earlier =
            self.places.find(hash, |&place| self.orders[place as usize].hash == hash).copied();
        if let Some(place) = earlier
            && !key.matches(self.orders[place as usize].key.as_ref()?.value.as_ref())
        {
            return None;
        }
        let receipt = self.replies.add_caller(earlier)?;
        if earlier.is_none() {
            let place = self.orders.len() as u32;
            self.orders.extend(order.take());
            self.places.insert_unique(hash, place, |&place| self.orders[place as usize].hash);
        }
        Some((receipt, earlier.is_none()))
    }

    /// Has `claim` take the keys that it can claim, and returns the ids of those. The callers of the
    /// other orders look again at once.
    pub(crate) fn claim(
        mut self,
        claim: impl FnOnce(&mut [Order]),
    ) -> (impl Iterator<Item = Erased>, Replies) {
        claim(&mut self.orders);
        let refused = (0..).zip(&self.orders).filter(|(_, order)| order.key.is_some());
        self.replies.have_been_claimed(&refused.map(|(place, _)| place).collect::<Vec<_>>());
        let ids = self.orders.into_iter().filter(|order| order.key.is_none());
        (ids.map(|order| order.id), self.replies)
    }
}
