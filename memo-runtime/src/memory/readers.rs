//! Gives each thread a hazard record of its own, which it uses for every cache.

use std::cell::Cell;

use once_cell::sync::Lazy;

use crate::memory::hazards::{Hazard, Hazards, Record};

static OF_PROCESS: Lazy<Hazards> = Lazy::new(Hazards::new);

/// Gives the thread's record back when the thread ends.
struct Owner(&'static Record);

std::thread_local! {
    /// A copy of the owner's record that needs no check of the thread's state to read.
    static OWN: Cell<Option<&'static Record>> = const { Cell::new(None) };
    /// The same, or `None` while the thread's hits must not take the shortest path. That path reads
    /// this anyway, so the check costs it nothing.
    static FOR_GLANCES: Cell<Option<&'static Record>> = const { Cell::new(None) };
    static IS_DIVERTED: Cell<bool> = const { Cell::new(false) };
    static OWNER: Owner = Owner(OF_PROCESS.adopt());
}

impl Drop for Owner {
    fn drop(&mut self) {
        OWN.set(None);
        FOR_GLANCES.set(None);
        self.0.disown();
    }
}

/// The records that a new table's readers use.
pub(super) fn hazards() -> &'static Hazards {
    // Shuttle's atomics last for one schedule, and its threads share their thread-locals.
    if cfg!(test) { Box::leak(Box::new(Hazards::new())) } else { &OF_PROCESS }
}

/// With `true`, this thread's glances find nothing, so that its hits take the longer path.
pub(crate) fn divert(is_diverted: bool) {
    IS_DIVERTED.set(is_diverted);
    FOR_GLANCES.set(OWN.get().filter(|_| !is_diverted));
}

/// [`begin_read`], if that is quick and the thread is not diverted.
#[inline]
pub(super) fn begin_glance(hazards: &&'static Hazards) -> Option<Hazard<'static>> {
    match FOR_GLANCES.get() {
        Some(record) if record.is_idle() => Some(Hazard::new(record)),
        _ if cfg!(test) => Some(hazards.spare()),
        _ => None,
    }
}

/// A record of `hazards` for one read.
#[inline]
pub(super) fn begin_read(hazards: &&'static Hazards) -> Hazard<'static> {
    match OWN.get() {
        Some(record) if record.is_idle() => Hazard::new(record),
        _ => begin_first_or_nested(hazards),
    }
}

#[cold]
#[inline(never)]
fn begin_first_or_nested(hazards: &'static Hazards) -> Hazard<'static> {
    if !cfg!(test)
        && OWN.get().is_none()
        && let Ok(record) = OWNER.try_with(|owner| owner.0)
    {
        OWN.set(Some(record));
        divert(IS_DIVERTED.get());
        return Hazard::new(record);
    }
    hazards.spare()
}

/// Whether this thread is in the middle of a read, as a value's `Clone` is.
pub(super) fn is_reading() -> bool {
    OWN.get().is_some_and(|record| !record.is_idle())
}
