//! One load, from its `claim` to its `commit`.
//!
//! With a store, it first tries to `fetch` the entry, and ends by writing back. Memory then keeps a
//! value only while it is plainly fresh, so all processes decide about windows on the same entry.

pub(crate) mod change;
pub(super) mod claim;
mod commit;
pub(super) mod fetch;
pub(super) mod follow;
mod queueing;
mod stopwatch;
pub(super) mod store_progress;
pub(crate) mod supervise;
pub(crate) mod task;
pub(super) mod write_back;
