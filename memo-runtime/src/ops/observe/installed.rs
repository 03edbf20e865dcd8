//! Installing and removing observers.

use std::fmt;
use std::sync::{Arc, PoisonError};

use crate::context::Context;
use crate::context::events::observers::{Added, Observer};
use crate::rt::sync::unique_id;

/// Installs an observer for every cache, present and future.
pub fn add(observer: impl Observer) -> Installed {
    install(Arc::new(observer), false)
}

pub(super) fn install(observer: Arc<dyn Observer>, spans: bool) -> Installed {
    let installed = Installed { context: Context::current(), id: unique_id() };
    let added = Added { id: installed.id, hits: observer.wants_hits(), spans, observer };
    installed.change(|all| all.push(added));
    installed
}

/// An observer that was installed. Dropping this leaves it there.
#[derive(Clone)]
pub struct Installed {
    context: Arc<Context>,
    id: u64,
}

impl Installed {
    /// Removes the observer. Events that are under way may still reach it.
    pub fn remove(self) {
        self.change(|all| all.retain(|added| added.id != self.id));
    }

    fn change(&self, change: impl FnOnce(&mut Vec<Added>)) {
        let mut current = self.context.observers.0.write().unwrap_or_else(PoisonError::into_inner);
        let mut all = current.to_vec();
        change(&mut all);
        let _dropped_after_the_lock = std::mem::replace(&mut *current, all.into());
        drop(current);
        self.context.caches.all().iter().for_each(|cache| cache.rewire());
    }
}

impl fmt::Debug for Installed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Installed").finish_non_exhaustive()
    }
}
