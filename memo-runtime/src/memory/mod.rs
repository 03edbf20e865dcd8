//! The memory tier: a table, eviction and expiry. It knows keys and values only by their shape.
//!
//! A hit takes no lock. Everything else locks one shard, and leaves the user's `Drop` and
//! `on_remove` for after the lock is released.

pub(crate) mod config;
pub(crate) mod deferred;
mod hazards;
pub(crate) mod header;
pub(crate) mod hits;
pub(crate) mod index;
pub(crate) mod policy;
#[cfg(feature = "snapshot")]
mod ranking;
pub(crate) mod readers;
mod resize;
pub(crate) mod shard;
mod survey;
pub(crate) mod table;
mod tag_index;
pub(crate) mod tier;
mod usage;
mod vacancies;
mod wheel;
