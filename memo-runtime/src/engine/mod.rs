//! The one engine behind every front: sync and async, single and batch, attribute and builder.
//!
//! It has no type parameters, so it is compiled once. Only the plain hit in `read` knows the types
//! of keys and values. A call that is no hit goes on in `driver`, unless it is a plain miss. There
//! each key either waits for another call's load or gets a `claim` to run one, which ends in
//! `commit`.

pub(crate) mod call;
pub(crate) mod change;
mod claim;
mod commit;
pub(crate) mod config;
mod counts;
pub(crate) mod driver;
mod follow;
pub(crate) mod hot_keys;
#[cfg(feature = "admin")]
pub(crate) mod inspect;
pub(crate) mod invalidate;
mod observed;
mod queueing;
pub(crate) mod read;
mod recursions;
mod refreshes;
mod request;
#[cfg(feature = "snapshot")]
pub(crate) mod restore;
pub(crate) mod state;
pub(crate) mod step;
mod stopwatch;
pub(crate) mod store_tier;
pub(crate) mod supervise;
pub(crate) mod task;
#[cfg(any(feature = "admin", feature = "snapshot"))]
pub(crate) mod type_support;
mod wait;
pub(crate) mod witness;
