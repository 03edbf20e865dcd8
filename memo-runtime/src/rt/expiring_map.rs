//! A concurrent map whose entries expire, for the `memory:` store and for `once` records.
//!
//! The entries are in a `DashMap`, and their deadlines in a striped index, so that a sweep visits
//! only those that have expired. A stripe may be locked while a shard of the map is, but never the
//! other way round. No key or value is dropped under either lock.
//!
//! The clock is read with the key's shard locked. Otherwise a slow thread could renew an entry that
//! another has already seen expired.

use std::collections::BTreeMap;
use std::hash::Hash;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, Mutex, Weak};

use dashmap::{DashMap, Entry};
use foldhash::fast::RandomState;

use crate::rt::clock::Clock;
use crate::rt::housekeeper::{Alarm, Job};
use crate::rt::stripes::Stripes;
use crate::rt::sync::{Padded, lock_std};
use crate::types::time::{MILLISECOND, NEVER, Nanos};

/// A shard takes 128 bytes while it is empty. dashmap's default of four for each core would make
/// every map cost 32 kB on 64 cores.
const SHARDS: usize = 16;

/// The housekeeper's sweeps are at least this far apart.
const SWEEP: Nanos = 250 * MILLISECOND;

/// After this many removals from one stripe, the map checks whether it is mostly empty.
const REMOVALS_PER_CHECK: usize = 64;

/// A map with room for no more than this is not worth shrinking.
const SMALL: usize = 256;

/// What the map's owner keeps track of as keys come and go. Both calls have the key's shard locked.
pub(crate) trait Membership<K: ?Sized>: Send + Sync + 'static {
    type Refusal;
    /// Counts a new key in, unless there is no room for it.
    fn admit(&self, key: &Arc<K>) -> Result<(), Self::Refusal>;
    fn release(&self, key: &Arc<K>);
}

/// An entry that has not expired: its value and the time that it has left, which may be [`NEVER`].
pub(crate) type Live<'a, V> = Option<(&'a V, Nanos)>;

pub(crate) enum Change<V> {
    Keep,
    /// With a lifetime, which is above zero and may be [`NEVER`].
    Put(V, Nanos),
    Remove,
}

pub(crate) struct ExpiringMap<K: ?Sized, V, M> {
    entries: DashMap<Arc<K>, Slot<V>, RandomState>,
    deadlines: Stripes<Deadlines<K>>,
    /// How many expired entries have been removed or replaced. Each is counted with its shard locked.
    expirations: Padded<AtomicU64>,
    membership: M,
    clock: Clock,
    alarm: Alarm,
}

struct Slot<V> {
    value: V,
    deadline: Nanos,
}

impl<V> Slot<V> {
    fn live(&self, now: Nanos) -> Live<'_, V> {
        let left = if self.deadline == NEVER { NEVER } else { self.deadline.saturating_sub(now) };
        (left > 0).then_some((&self.value, left))
    }
}

struct Deadlines<K: ?Sized> {
    /// The keys that expire, in the order of [`place`].
    keys: BTreeMap<(Nanos, usize), Arc<K>>,
    removals: usize,
}

/// A key's place among the deadlines. Its address sets it apart from others that expire with it.
fn place<K: ?Sized>(key: &Arc<K>, deadline: Nanos) -> (Nanos, usize) {
    (deadline, Arc::as_ptr(key).addr())
}

impl<K: ?Sized> Default for Deadlines<K> {
    fn default() -> Self {
        Self { keys: BTreeMap::new(), removals: 0 }
    }
}

impl<K: ?Sized> Deadlines<K> {
    fn first(&self) -> Nanos {
        self.keys.first_key_value().map_or(NEVER, |(&(deadline, _), _)| deadline)
    }

    fn first_expired(&self, now: Nanos) -> Option<(Arc<K>, Nanos)> {
        let (&(deadline, _), key) = self.keys.first_key_value()?;
        (deadline <= now).then(|| (Arc::clone(key), deadline))
    }

