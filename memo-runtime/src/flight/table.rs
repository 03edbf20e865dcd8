//! The flights of one shard, by their keys' hashes and by the tickets of their loads.

use std::hint::cold_path;

use crate::flight::loads::{Departure, Flight, Ticket};
use crate::types::erased::{Erased, ErasedRef};
use crate::types::erased_key::Key;

const NONE: u32 = u32::MAX;
/// The most room that is kept while there are no flights.
const KEPT_ROOM: usize = 64;

/// A slab whose places are used again as they are, so that a flight is never moved. `E` names a
/// key's entry in memory.
pub(crate) struct Flights<E> {
    places: Vec<Place<E>>,
    /// The first place of each chain. There are none, or a power of two.
    chains: Vec<u32>,
    /// The first of the chain of places whose flights have ended.
    vacant: u32,
    len: u32,
}

struct Place<E> {
    hash: u64,
    next: u32,
    flight: Flight<E>,
}

impl<E> Default for Flights<E> {
    fn default() -> Self {
        Self { places: Vec::new(), chains: Vec::new(), vacant: NONE, len: 0 }
    }
}

impl<E: Copy + PartialEq> Flights<E> {
    /// The number of the key's flight, if it has one that a new call may take part in.
    #[inline]
    pub(crate) fn find(&self, hash: u64, matches: impl Fn(ErasedRef<'_>) -> bool) -> Option<u32> {
        self.find_open(hash, |flight| flight.key().is_some_and(&matches))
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
            let Place { hash: own, next, flight } = &self.places[number as usize];
            if *own == hash && flight.is_open() && accept(flight) {
                return Some(number);
            }
            number = *next;
        }
        None
    }

    /// Opens a flight for a key that has none, and takes the key. A load must join it.
    #[inline(always)]
    pub(crate) fn open(
        &mut self,
        hash: u64,
        key: &mut Option<Key>,
        entry: Option<E>,
    ) -> &mut Flight<E> {
        if self.vacant == NONE {
            self.grow();
        }
        let (chain, number) = (self.chain_of(hash), self.vacant);
        let place = &mut self.places[number as usize];
        (self.vacant, self.len) = (place.next, self.len + 1);
        (place.hash, place.next) = (hash, std::mem::replace(&mut self.chains[chain], number));
        place.flight.open(key, entry);
        &mut place.flight
    }

    /// A flight lasts until all its loads have left.
    #[inline]
    pub(crate) fn get(&mut self, number: u32) -> &mut Flight<E> {
        &mut self.places[number as usize].flight
    }

    /// Ends a load, and returns a copy of its key. `stores` says that it has an outcome which it
    /// will store if it may. This runs none of the user's code.
    pub(crate) fn leave(&mut self, ticket: Ticket, stores: bool) -> (Key, Departure<E>) {
        let (key, departure) = self.get(ticket.flight).leave(ticket, stores);
        if departure.is_last {
            self.close(ticket.flight);
        }
        (key, departure)
    }

    /// [`Flights::leave`] for a load that may store and has met nobody: no waiter, no other load and
    /// no old entry. It puts the key in `key`. For any other load it does nothing, and returns `false`.
    #[inline(always)]
    pub(crate) fn leave_alone(&mut self, ticket: Ticket, key: &mut Option<Erased>) -> bool {
        if !self.get(ticket.flight).leave_alone(key) {
            cold_path();
            return false;
        }
        self.close(ticket.flight);
        true
    }

    #[inline(always)]
    fn close(&mut self, number: u32) {
        let place = &mut self.places[number as usize];
        let (hash, next) = (place.hash, std::mem::replace(&mut place.next, self.vacant));
        let chain = self.chain_of(hash);
        let mut link = &mut self.chains[chain];
        while *link != number {
            let before = *link;
            link = &mut self.places[before as usize].next;
        }
        *link = next;
        (self.vacant, self.len) = (number, self.len - 1);
        if self.len == 0 && self.places.len() > KEPT_ROOM {
            self.release_room();
        }
    }

    #[cold]
    fn release_room(&mut self) {
        *self = Self::default();
    }

    pub(crate) fn revoke_all(&mut self) {
        self.places.iter_mut().for_each(|place| place.flight.invalidate());
    }

    pub(crate) fn revoke_tagged(&mut self, tag: &str) {
        let flights = self.places.iter_mut().map(|place| &mut place.flight);
        flights.filter(|flight| flight.has_tag(tag)).for_each(Flight::invalidate);
    }

    /// How many loads are running.
    pub(crate) fn loads(&self) -> u64 {
        self.places.iter().map(|place| place.flight.loads()).sum()
    }

    #[inline]
    fn chain_of(&self, hash: u64) -> usize {
        hash as usize & self.chains.len().wrapping_sub(1)
    }

    /// Adds a place when all are in use.
    #[cold]
    fn grow(&mut self) {
        if self.places.len() >= self.chains.len() / 2 {
            self.chains = vec![NONE; (self.chains.len() * 2).max(4)];
            let mask = self.chains.len() - 1;
            for (number, place) in (0..).zip(&mut self.places) {
                place.next =
                    std::mem::replace(&mut self.chains[place.hash as usize & mask], number);
            }
        }
        self.vacant = self.places.len() as u32;
        self.places.reserve_exact(usize::from(self.places.is_empty()));
        self.places.push(Place { hash: 0, next: NONE, flight: Flight::ended(self.vacant) });
    }
}
