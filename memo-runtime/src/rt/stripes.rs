//! An index of a map's keys, split over several locks so that threads rarely meet.

use std::hash::BuildHasher;
use std::sync::{Arc, Mutex, MutexGuard};

use foldhash::quality::FixedState;

use crate::rt::sync::{Padded, lock_std};

const STRIPES: usize = 16;

#[derive(Default)]
pub(crate) struct Stripes<T>([Padded<Mutex<T>>; STRIPES]);

impl<T> Stripes<T> {
    /// The stripe that a key belongs to. It goes by the key's address, so it runs no user code,
    /// and the key must be the map's own `Arc` and not just an equal one.
    pub(crate) fn of<K: ?Sized>(&self, key: &Arc<K>) -> &Mutex<T> {
        let hash = FixedState::default().hash_one(Arc::as_ptr(key).addr());
        &self.0[hash as usize % STRIPES].0
    }

    /// Locks the stripe that a key belongs to.
    pub(crate) fn lock<K: ?Sized>(&self, key: &Arc<K>) -> MutexGuard<'_, T> {
        lock_std(self.of(key))
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = &Mutex<T>> {
        self.0.iter().map(|stripe| &stripe.0)
    }
}