    /// Forgets a key that leaves the map, and tells whether it is time to check the map's size.
    fn remove(&mut self, key: &Arc<K>, deadline: Nanos) -> bool {
        self.keys.remove(&place(key, deadline));
        self.removals = (self.removals + 1) % REMOVALS_PER_CHECK;
        self.removals == 0
    }
}

impl<K, V, M> ExpiringMap<K, V, M>
where
    K: ?Sized + Hash + Eq + Send + Sync + 'static,
    V: Send + Sync + 'static,
    M: Membership<K>,
{
    pub(crate) fn new(clock: Clock, membership: M) -> Arc<Self> {
        Arc::new_cyclic(|this: &Weak<Self>| Self {
            entries: DashMap::with_hasher_and_shard_amount(RandomState::default(), SHARDS),
            deadlines: Stripes::default(),
            expirations: Padded::default(),
            membership,
            clock,
            alarm: Alarm::new(this.clone()),
        })
    }

    #[cfg(feature = "store")]
    pub(crate) fn membership(&self) -> &M {
        &self.membership
    }

    /// Shows `look` a key's entry, with its shard locked for reading.
    pub(crate) fn read<R>(&self, key: &K, look: impl FnOnce(Live<'_, V>) -> R) -> R {
        self.sweep_without_alarm();
        let slot = self.entries.get(key);
        look(slot.as_ref().and_then(|slot| slot.live(self.clock.now())))
    }

    /// Shows `decide` a key's entry and makes the change that it asks for, in one atomic step.
    /// Returns its answer, and the value that the change displaced, for the caller to drop.
    ///
    /// If a new key is refused, expired entries are freed and `decide` is asked again.
    pub(crate) fn update<R>(
        &self,
        key: &Arc<K>,
        mut decide: impl FnMut(Live<'_, V>) -> (R, Change<V>),
    ) -> Result<(R, Option<V>), M::Refusal> {
        self.sweep_without_alarm();
        loop {
            let expirations = self.expirations.0.load(Acquire);
            let refusal = match self.try_update(key, &mut decide) {
                Err(refusal) => refusal,
                done => return done,
            };
            // The refusal stands only if no expired entry was taking up room. This sweep, or another
            // thread before it, has counted any that was.
            self.sweep();
            if self.expirations.0.load(Acquire) == expirations {
                return Err(refusal);
            }
        }
    }

    fn try_update<R>(
        &self,
        key: &Arc<K>,
        decide: impl FnOnce(Live<'_, V>) -> (R, Change<V>),
    ) -> Result<(R, Option<V>), M::Refusal> {
        let entry = self.entries.entry(Arc::clone(key));
        let now = self.clock.now();
        let (answer, change) = decide(match &entry {
            Entry::Occupied(entry) => entry.get().live(now),
            Entry::Vacant(_) => None,
        });
        let displaced = match (change, entry) {
            (Change::Keep, _) | (Change::Remove, Entry::Vacant(_)) => None,
            (Change::Put(value, lifetime), entry) => {
                self.put(entry, Slot { value, deadline: now.saturating_add(lifetime) }, now)?
            }
            (Change::Remove, Entry::Occupied(entry)) => {
                self.membership.release(entry.key());
                self.count_if_expired(entry.get(), now);
                let check =
                    self.deadlines.lock(entry.key()).remove(entry.key(), entry.get().deadline);
                // Plain `remove` would drop the key before it unlocks the shard.
                let (_key, slot) = entry.remove_entry();
                if check {
                    self.shrink_if_sparse();
                }
                Some(slot.value)
            }
        };
        Ok((answer, displaced))
    }

    fn put(
        &self,
        entry: Entry<'_, Arc<K>, Slot<V>>,
        slot: Slot<V>,
        now: Nanos,
    ) -> Result<Option<V>, M::Refusal> {
        let deadline = slot.deadline;
        let (entry, old) = match entry {
            Entry::Occupied(mut entry) => {
                let old = entry.insert(slot);
                self.count_if_expired(&old, now);
                (entry.into_ref(), Some(old))
            }
            Entry::Vacant(entry) => match self.membership.admit(entry.key()) {
                Ok(()) => (entry.insert(slot), None),
                Err(refusal) => {
                    // The shard is unlocked before the value is dropped.
                    drop(entry);
                    return Err(refusal);
                }
            },
        };
        let old_deadline = old.as_ref().map_or(NEVER, |old| old.deadline);
        if deadline != old_deadline {
            let (key, stripe) = (entry.key(), self.deadlines.of(entry.key()));
            let mut deadlines = lock_std(stripe);
            deadlines.keys.remove(&place(key, old_deadline));
            if deadline != NEVER {
                deadlines.keys.insert(place(key, deadline), Arc::clone(key));
                let first = deadlines.first();
                drop(deadlines);
                drop(entry);
                if first <= now {
                    // Writers help, so that they cannot outrun the housekeeper.
                    self.sweep_stripe(stripe, now, &mut Vec::new());
                } else {
                    self.plan_sweep(first);
                }
            }
        }
        Ok(old.map(|old| old.value))
    }

    fn count_if_expired(&self, slot: &Slot<V>, now: Nanos) {
        if slot.deadline <= now {
            self.expirations.0.fetch_add(1, Release);
        }
    }

    /// Frees every entry that has expired.
    pub(crate) fn sweep(&self) {
        // They are dropped last, so that a `Drop` that panics or uses this map finds the sweep done.
        let (now, mut expired) = (self.clock.now(), Vec::new());
        for stripe in self.deadlines.all() {
            self.sweep_stripe(stripe, now, &mut expired);
        }
    }

    /// A key stays in its stripe until it has left the map. So a sweep that ends has seen all the
    /// expired keys released, even those that another thread was removing.
    fn sweep_stripe(
        &self,
        stripe: &Mutex<Deadlines<K>>,
        now: Nanos,
        expired: &mut Vec<Expired<K, V>>,
    ) {
        let (mut deadlines, mut check) = (lock_std(stripe), false);
        while let Some((key, deadline)) = deadlines.first_expired(now) {
            drop(deadlines);
            let removed = self.entries.remove_if(&*key, |key, slot| {
                // It may have been replaced since the stripe was unlocked.
                let has_expired = slot.deadline <= now;
                if has_expired {
                    self.membership.release(key);
                    self.count_if_expired(slot, now);
                }
                has_expired
            });
            deadlines = lock_std(stripe);
            check |= deadlines.remove(&key, deadline);
            expired.push((key, removed));
        }
        let first = deadlines.first();
        drop(deadlines);
        self.plan_sweep(first);
        if check {
            self.shrink_if_sparse();
        }
    }

    fn plan_sweep(&self, deadline: Nanos) {
        if self.clock.is_system() {
            self.alarm.ring_by(deadline.saturating_add(SWEEP));
        }
    }

    /// A test's clock rings no alarm, so under one, each call sweeps.
    fn sweep_without_alarm(&self) {
        if !self.clock.is_system() {
            self.sweep();
        }
    }

    fn shrink_if_sparse(&self) {
        let capacity = self.entries.capacity();
        if capacity > SMALL && self.entries.len() < capacity / 8 {
            self.entries.shrink_to_fit();
        }
    }
}

/// What a sweep took from a stripe and from the map, to drop once it holds no lock.
type Expired<K, V> = (Arc<K>, Option<(Arc<K>, Slot<V>)>);

impl<K, V, M> Job for ExpiringMap<K, V, M>
where
    K: ?Sized + Hash + Eq + Send + Sync + 'static,
    V: Send + Sync + 'static,
    M: Membership<K>,
{
    fn alarm(&self) -> &Alarm {
        &self.alarm
    }

    fn run(&self) {
        self.sweep();
        self.shrink_if_sparse();
    }
}
