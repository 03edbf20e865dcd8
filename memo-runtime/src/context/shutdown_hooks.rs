//! Work that `shutdown` must start before it waits, such as the last save of a snapshot.

use crate::rt::pending::Pending;

/// It is called for as long as its owner keeps it alive.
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
