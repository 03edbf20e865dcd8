//! Work that `shutdown` must start before it waits, such as the last save of a snapshot.

use std::sync::{Arc, Mutex, Weak};

use crate::rt::pending::Pending;
use crate::rt::sync::lock_std;

pub(crate) trait ShutdownHook: Send + Sync {
    /// Starts the work without waiting for it, and counts it in `pending` until it has ended.
    /// One shutdown may call this twice.
    fn start(&self, pending: &Pending);

    /// Whether the work failed the last time that it ran.
    fn has_failed(&self) -> bool {
        false
    }

    /// How many invalidations it has yet to replay.
    fn unreplayed(&self) -> usize {
        0
    }
}

/// The hooks of a context. A hook is called for as long as its owner keeps it alive.
#[derive(Default)]
pub(crate) struct ShutdownHooks(Mutex<Vec<Weak<dyn ShutdownHook>>>);

impl ShutdownHooks {
    #[cfg_attr(not(feature = "store"), expect(dead_code, reason = "hooks need a store"))]
    pub(crate) fn add(&self, hook: Weak<dyn ShutdownHook>) {
        let mut hooks = lock_std(&self.0);
        hooks.retain(|other| other.strong_count() > 0);
        hooks.push(hook);
    }

    pub(crate) fn start_all(&self, pending: &Pending) {
        self.alive().iter().for_each(|hook| hook.start(pending));
    }

    /// How many hooks failed the last time that they ran.
    pub(crate) fn failures(&self) -> usize {
        self.alive().iter().filter(|hook| hook.has_failed()).count()
    }

    pub(crate) fn unreplayed(&self) -> usize {
        self.alive().iter().map(|hook| hook.unreplayed()).sum()
    }

    fn alive(&self) -> Vec<Arc<dyn ShutdownHook>> {
        lock_std(&self.0).iter().filter_map(Weak::upgrade).collect()
    }
}
