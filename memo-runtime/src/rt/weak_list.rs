//! A list that keeps none of its members alive, such as the caches of a context.

use std::sync::{Arc, Mutex, Weak};

use crate::rt::sync::{lock_std, unique_id};

/// Each member has a [`unique_id`], and they are in that order. None is dropped under the lock.
pub(crate) struct WeakList<T: ?Sized>(Mutex<Vec<(u64, Weak<T>)>>);

impl<T: ?Sized> WeakList<T> {
    pub(crate) const fn new() -> Self {
        Self(Mutex::new(Vec::new()))
    }

    /// The member must be fully built, or it is taken for one that has been dropped.
    pub(crate) fn add(&self, member: Weak<T>) {
        push(&mut lock_std(&self.0), member);
    }

    /// Has `choose` pick one of the members, or make a new one, while no other can be added.
    #[cfg(feature = "store")]
    pub(crate) fn find_or_add(&self, choose: impl FnOnce(&[Arc<T>]) -> Arc<T>) -> Arc<T> {
        // Declared first, so that it is dropped after the lock is released.
        let alive: Vec<_>;
        let mut members = lock_std(&self.0);
        alive = members.iter().filter_map(|(_, member)| member.upgrade()).collect();
        let chosen = choose(&alive);
        if !alive.iter().any(|member| Arc::ptr_eq(member, &chosen)) {
            push(&mut members, Arc::downgrade(&chosen));
        }
        chosen
    }

    /// The members that are alive, oldest first, each with its id.
    pub(crate) fn with_ids(&self) -> impl Iterator<Item = (u64, Arc<T>)> + use<T> {
        let members = lock_std(&self.0).clone();
        members.into_iter().filter_map(|(id, member)| Some((id, member.upgrade()?)))
    }

    pub(crate) fn alive(&self) -> impl Iterator<Item = Arc<T>> + use<T> {
        self.with_ids().map(|(_, member)| member)
    }

    #[cfg(feature = "metrics")]
    pub(crate) fn is_alive(&self, id: u64) -> bool {
        let members = lock_std(&self.0);
        let at = members.binary_search_by_key(&id, |(id, _)| *id);
        at.is_ok_and(|at| members[at].1.strong_count() > 0)
    }
}

impl<T: ?Sized> Default for WeakList<T> {
    fn default() -> Self {
        Self::new()
    }
}

/// Forgets the dropped members when the list is full, and then leaves room for as many as are left.
fn push<T: ?Sized>(members: &mut Vec<(u64, Weak<T>)>, member: Weak<T>) {
    if members.len() == members.capacity() {
        members.retain(|(_, member)| member.strong_count() > 0);
        members.shrink_to(2 * members.len());
        members.reserve(members.len());
    }
    members.push((unique_id(), member));
}
