//! What the crate needs from the system: clocks, threads, tasks and locks.

pub(crate) mod clock;
pub(crate) mod executor;
pub(crate) mod expiring_map;
pub(crate) mod housekeeper;
pub(crate) mod liveness;
pub(crate) mod pending;
pub(crate) mod prefetch;
#[cfg(any(feature = "admin", feature = "store"))]
pub(crate) mod random;
pub(crate) mod rough_clock;
pub(crate) mod runtimes;
pub(crate) mod stripes;
pub(crate) mod sync;
pub(crate) mod timer;
pub(crate) mod type_map;
pub(crate) mod weak_list;
