//! The engine's side of the store tier: a claim asks the store before it loads, and tells it afterwards.
//!
//! The memory in front keeps a value only while it is plainly fresh. Every decision about
//! windows is made on what the store holds, so all processes make the same one.

pub(crate) mod attached;
pub(super) mod consult;
pub(crate) mod interface;
mod lease_owners;
pub(super) mod progress;
pub(super) mod publish;
