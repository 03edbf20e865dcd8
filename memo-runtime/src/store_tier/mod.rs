//! The store tier: a cache's entries in a store, with one load for each key across processes.
//!
//! The engine knows only its `interface`, so the rest is left out without the feature `store`.

pub(crate) mod attached;
#[cfg(feature = "store")]
pub(crate) mod entries;
pub(crate) mod interface;
pub(crate) mod lease_owners;
#[cfg(feature = "store")]
mod requests;
#[cfg(feature = "store")]
mod retry_queue;
#[cfg(feature = "store")]
pub(crate) mod tier;
