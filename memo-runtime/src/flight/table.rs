//! The flights of one shard, by their keys' hashes and by the tickets of their loads.

use slab::Slab;

use crate::flight::loads::{Departure, Flight, Ticket};
use crate::types::erased::ErasedRef;
use crate::types::erased_key::Key;

const NONE: u32 = u32::MAX;
/// The most room that is kept while there are no flights.
const KEPT_ROOM: usize = 64;

/// `E` names a key's entry in memory.
pub(crate) struct Flights<E> {
    slab: Slab<Chained<E>>,
    /// The first flight of each chain. There are none, or a power of two.
    chains: Vec<u32>,
}

struct Chained<E> {
    hash: u64,
    next: u32,
    flight: Flight<E>,
}

impl<E> Default for Flights<E> {
    fn default() -> Self {
        Self { slab: Slab::new(), chains: Vec::new() }
    }
}

impl<E: Copy + PartialEq> Flights<E> {
    /// The number of the key's flight, if it has one that a new call may take part in.
    #[inline]
    pub(crate) fn find(&self, hash: u64, matches: impl Fn(ErasedRef<'_>) -> bool) -> Option<u32> {
        self.find_open(hash, |flight| matches(flight.key()))
    }

    /// Whether a load that others may wait for is to replace this entry.
    pub(crate) fn is_led(&self, hash: u64, entry: E) -> bool {
        let leads = |flight: &Flight<E>| flight.entry == Some(entry) && flight.leader().is_some();
        self.find_open(hash, leads).is_some()
    }

    #[inline]
    fn find_open(&self, hash: u64, accept: impl Fn(&Flight<E>) -> bool) -> Option<u32> {
        let mut number = *self.chains.get(self.chain_of(hash))?;
        while number != NONE {
            let Chained { hash: own, next, flight } = &self.slab[number as usize];
            if *own == hash && flight.is_open() && accept(flight) {
                return Some(number);
            }
            number = *next;
        }
        None
    }

    /// Opens a flight for a key that has none, and returns its number. A load must join it.
    #[inline]
    pub(crate) fn open(&mut self, hash: u64, key: Key, entry: Option<E>) -> u32 {
        if self.slab.len() >= self.chains.len() {
            self.grow();
        }
        let (chain, vacant) = (self.chain_of(hash), self.slab.vacant_entry());
        let number = vacant.key() as u32;
        let next = std::mem::replace(&mut self.chains[chain], number);
        vacant.insert(Chained { hash, next, flight: Flight::new(number, key, entry) });
        number
    }

    /// A flight lasts until all its loads have left.
    #[inline]
    pub(crate) fn get(&mut self, number: u32) -> &mut Flight<E> {
        &mut self.slab[number as usize].flight
    }

    /// Ends a load, and returns a copy of its key. `stores` says that it has an outcome which it
    /// will store if it may. This runs none of the user's code.
    #[inline]
    pub(crate) fn leave(&mut self, ticket: Ticket, stores: bool) -> (Key, Departure<E>) {
        let flight = self.get(ticket.flight);
        let departure = flight.leave(ticket, stores);
        if !departure.is_last {
            return (flight.take_spare_key(), departure);
        }
        let Chained { hash, next, flight } = self.slab.remove(ticket.flight as usize);
        let chain = self.chain_of(hash);
        let mut link = &mut self.chains[chain];
        while *link != ticket.flight {
            let number = *link;
            link = &mut self.slab[number as usize].next;
        }
        *link = next;
        if self.slab.capacity() > KEPT_ROOM && self.slab.is_empty() {
            *self = Self::default();
        }
        (flight.into_key(), departure)
    }

    pub(crate) fn revoke_all(&mut self) {
        self.slab.iter_mut().for_each(|(_, chained)| chained.flight.revoke());
    }

    pub(crate) fn revoke_tagged(&mut self, tag: &str) {
        let flights = self.slab.iter_mut().map(|(_, chained)| &mut chained.flight);
        flights.filter(|flight| flight.has_tag(tag)).for_each(Flight::revoke);
    }

    /// How many loads are running.
    pub(crate) fn loads(&self) -> u64 {
        self.slab.iter().map(|(_, chained)| chained.flight.loads()).sum()
    }

    #[inline]
    fn chain_of(&self, hash: u64) -> usize {
        hash as usize & self.chains.len().wrapping_sub(1)
    }

    #[cold]
    fn grow(&mut self) {
        self.chains = vec![NONE; (self.chains.len() * 2).max(4)];
        let mask = self.chains.len() - 1;
        for (number, chained) in &mut self.slab {
            let first = &mut self.chains[chained.hash as usize & mask];
            chained.next = std::mem::replace(first, number as u32);
        }
    }
}
