//! Who loads and who waits.
//!
//! A shard's flights share the lock of its entries. So "miss, then claim" and "check the claim,
//! then store" are each one step, and an invalidation falls wholly before or after.

pub(crate) mod counts;
pub(crate) mod cycles;
pub(crate) mod gathering;
pub(crate) mod loads;
pub(crate) mod permits;
pub(crate) mod provenance;
pub(crate) mod read_set;
pub(crate) mod signal;
pub(crate) mod table;
pub(crate) mod takeover;
