//! A list of living things by name, such as the stores of a context.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};

use slab::Slab;

use crate::rt::sync::lock_std;

/// It keeps none of its members alive. Several may have one name.
pub(crate) struct Roster<T: ?Sized>(Mutex<BTreeMap<String, Slab<Weak<T>>>>);

/// A member's place in a roster, which it gives up when this is dropped.
pub(crate) struct Place<T: ?Sized> {
    roster: Arc<Roster<T>>,
    /// Unique in the process, and never reused.
    #[cfg_attr(
        not(any(feature = "admin", feature = "metrics")),
        expect(dead_code, reason = "only exporters keep track of members")
    )]
    pub(crate) id: u64,
    pub(crate) name: String,
    /// Tells apart the living members of one name. It starts at 0, and is reused.
    pub(crate) index: usize,
}

impl<T: ?Sized> Default for Roster<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T: ?Sized> Roster<T> {
    pub(crate) fn add(self: &Arc<Self>, name: String, member: Weak<T>) -> Place<T> {
        static IDS: AtomicU64 = AtomicU64::new(0);
        let index = lock_std(&self.0).entry(name.clone()).or_default().insert(member);
        Place { roster: Arc::clone(self), id: IDS.fetch_add(1, Relaxed), name, index }
    }

    /// The members that are alive, in the order of their names.
    pub(crate) fn all(&self) -> Vec<Arc<T>> {
        lock_std(&self.0).values().flatten().filter_map(|(_, member)| member.upgrade()).collect()
    }
}

impl<T: ?Sized> Drop for Place<T> {
    fn drop(&mut self) {
        let mut names = lock_std(&self.roster.0);
        let Some(members) = names.get_mut(&self.name) else { return };
        members.remove(self.index);
        if members.is_empty() {
            names.remove(&self.name);
        }
    }
}
