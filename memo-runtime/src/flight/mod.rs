//! Who loads and who waits.
//!
//! A shard's [`Flights`] share the lock of its entries. So "miss, then claim" and "check the
//! claim, then store" are each one step, and an invalidation falls wholly before or after.

pub(crate) mod cycles;
pub(crate) mod signal;

use std::sync::Arc;

use hashbrown::HashTable;

use crate::context::tags::{Purge, Tag};
use crate::flight::cycles::LoadId;
use crate::flight::signal::{Publisher, Signal};
use crate::types::time::Nanos;

/// The loads of one key since it was last invalidated.
///
/// There is usually one, the leader, which callers may wait for. Others run beside it only
/// with `single_flight = false` or after two failures.
pub(crate) struct Flight<K, V> {
    hash: u64,
    id: u64,
    key: K,
    /// Loads that are running.
    holders: u32,
    /// Loads that were started.
    issued: u64,
    /// With a store: until when a call that joins can take the outcome on trust.
    pub(crate) trusted_until: Nanos,
    /// The last of them to store. Earlier ones no longer may.
    stored: u64,
    /// The key was invalidated: nothing here is stored or joined.
    revoked: bool,
    leader: Option<Leader<V>>,
    tagging: Option<Box<Tagging>>,
}

struct Leader<V> {
    load: LoadId,
    turn: u64,
    /// For a background refresh whose task has not run yet: since when.
    queued: Option<Nanos>,
    /// Made by the first waiter.
    signal: Option<Arc<Signal<V>>>,
}

#[derive(Default)]
struct Tagging {
    tags: Vec<Tag>,
    /// Purges of those tags that were running when a load began.
    purges: Vec<Arc<Purge>>,
}

/// One load's place in a flight.
#[derive(Clone, Copy)]
pub(crate) struct Ticket {
    pub(crate) hash: u64,
    flight: u64,
    turn: u64,
}

/// How a load takes part in its flight.
pub(crate) enum Role {
    Leader {
        load: LoadId,
        queued: Option<Nanos>,
    },
    /// Nobody waits for it.
    Solo,
}

/// What a load learns as it leaves its flight.
pub(crate) struct Departure<K, V> {
    pub(crate) key: K,
    /// Whether it still held its claim, and may change the entry.
    pub(crate) may_store: bool,
    pub(crate) waiters: Publisher<V>,
}

const OUTLASTS: &str = "a flight outlasts its tickets";

pub(crate) struct Flights<K, V> {
    table: HashTable<Flight<K, V>>,
    started: u64,
}

impl<K, V> Default for Flights<K, V> {
    fn default() -> Self {
        Self { table: HashTable::new(), started: 0 }
    }
}

impl<K, V> Flights<K, V> {
    /// The flight of a key that a new call may take part in.
    #[inline]
    pub(crate) fn find(
        &mut self,
        hash: u64,
        matches: impl Fn(&K) -> bool,
    ) -> Option<&mut Flight<K, V>> {
        self.table.find_mut(hash, |flight| {
            flight.hash == hash && flight.is_open() && matches(&flight.key)
        })
    }

    /// Opens a flight for a key that has none.
    #[inline]
    pub(crate) fn open(&mut self, hash: u64, key: K) -> &mut Flight<K, V> {
        self.started += 1;
        let flight = Flight {
            hash,
            id: self.started,
            key,
            holders: 0,
            issued: 0,
            trusted_until: 0,
            stored: 0,
            revoked: false,
            leader: None,
            tagging: None,
        };
        self.table.insert_unique(hash, flight, |flight| flight.hash).into_mut()
    }

    /// The flight of a load that has not left it.
    pub(crate) fn of(&mut self, ticket: Ticket) -> &mut Flight<K, V> {
        self.table.find_mut(ticket.hash, |flight| flight.id == ticket.flight).expect(OUTLASTS)
    }

    /// Ends a load. `stores` says that it has an outcome which it will store if it may.
    #[inline]
    pub(crate) fn leave(&mut self, ticket: Ticket, stores: bool) -> Departure<K, V>
    where
        K: Clone,
    {
        let Ok(mut place) = self.table.find_entry(ticket.hash, |flight| flight.id == ticket.flight)
        else {
            unreachable!("{OUTLASTS}")
        };
        let flight = place.get_mut();
        let purged = flight.tagging.as_ref().is_some_and(|tagging| !tagging.purges.is_empty());
        let may_store = !flight.revoked && !purged && ticket.turn > flight.stored;
        if may_store && stores {
            flight.stored = ticket.turn;
        }
        let leader = flight.leader.take_if(|leader| leader.turn == ticket.turn);
        let waiters = Publisher::new(leader.and_then(|leader| leader.signal));
        flight.holders -= 1;
        if flight.holders > 0 {
            return Departure { key: flight.key.clone(), may_store, waiters };
        }
        let key = place.remove().0.key;
        if self.table.capacity() > 64 && self.table.len() < self.table.capacity() / 8 {
            self.table.shrink_to_fit(|flight| flight.hash);
        }
        Departure { key, may_store, waiters }
    }

    pub(crate) fn revoke_all(&mut self) {
        self.table.iter_mut().for_each(Flight::revoke);
    }

    pub(crate) fn revoke_tagged(&mut self, tag: &str) {
        let has_tag = |tagging: &Tagging| tagging.tags.iter().any(|own| **own == *tag);
        let tagged =
            self.table.iter_mut().filter(|flight| flight.tagging.as_deref().is_some_and(has_tag));
        tagged.for_each(Flight::revoke);
    }

    /// How many loads are running.
    pub(crate) fn loads(&self) -> u64 {
        self.table.iter().map(|flight| u64::from(flight.holders)).sum()
    }
}

impl<K, V> Flight<K, V> {
    pub(crate) fn revoke(&mut self) {
        self.revoked = true;
    }

    /// The load that callers may wait for.
    pub(crate) fn leader(&self) -> Option<LoadId> {
        self.leader.as_ref().map(|leader| leader.load)
    }

    pub(crate) fn queued_since(&self) -> Option<Nanos> {
        self.leader.as_ref()?.queued
    }

    /// Starts a queued refresh and returns its key, unless its claim was taken from it meanwhile.
    pub(crate) fn start(&mut self) -> Option<&K> {
        self.leader.as_mut().filter(|_| !self.revoked)?.queued = None;
        Some(&self.key)
    }

    /// Where the leader will tell how its load ended. There must be a leader.
    pub(crate) fn signal(&mut self) -> Arc<Signal<V>> {
        let leader = self.leader.as_mut().expect("only a leader is waited for");
        Arc::clone(leader.signal.get_or_insert_default())
    }

    /// Adds a load, which may lead only if nobody does.
    #[inline]
    pub(crate) fn board(&mut self, role: Role) -> Ticket {
        self.holders += 1;
        self.issued += 1;
        if let Role::Leader { load, queued } = role {
            self.leader = Some(Leader { load, turn: self.issued, queued, signal: None });
        }
        Ticket { hash: self.hash, flight: self.id, turn: self.issued }
    }

    pub(crate) fn add_tags(&mut self, tags: &[Tag], purges: Vec<Arc<Purge>>) {
        let tagging = self.tagging.get_or_insert_default();
        for tag in tags {
            if !tagging.tags.contains(tag) {
                tagging.tags.push(Tag::clone(tag));
            }
        }
        tagging.purges.extend(purges);
    }

    fn is_open(&self) -> bool {
        let overtaken = |tagging: &Tagging| tagging.purges.iter().any(|purge| purge.is_finished());
        !self.revoked && !self.tagging.as_deref().is_some_and(overtaken)
    }
}
