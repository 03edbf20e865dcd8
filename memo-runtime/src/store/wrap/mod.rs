//! Wrappers that add a deadline, retries, a namespace and the like to any store.

pub(crate) mod audit;
pub(crate) mod bulkhead;
pub(crate) mod guard;
pub(crate) mod namespace;
pub(crate) mod retry;
pub(crate) mod stack;
